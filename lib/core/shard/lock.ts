import { BigCacheError, closedError } from '../errors.js';
import type { Memory } from '../memory/memory.js';
import { monotonic } from '../memory/timers.js';
import { BUSY, lockedByStep } from './waiting.js';

// A lock is the first two words of the header that it guards, and the last word, which is for its waiters.

/** A mutex and a sequence number in one word, so that a write costs two atomic operations. */
export const LOCK = 0;
/** Counts writes, in more bits than the lock word has room for. */
export const VERSION = 1;

// The bits of LOCK.

/** The holder's slot, or 0. */
export const OWNER = 0x7ff;
/** Someone sleeps on the word and wants to be woken. */
const WAITING = 1 << 11;
/** Someone has waited for long. Without an owner, it reserves the lock for those who have waited longest. */
export const STARVING = 1 << 12;
/** The lowest bit of the sequence number. Set without an owner, it says that a write was cut short. */
export const WRITING = 1 << 13;
export const SEQUENCE = -WRITING;

/** How often a waiter tries before it sleeps. That is enough for a holder that is running on another core. */
const SPINS = 200;
/** One that has slept before is likely to be on a crowded machine, where spinning only delays the holder. */
const SPINS_AFTER_SLEEP = 16;
/**
 * A sleeper wakes by itself only to check whether the holder has died. Each sleep is twice as long as the last, so that
 * many waiters do not take the processor from a holder that the system has preempted.
 */
const FIRST_SLEEP_MS = 2;
const LONGEST_SLEEP_MS = 256;
/** A reservation lapses once it has outlasted a sleep this long, as the waiter that it is for may be dead or stopped. */
const RESERVED_MS = 16;
/** These limit the sum of the sleeps, not the time on a clock, so a suspended process does not time out when it wakes. */
const TIMEOUT_MS = 30_000;
const SECOND_LOCK_TIMEOUT_MS = 250;

/** x86 never reorders two loads, or a store with an earlier locked instruction. Other processors need fences. */
const WEAKLY_ORDERED = process.arch !== 'x64' && process.arch !== 'ia32';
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

/** The slot of the thread that holds a header's lock at this instant, or 0. That thread may be dead. */
export const holderOf = (header: Int32Array): number => Atomics.load(header, LOCK) & OWNER;

/** What a lock needs of the registry of threads, which lies in a layer above it. */
export interface Threads {
  /** This thread's slot, or 0 once it has let go of the cache. */
  readonly slot: number;
  readonly memory: Memory;
  /** If the thread in this slot is proven dead, frees its slot, and this lock if it holds that. */
  reap(slot: number, header: Int32Array): void;
}

/**
 * One thread's end of a sequence lock. Writers exclude each other. Readers take no lock, and check afterwards.
 *
 * A free lock goes to whoever comes first, which is fast but unfair: where processes outnumber cores, the same sleeper
 * can wake too late again and again. So once a waiter is STARVING, the next release reserves the lock for it.
 */
export class Lock {
  readonly threads: Threads;
  private readonly header: Int32Array;
  /** The index of the word that says since when the oldest starving waiter has waited, or 0. It is only a hint. */
  readonly #oldest: number;
  /** The sequence number as this thread locked it, or as its optimistic read began. */
  private sequence = 0;
  private version = 0;

  constructor(header: Int32Array, threads: Threads) {
    this.header = header;
    this.#oldest = header.length - 1;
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
    const header = this.header;
    const { slot } = this.threads;
    const free = header[LOCK]! & SEQUENCE;
    const isMine = slot !== 0 && Atomics.compareExchange(header, LOCK, free, free | mode | slot) === free;
    const word = isMine ? free : this.#contend(mode);
    // No write may become visible before the lock word does.
    if (WEAKLY_ORDERED) Atomics.load(header, LOCK);
    this.sequence = word | mode;
    if (((word | mode) & WRITING) !== 0) {
      header[VERSION] = header[VERSION]! + 1;
      lockedByStep?.push(header);
    }
    return (word & WRITING) !== 0;
  }

  /** For the fast path: takes the lock for writing, if it is free and needs no repair. */
  tryAcquire(): boolean {
    const header = this.header;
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
    const sequence = this.sequence;
    // Publishes the writes. Adding WRITING to itself clears it and carries into the sequence number.
    const word = Atomics.exchange(this.header, LOCK, (sequence + (sequence & WRITING)) | 0);
    if ((word & WAITING) !== 0) this.#wake(word);
  }

  #wake(word: number): void {
    const header = this.header;
    const free = header[LOCK]! & SEQUENCE;
    if ((word & STARVING) !== 0) Atomics.compareExchange(header, LOCK, free, free | STARVING);
    this.threads.memory.wake(header, LOCK);
  }

  /** Waits for the lock and takes it. Returns the sequence number that it had. */
  #contend(mode: number): number {
    const { threads } = this;
    const header = this.header;
    if (threads.slot === 0) throw closedError();
    /** When this thread first went to sleep, or 0. */
    let since = 0;
    let ignoresReservation = lockedByStep !== undefined;
    for (let slept = 0; slept < TIMEOUT_MS; ) {
      let word = 0;
      for (let spins = since === 0 ? SPINS : SPINS_AFTER_SLEEP; spins > 0; spins--) {
        word = Atomics.load(header, LOCK);
        if ((word & OWNER) !== 0) continue;
        const isReserved = (word & STARVING) !== 0;
        if (isReserved && !ignoresReservation && !this.#isAmongOldest(since)) break;
        if (Atomics.compareExchange(header, LOCK, word, (word & ~STARVING) | mode | threads.slot) !== word) continue;
        if (isReserved || (since !== 0 && header[this.#oldest] === since)) header[this.#oldest] = 0;
        return word & SEQUENCE;
      }
      const owner = word & OWNER;
      if (owner === 0 && (ignoresReservation || (word & STARVING) === 0)) continue;
      if (owner === threads.slot) {
        // Nothing re-enters a lock, so an earlier call of this thread was stopped, as by the timeout of node:vm.
        breakLock(header, owner);
        continue;
      }
      if (this.#givesUpAfter(slept)) {
        threads.reap(owner, header);
        if (holderOf(header) === 0) continue;
        throw BUSY;
      }
      since ||= monotonic() || 1;
      // The flag goes in before the sleep, and sleep() compares again, so a release in between is not missed.
      const flagged = word | WAITING | (this.#noteIfStarving(since) ? STARVING : 0);
      if (Atomics.compareExchange(header, LOCK, word, flagged) !== word) continue;
      const sleep = Math.min(FIRST_SLEEP_MS + slept, LONGEST_SLEEP_MS);
      if (threads.memory.sleep(header, LOCK, flagged, sleep)) continue;
      slept += sleep;
      if (owner !== 0) threads.reap(owner, header);
      else if (sleep >= RESERVED_MS) ignoresReservation = true;
    }
    throw new BigCacheError(
      'ERR_LOCK_TIMEOUT',
      `a thread has held a shard's lock for ${TIMEOUT_MS / 1000} seconds and cannot be proven dead; ` +
        'resume it if a debugger or a signal has stopped it, and leave the worker option trackUnmanagedFds on',
    );
  }

  /** Whether a waiter has waited for long. If so, and for longer than any other, it writes that in the header. */
  #noteIfStarving(since: number): boolean {
    if (((monotonic() - since) | 0) < FIRST_SLEEP_MS) return false;
    const oldest = this.header[this.#oldest]!;
    if (oldest === 0 || ((since - oldest) | 0) < 0) this.header[this.#oldest] = since;
    return true;
  }

  /** Whether a waiter has waited at least three quarters as long as the oldest. Any of those may take a reserved lock. */
  #isAmongOldest(since: number): boolean {
    const oldest = this.header[this.#oldest]!;
    return oldest === 0 || (since !== 0 && ((since - oldest) | 0) <= ((monotonic() - oldest) | 0) >> 2);
  }

  /** The rule of withoutWaiting(). */
  #givesUpAfter(slept: number): boolean {
    if (lockedByStep === undefined) return false;
    const isInWrite = lockedByStep.some((header) => holderOf(header) === this.threads.slot);
    return !isInWrite || slept >= SECOND_LOCK_TIMEOUT_MS;
  }
}

/**
 * Frees a lock if it is held in this slot's name. The caller must have the slot, so that nobody can be using it.
 * A WRITING bit stays, and tells the next holder to repair. Sleepers wake by their timeout.
 */
export function breakLock(header: Int32Array, slot: number): void {
  if (holderOf(header) === slot) Atomics.and(header, LOCK, SEQUENCE);
}
