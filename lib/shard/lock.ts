import { BigCacheError, closedError } from '../errors.js';
import { LOCK, VERSION } from './header.js';

// The lock word is a mutex and a sequence number in one, so that a write costs two atomic operations.

/** The holder's id, or 0. */
export const OWNER = 0x7ff;
/** Someone sleeps on the word and wants a notification. */
const WAITING = 1 << 11;
/** Someone has slept for long: the holder must let them in before it locks again. */
const STARVING = 1 << 12;
/** The lowest bit of the sequence number. Set without an owner, it says that a write was cut short. */
export const WRITING = 1 << 13;
export const SEQUENCE = -WRITING;

const SPINS = 200;
const NAP_MS = 2;
const YIELD_MS = 0.05;
/** Counted in naps, not by a clock, so that a suspended process does not time out when it wakes. */
const MAX_NAPS = 15_000;

/** x86 never reorders two loads, or a store with an earlier locked instruction. Others need fences. */
const WEAKLY_ORDERED = process.arch !== 'x64' && process.arch !== 'ia32';
/** A word that no other thread touches, for fences and sleeps. */
const privateWord = new Int32Array(new SharedArrayBuffer(4));

/** Blocks this thread. */
export function sleep(milliseconds: number): void {
  Atomics.wait(privateWord, 0, 0, milliseconds);
}

/** The threads that may hold a lock. */
export interface Owners {
  /** This thread's id, or 0 once it has let go of the cache. */
  readonly id: number;
  /** A number that tells the thread with this id from all that had the id before. */
  generationOf(id: number): number;
  /** True only with proof that this very thread will never run again. */
  isDead(id: number, generation: number): boolean;
}

/** One thread's end of a shard's lock. Writers exclude each other; readers take no lock, and check afterwards. */
export class Lock {
  private readonly header: Int32Array;
  private readonly owners: Owners;
  /** The sequence number as this thread locked it, or as its optimistic read began. */
  private sequence = 0;
  private version = 0;

  constructor(header: Int32Array, owners: Owners) {
    this.header = header;
    this.owners = owners;
  }

  /** Starts an optimistic read. False if a write is under way. */
  beginRead(): boolean {
    // Pairs with the exchange in release(): what that writer wrote is visible from here on.
    const word = Atomics.load(this.header, LOCK);
    this.sequence = word & SEQUENCE;
    this.version = this.header[VERSION]!;
    return (word & WRITING) === 0;
  }

  /** True if nothing was written since beginRead(), so that all that was read in between belongs together. */
  validate(): boolean {
    const version = this.header[VERSION]!;
    // An atomic load holds back later reads only. The store keeps the earlier ones from slipping past it.
    if (WEAKLY_ORDERED) Atomics.store(privateWord, 0, 0);
    return (Atomics.load(this.header, LOCK) & SEQUENCE) === this.sequence && version === this.version;
  }

  /**
   * Takes the lock: with WRITING to change the shard, with 0 to look at it while optimistic readers go on.
   * Returns true if the last write was cut short; the caller then holds the lock for writing, and must repair.
   */
  acquire(mode: number): boolean {
    const { header } = this;
    const { id } = this.owners;
    if (id === 0) throw closedError();
    const free = header[LOCK]! & SEQUENCE;
    const word = Atomics.compareExchange(header, LOCK, free, free | mode | id) === free ? free : this.contend(mode);
    // No write to the shard may become visible before the lock word does.
    if (WEAKLY_ORDERED) Atomics.load(header, LOCK);
    this.sequence = word | mode;
    if (((word | mode) & WRITING) !== 0) header[VERSION] = header[VERSION]! + 1;
    return (word & WRITING) !== 0;
  }

  release(): void {
    const { sequence } = this;
    // Publishes the writes. Adding WRITING to itself clears it and carries into the sequence number.
    const word = Atomics.exchange(this.header, LOCK, (sequence + (sequence & WRITING)) | 0);
    if ((word & WAITING) === 0) return;
    Atomics.notify(this.header, LOCK);
    if ((word & STARVING) !== 0) sleep(YIELD_MS);
  }

  /** Waits for the lock and takes it. Returns the word that it replaced. */
  private contend(mode: number): number {
    const { header, owners } = this;
    for (let naps = 0; naps < MAX_NAPS; ) {
      let word = 0;
      for (let spin = 0; spin < SPINS; spin++) {
        word = Atomics.load(header, LOCK);
        if ((word & OWNER) !== 0) continue;
        if (Atomics.compareExchange(header, LOCK, word, word | mode | owners.id) === word) return word;
      }
      const owner = word & OWNER;
      if (owner === 0) continue;
      if (owner === owners.id) {
        // Nothing re-enters a lock, so an earlier call of this thread was stopped, as by the timeout of node:vm.
        Atomics.and(header, LOCK, SEQUENCE);
        continue;
      }
      // The flag goes in before the sleep, and wait() compares again: a release in between is not missed.
      const flagged = word | WAITING | (naps > 0 ? STARVING : 0);
      if (Atomics.compareExchange(header, LOCK, word, flagged) !== word) continue;
      if (Atomics.wait(header, LOCK, flagged, NAP_MS) !== 'timed-out') continue;
      naps++;
      const generation = owners.generationOf(owner);
      if (owners.isDead(owner, generation)) breakLock(header, owners, owner, generation);
    }
    throw new BigCacheError(
      'ERR_LOCK_TIMEOUT',
      `a thread has held a shard's lock for ${(MAX_NAPS * NAP_MS) / 1000} seconds and cannot be proven dead; ` +
        'resume it if a debugger has paused it, and leave the worker option trackUnmanagedFds on',
    );
  }
}

/** Frees a lock if the given thread, which is proven dead, holds it. A WRITING bit stays, and calls for repair. */
export function breakLock(header: Int32Array, owners: Owners, id: number, generation: number): void {
  for (;;) {
    // The word first, then the generation: if that still stands, the id in the word was not a successor's.
    const word = Atomics.load(header, LOCK);
    if ((word & OWNER) !== id || owners.generationOf(id) !== generation) return;
    // A new sequence number makes the same attempt fail in any thread that is slower at it.
    if (Atomics.compareExchange(header, LOCK, word, ((word & SEQUENCE) + 2 * WRITING) | 0) === word) break;
  }
  Atomics.notify(header, LOCK);
}
