import { BigCacheError, closedError } from '../errors.js';
import { pause } from '../memory/timers.js';

// A lock is the first two words of the header that it guards.

/** A mutex and a sequence number in one word, so that a write costs two atomic operations. */
export const LOCK = 0;
/** Counts writes, in more bits than the lock word has room for. */
export const VERSION = 1;

// The bits of LOCK.

/** The holder's slot, or 0. */
export const OWNER = 0x7ff;
/** Someone sleeps on the word and wants to be woken. */
const WAITING = 1 << 11;
/** Someone has slept for long, so the holder must let them in before it locks again. */
const STARVING = 1 << 12;
/** The lowest bit of the sequence number. Set without an owner, it says that a write was cut short. */
export const WRITING = 1 << 13;
export const SEQUENCE = -WRITING;

const SPINS = 200;
const NAP_MS = 2;
const YIELD_MS = 0.05;
/** Counted in naps, not by a clock, so that a suspended process does not time out when it wakes. */
const MAX_NAPS = 15_000;

/** x86 never reorders two loads, or a store with an earlier locked instruction. Other processors need fences. */
export const WEAKLY_ORDERED = process.arch !== 'x64' && process.arch !== 'ia32';
/** A word that no other thread touches. */
const privateWord = new Int32Array(new SharedArrayBuffer(4));

/**
 * Keeps the stores before it ahead of the stores after it, for the sake of whoever repairs after a kill. V8 moves no
 * access across an Atomics call, and a processor completes a killed thread's stores, so that is all it takes. A commit
 * of a single word uses `Atomics.store`, which does the same.
 */
export function fence(): void {
  Atomics.store(privateWord, 0, 0);
}

/** The result of work that stopped at a lock which another thread holds. */
export const BUSY = Symbol('the lock is held');

/** False while withoutWaiting() runs. */
let mayWait = true;

/**
 * Runs work that nobody waits for, such as a timer's. Where it would have to wait for a lock, it ends instead, and
 * the result is BUSY. A dead holder's lock is taken as usual. The work must run no code of the user's.
 *
 * It ends by an exception, so a shard that it has locked for writing would be repaired. To avoid that, take any second
 * lock (the tags' or an arena's) before changing anything, and inside unlessBusy().
 */
export function withoutWaiting<R>(work: () => R): R | typeof BUSY {
  const before = mayWait;
  mayWait = false;
  try {
    return unlessBusy(work);
  } finally {
    mayWait = before;
  }
}

/** Runs a step that can be left for later. Within withoutWaiting(), a held lock ends this step and not all the work. */
export function unlessBusy<R>(step: () => R): R | typeof BUSY {
  try {
    return step();
  } catch (error) {
    if (error === BUSY) return BUSY;
    throw error;
  }
}

/** The slot of the thread that holds a header's lock at this instant, or 0. That thread may be dead. */
export const holderOf = (header: Int32Array): number => Atomics.load(header, LOCK) & OWNER;

/** What a lock needs to know of the threads that may hold it. */
export interface Threads {
  /** This thread's slot, or 0 once it has let go of the cache. */
  readonly slot: number;
  sleep(header: Int32Array, index: number, value: number, milliseconds: number): boolean;
  wake(header: Int32Array, index: number): void;
  /** If the thread in this slot is proven dead, frees all its locks. */
  reap(slot: number): void;
}

/** One thread's end of a sequence lock. Writers exclude each other. Readers take no lock, and check afterwards. */
export class Lock {
  private readonly header: Int32Array;
  readonly threads: Threads;
  /** The sequence number as this thread locked it, or as its optimistic read began. */
  private sequence = 0;
  private version = 0;

  constructor(header: Int32Array, threads: Threads) {
    this.header = header;
    this.threads = threads;
  }

  /** Starts an optimistic read. False if a write is under way, or was cut short. */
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
    // An atomic load holds back later reads only. The fence keeps the earlier ones from slipping past it.
    if (WEAKLY_ORDERED) fence();
    return (Atomics.load(this.header, LOCK) & SEQUENCE) === this.sequence && version === this.version;
  }

  /**
   * Takes the lock: with WRITING to change what it guards, or with 0 to look at it while optimistic readers go on.
   * Returns true if the last write was cut short. The caller then holds the lock for writing, and must repair.
   */
  acquire(mode: number): boolean {
    const { header } = this;
    const { slot } = this.threads;
    const free = header[LOCK]! & SEQUENCE;
    const isMine = slot !== 0 && Atomics.compareExchange(header, LOCK, free, free | mode | slot) === free;
    const word = isMine ? free : this.contend(mode);
    // No write may become visible before the lock word does.
    if (WEAKLY_ORDERED) Atomics.load(header, LOCK);
    this.sequence = word | mode;
    if (((word | mode) & WRITING) !== 0) header[VERSION] = header[VERSION]! + 1;
    return (word & WRITING) !== 0;
  }

  /** Takes the lock for writing, if it is free and needs no repair. */
  tryAcquire(): boolean {
    const { header } = this;
    const { slot } = this.threads;
    const free = header[LOCK]! & SEQUENCE & ~WRITING;
    if (slot === 0 || Atomics.compareExchange(header, LOCK, free, free | WRITING | slot) !== free) return false;
    // As in acquire().
    if (WEAKLY_ORDERED) Atomics.load(header, LOCK);
    this.sequence = free | WRITING;
    header[VERSION] = header[VERSION]! + 1;
    return true;
  }

  release(): void {
    const { sequence } = this;
    // Publishes the writes. Adding WRITING to itself clears it and carries into the sequence number.
    const word = Atomics.exchange(this.header, LOCK, (sequence + (sequence & WRITING)) | 0);
    if ((word & WAITING) !== 0) this.wake(word);
  }

  private wake(word: number): void {
    this.threads.wake(this.header, LOCK);
    if ((word & STARVING) !== 0) pause(YIELD_MS);
  }

  /** Waits for the lock and takes it. Returns the word that it replaced. */
  private contend(mode: number): number {
    const { header, threads } = this;
    if (threads.slot === 0) throw closedError();
    for (let naps = 0; naps < MAX_NAPS; ) {
      let word = 0;
      for (let spin = 0; spin < SPINS; spin++) {
        word = Atomics.load(header, LOCK);
        if ((word & OWNER) !== 0) continue;
        if (Atomics.compareExchange(header, LOCK, word, word | mode | threads.slot) === word) return word;
      }
      const owner = word & OWNER;
      if (owner === 0) continue;
      if (owner === threads.slot) {
        // Nothing re-enters a lock, so an earlier call of this thread was stopped, as by the timeout of node:vm.
        breakLock(header, owner);
        continue;
      }
      if (!mayWait) {
        threads.reap(owner);
        if (holderOf(header) !== 0) throw BUSY;
        continue;
      }
      // The flag goes in before the sleep, and sleep() compares again, so a release in between is not missed.
      const flagged = word | WAITING | (naps > 0 ? STARVING : 0);
      if (Atomics.compareExchange(header, LOCK, word, flagged) !== word) continue;
      if (threads.sleep(header, LOCK, flagged, NAP_MS)) continue;
      naps++;
      threads.reap(owner);
    }
    throw new BigCacheError(
      'ERR_LOCK_TIMEOUT',
      `a thread has held a shard's lock for ${(MAX_NAPS * NAP_MS) / 1000} seconds and cannot be proven dead; ` +
        'resume it if a debugger or a signal has stopped it, and leave the worker option trackUnmanagedFds on',
    );
  }
}

/**
 * Frees a lock if it is held in this slot's name. The caller must have the slot, so that nobody can be using it.
 * A WRITING bit stays, and tells the next holder to repair. Sleepers wake by their timeout.
 */
export function breakLock(header: Int32Array, slot: number): void {
  if (holderOf(header) === slot) Atomics.and(header, LOCK, SEQUENCE);
}
