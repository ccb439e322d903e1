import { META, REWRITTEN, sizeOf } from '../shard/entry.js';
import type { Ring } from '../shard/ring.js';
import type { Shard } from '../shard/shard.js';
import type { Policy } from './policy.js';

/** The words that one eviction may move before it takes the entry that it has come to. */
const MOVE_LIMIT = 256 * 1024;

/** The entry that was written longest ago leaves. */
export class Fifo implements Policy {
  private readonly shard: Shard;

  constructor(shard: Shard) {
    this.shard = shard;
  }

  recordRead(): void {
    // Reads change nothing.
  }

  sketchPages(): number {
    return 0;
  }

  sketchGrew(): void {
    // It asks for no pages.
  }

  admit(): Ring {
    return this.shard.main;
  }

  evict(): void {
    const { shard } = this;
    const { main, pages } = shard;
    let entry = main.oldest();
    // An entry that was overwritten in place is not the oldest, although it lies there: it goes to the young end now.
    for (let moved = 0; moved < MOVE_LIMIT && (pages.words[entry + META]! & REWRITTEN) !== 0; entry = main.oldest()) {
      moved += sizeOf(pages, entry);
      if (!shard.move(entry, main, 0)) return;
    }
    shard.evict(entry);
  }
}
