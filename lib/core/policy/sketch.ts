import type { Shard } from '../shard/shard.js';
import { HASHES } from '../shard/table.js';
import { BLOCK_SHIFT, BLOCK_WORDS, COUNTERS_PER_BLOCK, frequency, halve, isMarked, mark, tally } from './block.js';
import { AGEING, BLOCKS, GHOST_BLOCKS } from './policy.js';

/** A block takes 64 bytes. That stays under 8 bytes an entry, even if a growing index pushes a few entries out. */
const ENTRIES_PER_BLOCK = 8.5;
/** Every counter is halved once in this many new keys for each entry held. */
const AGEING_PERIOD = 8;
/** A shard with fewer entries ages as if it had this many, so that its first writes do not wipe out its first reads. */
const FEWEST_AGED = 64;
/** spread() visits every entry, so it waits until the room has grown by this factor: while the shard fills, and after. */
const FILLING_STEP = 2;
const FULL_STEP = 1 + 1 / 16;
/** From an unsigned hash to a number in [0, 1). */
const PER_HASH = 2 ** -32;
/** spread() saves a byte for each entry: its frequency, and this bit for its mark. */
const NOTED_MARK = 16;

/** Where a shard's blocks lie, how many there are, and how they age. */
export class Sketch {
  /** Nothing reads it. It keeps the compiler from dropping the load in prefetch(). */
  fetched = 0;
  readonly #shard: Shard;
  readonly #counters: number;

  /** `counters` is this shard's share of numCounters, or 0 for a size that follows the entries. */
  constructor(shard: Shard, counters: number) {
    this.#shard = shard;
    this.#counters = counters;
  }

  /** False until the shard's first write, and for as long as a reader's views are older than that. */
  get exists(): boolean {
    return this.#shard.sketch.pageCount > 0;
  }

  /** The pages that it should have. */
  get pages(): number {
    const { count, arena } = this.#shard;
    if (this.#counters > 0) return Math.ceil(((this.#counters / COUNTERS_PER_BLOCK) * BLOCK_WORDS) / arena.pageWords);
    return Math.max(1, (count * (BLOCK_WORDS / ENTRIES_PER_BLOCK)) >> arena.shift);
  }

  /** The address of the block with a key's counters and mark. */
  blockOf(hash: number): number {
    return this.#address(hash, this.#shard.totals[BLOCKS]!);
  }

  /** As blockOf, or 0 if there is no sketch. It loads the block, so that the wait for it overlaps that for the index. */
  prefetch(hash: number): number {
    if (!this.exists) return 0;
    const block = this.blockOf(hash);
    this.fetched = this.#shard.arena.words[block]! & 1;
    return block;
  }

  /** The address of the block where a key may be a ghost. It is the same one, unless the sketch is oversized. */
  ghostBlockOf(hash: number): number {
    return this.#address(hash, this.#shard.totals[GHOST_BLOCKS]!);
  }

  /** Called when it has got more pages. */
  grew(): void {
    if (this.#capacity >= this.#shard.totals[BLOCKS]! * FILLING_STEP) this.#spread();
  }

  /** Ages by so many new keys, block by block. Time passes in new keys, so a cache that only hits forgets nothing. */
  age(keys: number): void {
    const { totals, count, sketch, arena } = this.#shard;
    const blocks = totals[BLOCKS]!;
    const from = totals[AGEING]!;
    const to = Math.min(blocks, from + keys * Math.min(1, blocks / (AGEING_PERIOD * Math.max(count, FEWEST_AGED))));
    totals[AGEING] = to < blocks ? to : 0;
    for (let block = from | 0; block < (to | 0); block++) halve(arena.words, sketch.address(block * BLOCK_WORDS));
  }

  /** Fits the sketch to a shard that is full. */
  fit(): void {
    const { totals, count } = this.#shard;
    if (this.#capacity >= totals[BLOCKS]! * FULL_STEP) this.#spread();
    // A ghost stays until the next one comes to its block. With too many blocks it would stay for too long.
    const blocks = totals[BLOCKS]!;
    const fitting = Math.ceil(count / ENTRIES_PER_BLOCK);
    const current = totals[GHOST_BLOCKS]!;
    if (current > fitting * 1.5 || (current < blocks && current * 1.5 < fitting)) {
      totals[GHOST_BLOCKS] = Math.min(blocks, fitting);
    }
  }

  /** The blocks that its pages have room for. */
  get #capacity(): number {
    const { sketch, arena } = this.#shard;
    return sketch.pageCount << (arena.shift - BLOCK_SHIFT);
  }

  /** A reader may know of more blocks than of pages. It then counts in a wrong block, but never outside the sketch. */
  #address(hash: number, blocks: number): number {
    const { sketch, arena } = this.#shard;
    const index = ((hash >>> 0) * blocks * PER_HASH) << BLOCK_SHIFT;
    return sketch.address(index >> arena.shift < sketch.pageCount ? index : 0);
  }

  /**
   * Takes all its pages into use. That sends keys to other blocks, so what is known of the entries is carried over one
   * by one, and what is known of other keys is lost. A thread that dies here loses more of it, and nothing else.
   */
  #spread(): void {
    const shard = this.#shard;
    const { words } = shard.arena;
    const hashes = new Int32Array(shard.count + shard.internal.count);
    const notes = new Uint8Array(hashes.length);
    let noted = 0;
    shard.table.forEachBetween(0, HASHES, (_, hash) => {
      const block = this.blockOf(hash);
      const seen = frequency(words, block, hash);
      if (seen === 0) return;
      hashes[noted] = hash;
      notes[noted++] = seen | (isMarked(words, block, hash) ? NOTED_MARK : 0);
    });
    shard.sketch.clear();
    shard.totals[BLOCKS] = this.#capacity;
    shard.totals[GHOST_BLOCKS] = this.#capacity;
    for (let i = 0; i < noted; i++) {
      const hash = hashes[i]!;
      const block = this.blockOf(hash);
      for (let n = frequency(words, block, hash); n < (notes[i]! & ~NOTED_MARK); n++) tally(words, block, hash, true);
      if ((notes[i]! & NOTED_MARK) !== 0) mark(words, block, hash);
    }
  }
}
