import { META, REWRITTEN, sizeOf } from '../shard/entry.js';
import type { Ring } from '../shard/ring.js';
import type { Shard } from '../shard/shard.js';
import { moveCost, type Policy } from './policy.js';

/** The entry that was written longest ago leaves. */
export class Fifo implements Policy {
  readonly #shard: Shard;

  constructor(shard: Shard) {
    this.#shard = shard;
  }

  admit(): Ring {
    return this.#shard.main;
  }

  grantsSecondChance(): boolean {
    return false;
  }

  evict(moveBudget: number): number {
    const shard = this.#shard;
    const { main, arena } = shard;
    let entry = main.oldest();
    let left = moveBudget;
    // An entry that was overwritten in place is not the oldest, although it lies there. It goes to the young end now.
    for (; left > 0 && (arena.words[entry + META]! & REWRITTEN) !== 0; entry = main.oldest()) {
      left -= moveCost(sizeOf(arena.words, entry));
      if (!shard.move(entry, main, 0)) break;
    }
    shard.evict(entry);
    return left;
  }
}
