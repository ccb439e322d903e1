import { BigCacheError } from '../errors.js';
import { BLOCK_BYTES, type Control } from '../threads/control.js';
import { xxh64 } from '../xxhash.js';

/** Three views of the same 256 bytes. */
export interface Block {
  readonly index: number;
  readonly words: Int32Array;
  readonly floats: Float64Array;
  readonly counts: BigInt64Array;
}

/** Small pieces of shared memory, inside the cap, in which groups and tiers keep what all their threads must see. */
export class Blocks {
  private readonly control: Control;
  private readonly views: Block[] = [];

  constructor(control: Control) {
    this.control = control;
  }

  /** The block with this name: zeroed at first, and the same in every thread. It is never given back. */
  claim(name: string): Block {
    const names = this.control.blockNames;
    const digest = BigInt.asIntN(64, xxh64(Buffer.from(name, 'utf16le'))) || 1n;
    for (let index = 0; index < names.length; index++) {
      // All threads try the blocks in one order, so two that claim one name at once meet in the same block.
      const holder = Atomics.compareExchange(names, index, 0n, digest);
      if (holder === 0n || holder === digest) return this.at(index);
    }
    throw new BigCacheError(
      'ERR_CONFIG',
      `all ${names.length} blocks that this cache has for groups and tiers are taken; ` +
        'raise hardMaxCacheSize, or use another cache',
    );
  }

  at(index: number): Block {
    const { buffer, byteOffset } = this.control.blocks;
    const start = byteOffset + index * BLOCK_BYTES;
    this.views[index] ??= {
      index,
      words: new Int32Array(buffer, start, BLOCK_BYTES / 4),
      floats: new Float64Array(buffer, start, BLOCK_BYTES / 8),
      counts: new BigInt64Array(buffer, start, BLOCK_BYTES / 8),
    };
    return this.views[index];
  }
}

// The counts in an account's block.
export const ITEMS = 0;
export const BYTES = 1;
export const EVICTIONS = 2;

/** Adds to an account's figures. Writers in different shards share it, hence the atomics. */
export function book(blocks: Blocks, account: number, items: number, bytes: number, evictions: number): void {
  const { counts } = blocks.at(account - 1);
  Atomics.add(counts, ITEMS, BigInt(items));
  Atomics.add(counts, BYTES, BigInt(bytes));
  if (evictions !== 0) Atomics.add(counts, EVICTIONS, BigInt(evictions));
}

/** A block has this many counters for its user. */
const NAMED_COUNTERS = 11;
/** The rest of the block has a part of counter 0 for each of the first thread slots. Only that thread writes it. */
const THREAD_PARTS = 20;

/** Whole numbers in shared memory, the same in every thread and process that asks for them by the same name. */
export class Counters {
  /** Tells these counters from all others of the cache. */
  readonly id: number;
  readonly #counts: BigInt64Array;
  readonly #threadParts: Float64Array;
  readonly #slot: number;

  constructor(block: Block, slot: number) {
    this.id = block.index;
    this.#counts = block.counts;
    this.#threadParts = block.floats.subarray(NAMED_COUNTERS, NAMED_COUNTERS + THREAD_PARTS);
    this.#slot = slot;
  }

  get(counter: number): number {
    return Number(Atomics.load(this.#counts, counter));
  }

  set(counter: number, value: number): void {
    Atomics.store(this.#counts, counter, BigInt(value));
  }

  /** Sets a counter if it has the expected value, and says whether it had. */
  compareAndSet(counter: number, expected: number, value: number): boolean {
    return Atomics.compareExchange(this.#counts, counter, BigInt(expected), BigInt(value)) === BigInt(expected);
  }

  /** Adds one, and returns the new value. */
  increment(counter: number): number {
    return Number(Atomics.add(this.#counts, counter, 1n)) + 1;
  }

  /** Counts a hit, in counter 0. Most threads need no atomic addition for it, which would add 5% to the hit's time. */
  addHit(): void {
    if (this.#slot < THREAD_PARTS) this.#threadParts[this.#slot]!++;
    else this.increment(0);
  }

  get hits(): number {
    return this.#threadParts.reduce((sum, part) => sum + part, this.get(0));
  }
}
