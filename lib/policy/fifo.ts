import { HASH, META, REWRITTEN, sizeOf } from '../shard/entry.js';
import type { Ring } from '../shard/ring.js';
import type { Shard } from '../shard/shard.js';
import type { Policy } from './policy.js';

/** The entries whose index slots are fetched together. One by one, each would be a wait for memory of its own. */
const LOOK_AHEAD = 32;

/** The entry that was written longest ago leaves. */
export class Fifo implements Policy {
  private readonly shard: Shard;
  /** The evictions until the next look ahead. */
  private prefetched = 0;

  constructor(shard: Shard) {
    this.shard = shard;
  }

  expectRead(): number {
    return 0;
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

  evict(allowance: number): number {
    const { shard } = this;
    const { main, pages } = shard;
    let entry = main.oldest();
    if (--this.prefetched <= 0) this.lookAhead(entry);
    let left = allowance;
    // An entry that was overwritten in place is not the oldest, although it lies there: it goes to the young end now.
    for (; left > 0 && (pages.words[entry + META]! & REWRITTEN) !== 0; entry = main.oldest()) {
      left -= sizeOf(pages, entry);
      if (!shard.move(entry, main, 0)) return left;
    }
    shard.evict(entry);
    return left;
  }

  private lookAhead(oldest: number): void {
    const { main, pages, table } = this.shard;
    const { tail } = main;
    this.prefetched = LOOK_AHEAD;
    for (let entry = oldest, left = LOOK_AHEAD; left > 0 && entry !== tail; left--) {
      table.prefetch(pages.words[entry + HASH]!);
      entry = main.following(entry, sizeOf(pages, entry));
    }
  }
}
