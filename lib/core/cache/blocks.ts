/**
 * Named blocks of counters: small pieces of shared memory, inside the cap, for what an add-on's threads must all see.
 *
 * A block keeps its name and its counts after its users have left, so that they are there after a restart. When no
 * block is free, the one that has gone unclaimed longest, and that no living thread holds, is given a new name.
 */
import { BigCacheError } from '../errors.js';
import { NO_TIME, type Shard } from '../shard/shard.js';
import { COUNTER_BLOCK_BYTES, type Control } from '../threads/control.js';
import type { Registry } from '../threads/registry.js';
import { xxh64 } from '../xxhash.js';

// A block has 64-bit counters, then 64-bit floats, and ends with two Int32 words.

const COUNTERS = 11;
/** Each of the first thread slots has a float with its part of counter 0. Only that thread writes it. */
const THREAD_PARTS = 20;
/** How often the block has changed its name. It is part of the block's id, so that an old id matches no longer. */
const GENERATION = 62;
/** Orders the blocks by when they were last claimed. */
const LAST_CLAIM = 63;

/** An id has the block's index in its low bits, and the generation above them. */
const INDEX_BITS = 16;
const INDEX_MASK = (1 << INDEX_BITS) - 1;
const GENERATION_MASK = 0x7fff;

/**
 * From this word on, a thread's slot has a bit for each block that the thread holds. They are cleared when it leaves or
 * dies. There are fewer bits than blocks, so two blocks may share one, and then both count as held.
 */
const HELD_BLOCKS = 12;
const HELD_BITS = 128;

// The counters of an account's block.
export const ITEMS = 0;
export const BYTES = 1;
export const EVICTIONS = 2;

/** Three views of the same bytes. */
interface CounterBlock {
  readonly counts: BigInt64Array;
  readonly floats: Float64Array;
  readonly words: Int32Array;
}

const idOf = (index: number, { words }: CounterBlock): number => index | (words[GENERATION]! << INDEX_BITS);

/** One thread's view of the blocks. */
export class CounterBlocks {
  readonly #control: Control;
  readonly #threads: Registry;
  readonly #mutex: Shard;
  readonly #views: CounterBlock[] = [];
  /** For each bit of HELD_BLOCKS, how many of this thread's `Counters` need it. */
  readonly #holds: number[] = [];
  #forgotten: FinalizationRegistry<number> | undefined;

  /** @param mutex A shard that lasts as long as the cache. Claims take its lock, and change nothing in it. */
  constructor(control: Control, threads: Registry, mutex: Shard) {
    this.#control = control;
    this.#threads = threads;
    this.#mutex = mutex;
  }

  /** The counters of this name, which start at 0. They are held until they are released or collected. */
  claim(name: string): Counters {
    const names = this.#control.blockNames;
    const digest = BigInt.asIntN(64, xxh64(Buffer.from(name, 'utf16le'))) || 1n;
    const index = this.#mutex.inspect(NO_TIME, () => {
      const found = names.includes(digest) ? names.indexOf(digest) : this.#rename(digest);
      if (found < 0) return found;
      this.#at(found).words[LAST_CLAIM] = Math.max(...Array.from(names, (_, i) => this.#lastClaim(i))) + 1;
      this.#hold(found, 1);
      return found;
    });
    if (index < 0) {
      throw new BigCacheError(
        'ERR_CONFIG',
        `all ${names.length} blocks that this cache has for groups and tiers are in use; ` +
          'make the cache with a larger hardMaxCacheSize, or use another',
      );
    }
    this.#forgotten ??= new FinalizationRegistry((held) => this.#hold(held, -1));
    const release = (): unknown => this.#forgotten!.unregister(counters) && this.#hold(index, -1);
    const counters = new Counters(idOf(index, this.#at(index)), this.#at(index), this.#threads.slot, release);
    this.#forgotten.register(counters, index, counters);
    return counters;
  }

  /** Adds to an account's figures, unless its block has another name by now. Writers in all shards share them. */
  addToAccount(account: number, items: number, bytes: number, evictions: number): void {
    const id = account - 1;
    const block = this.#at(id & INDEX_MASK);
    if (idOf(id & INDEX_MASK, block) !== id) return;
    Atomics.add(block.counts, ITEMS, BigInt(items));
    Atomics.add(block.counts, BYTES, BigInt(bytes));
    if (evictions !== 0) Atomics.add(block.counts, EVICTIONS, BigInt(evictions));
  }

  /** Under the lock. Gives a name to a free or an unused block, and returns its index, or -1 if there is none. */
  #rename(digest: bigint): number {
    const names = this.#control.blockNames;
    const index = names.includes(0n) ? names.indexOf(0n) : this.#findUnused();
    if (index < 0) return index;
    const { words } = this.#at(index);
    if (names[index] !== 0n) words[GENERATION] = (words[GENERATION]! + 1) & GENERATION_MASK;
    // The counts are cleared while the block has no name, so that no name has half of them after a kill.
    Atomics.store(names, index, 0n);
    words.fill(0, 0, GENERATION);
    Atomics.store(names, index, digest);
    return index;
  }

  #findUnused(): number {
    const threads = this.#threads;
    const isHeld = (index: number): boolean => {
      const [word, bit] = heldBit(index);
      const holds = (slot: number): boolean => (threads.get(slot, word) & bit) !== 0;
      return threads.slotsWith(word).some((slot) => holds(slot) && !threads.isGone(slot, threads.generationOf(slot)));
    };
    const byAge = [...this.#control.blockNames.keys()].sort((a, b) => this.#lastClaim(a) - this.#lastClaim(b));
    return byAge.find((index) => !isHeld(index)) ?? -1;
  }

  #hold(index: number, change: 1 | -1): void {
    const threads = this.#threads;
    // The thread has left the cache.
    if (threads.slot === 0) return;
    const holds = (this.#holds[index % HELD_BITS] ?? 0) + change;
    this.#holds[index % HELD_BITS] = holds;
    const [word, bit] = heldBit(index);
    const bits = threads.get(threads.slot, word);
    threads.set(word, holds > 0 ? bits | bit : bits & ~bit);
  }

  #lastClaim(index: number): number {
    return this.#at(index).words[LAST_CLAIM]!;
  }

  #at(index: number): CounterBlock {
    const { buffer, byteOffset } = this.#control.blocks;
    const start = byteOffset + index * COUNTER_BLOCK_BYTES;
    this.#views[index] ??= {
      counts: new BigInt64Array(buffer, start, COUNTERS),
      floats: new Float64Array(buffer, start + COUNTERS * 8, THREAD_PARTS),
      words: new Int32Array(buffer, start, COUNTER_BLOCK_BYTES / 4),
    };
    return this.#views[index];
  }
}

function heldBit(index: number): [word: number, bit: number] {
  return [HELD_BLOCKS + ((index % HELD_BITS) >> 5), 1 << (index & 31)];
}

/** Eleven whole numbers in shared memory, the same in every thread and process that claims the same name. */
export class Counters {
  /** Tells these counters from all others that the cache has, or had. */
  readonly id: number;
  /** Lets the block be given to another name. The counters may not be used after that. */
  readonly release: () => void;
  readonly #counts: BigInt64Array;
  readonly #threadParts: Float64Array;
  readonly #slot: number;

  constructor(id: number, block: CounterBlock, slot: number, release: () => void) {
    this.id = id;
    this.release = release;
    this.#counts = block.counts;
    this.#threadParts = block.floats;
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
