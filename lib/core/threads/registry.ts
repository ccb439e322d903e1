import { BigCacheError } from '../errors.js';
import type { Memory } from '../memory/memory.js';
import { monotonic } from '../memory/timers.js';
import { breakLock, type Threads } from '../shard/lock.js';

/** Each attached thread has a slot of one cache line, so that counting a hit disturbs no other core. */
export const SLOT_BYTES = 64;
const SLOT_WORDS = SLOT_BYTES / 4;

// Float64 fields. They outlast the thread: the next one in the slot counts on.
export const HITS = 0;
export const MISSES = 1;
export const COLLISIONS = 2;

// Int32 fields.

/** How many threads have had the slot. */
const OCCUPANTS = 6;
/** Who has it now: that count, with the slot's number in the low bits. 0 in a free slot, like the fields below. */
const GENERATION = 7;
/** When the thread's event loop last turned, while it has loads in flight. */
const HEARTBEAT = 8;
/** 1 if the thread has callbacks. */
export const HAS_CALLBACKS = 9;
/** The id of the thread's process. It stays 0 for a command that only looks inside. */
export const PID = 10;
/** While the thread waits for messages: how far it has read them; see load/messages.ts. */
export const MESSAGE_CURSOR = 11;
// The last four words say which blocks the thread uses; see cache/blocks.ts.

const SLOT_BITS = 10;
export const MAX_SLOTS = 1 << SLOT_BITS;

export const slotOf = (generation: number): number => generation & (MAX_SLOTS - 1);

/** The ids of the processes that have a cache open. `isAlive` asks the system about a slot. */
export function holdersOf(slots: Int32Array, isAlive: (slot: number) => boolean): number[] {
  const pids = new Set<number>();
  for (let slot = 1; slot < slots.length / SLOT_WORDS; slot++) {
    const pid = slots[slot * SLOT_WORDS + PID]!;
    if (pid !== 0 && !pids.has(pid) && isAlive(slot)) pids.add(pid);
  }
  return [...pids].sort((a, b) => a - b);
}

/** A thread that attaches and closes once a task tries this slot first, and spares itself the look for dead threads. */
let lastSlot = 0;

/**
 * The threads that are attached to a cache, as one of them sees them. A thread holds its slot's lock for as long as it
 * lives, so whoever gets that lock has the proof that it is dead, and is the only one to clean up after it.
 */
export class Registry implements Threads {
  /** Slot 0 is nobody's. */
  slot = 0;
  /** Tells this attachment from the others that have had its slot, and from all in other slots. */
  readonly generation: number;
  /** This thread's HITS, MISSES and COLLISIONS. */
  readonly counters: Float64Array;
  readonly memory: Memory;
  readonly #words: Int32Array;
  readonly #slots: number;

  /** Takes a slot. Before it takes any lock, the caller has to free those that the slot's last thread has left. */
  constructor(memory: Memory, words: Int32Array) {
    this.memory = memory;
    this.#words = words;
    this.#slots = words.length / SLOT_WORDS;
    const slot = this.#takeSlot();
    this.#vacate(slot);
    this.generation = (Atomics.add(words, slot * SLOT_WORDS + OCCUPANTS, 1) << SLOT_BITS) | slot;
    this.counters = new Float64Array(words.buffer, words.byteOffset + slot * SLOT_BYTES, COLLISIONS + 1);
    this.slot = lastSlot = slot;
    this.set(GENERATION, this.generation);
  }

  /** Gives up the slot and the memory. */
  leave(): void {
    const { slot } = this;
    if (slot === 0) return;
    this.slot = 0;
    this.#vacate(slot);
    this.memory.unlockSlot(slot);
    this.memory.close();
  }

  /** The dead thread's other locks are left to their own waiters, and to the next thread in its slot. */
  reap(slot: number, header?: Int32Array): void {
    if (slot === this.slot || this.slot === 0 || !this.memory.tryLockSlot(slot)) return;
    try {
      if (header !== undefined) breakLock(header, slot);
      this.#vacate(slot);
    } finally {
      this.memory.unlockSlot(slot);
    }
  }

  generationOf(slot: number): number {
    return slot >= 0 && slot < this.#slots ? this.get(slot, GENERATION) : 0;
  }

  /** Whether that attachment is over: closed, collected or dead. For one that seems alive it asks the system. */
  isGone(slot: number, generation: number): boolean {
    if (this.generationOf(slot) === generation) this.reap(slot);
    return this.generationOf(slot) !== generation;
  }

  /** A field of any slot. */
  get(slot: number, field: number): number {
    return Atomics.load(this.#words, slot * SLOT_WORDS + field);
  }

  /** Sets a field of this thread's slot. */
  set(field: number, value: number): void {
    if (this.slot !== 0) Atomics.store(this.#words, this.slot * SLOT_WORDS + field, value);
  }

  /** The slots in which a field is not 0. Their threads may be dead. */
  slotsWith(field: number): number[] {
    const slots: number[] = [];
    for (let slot = 1; slot < this.#slots; slot++) if (this.#words[slot * SLOT_WORDS + field] !== 0) slots.push(slot);
    return slots;
  }

  beat(): void {
    this.set(HEARTBEAT, monotonic());
  }

  /** The milliseconds since that thread's last beat(). */
  silence(slot: number): number {
    const beat = this.get(slot, HEARTBEAT);
    // Two threads' readings may differ by a moment, which must not look like 49 days.
    return Math.abs((monotonic() - beat) | 0);
  }

  /** The sum of a counter over all slots. */
  total(counter: number): number {
    const floats = new Float64Array(this.#words.buffer, this.#words.byteOffset, this.#words.length / 2);
    let sum = 0;
    for (let slot = 1; slot < this.#slots; slot++) sum += floats[(slot * SLOT_BYTES) / 8 + counter]!;
    return sum;
  }

  #takeSlot(): number {
    if (lastSlot !== 0 && lastSlot < this.#slots && this.memory.tryLockSlot(lastSlot)) return lastSlot;
    for (let slot = 1; slot < this.#slots; slot++) if (this.memory.tryLockSlot(slot)) return slot;
    this.memory.close();
    throw new BigCacheError(
      'ERR_TOO_MANY_THREADS',
      `this cache has room for ${this.#slots - 1} attached threads; close it in some, or raise hardMaxCacheSize`,
    );
  }

  /** Cleans up after whoever had a slot whose lock this thread holds. It can be cut short and done again. */
  #vacate(slot: number): void {
    this.#words.fill(0, slot * SLOT_WORDS + GENERATION, (slot + 1) * SLOT_WORDS);
  }
}
