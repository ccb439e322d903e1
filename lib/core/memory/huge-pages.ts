/**
 * Moves the allocated part of a mapping to huge pages, on Linux. A read of a large cache mostly waits for memory, and
 * with huge pages it no longer waits for the page tables too. The kernel copies each page, which takes a few
 * milliseconds, so that is done in Node's thread pool. Only pages that are allocated whole are moved, so the cache does
 * not grow by them.
 */
import { after, monotonicNow } from './timers.js';

export const HUGE_PAGE_BYTES = 2 * 2 ** 20;
/** The processor keeps the addresses of so much memory at hand anyway. */
const LEAST_BYTES = 16 * 2 ** 20;
/** A process that is about to end waits for one step. */
const STEP_BYTES = 32 * HUGE_PAGE_BYTES;
const MILLISECONDS_PER_PAGE = 3;
/** A thread that attaches only for a moment leaves the work to others. */
const FIRST_DELAY = 100;

/** Starts to move a range. `done` gets false if the system has no huge pages for such memory. */
export type Collapse = (address: bigint, bytes: number, done: (isSupported: boolean) => void) => void;

/**
 * One step runs at a time, so that the rest of the pool stays free. A thread that fills the cache without a turn of its
 * event loop does not learn that a step has ended, so this is the time by which it should have.
 */
let busyUntil = 0;

export class HugePages {
  readonly #collapse: Collapse;
  readonly #address: bigint;
  readonly #startsAt = monotonicNow() + FIRST_DELAY;
  #allocated = 0;
  /** Where the next step starts, counted from the start of the mapping. */
  #next: number;
  #cancelTimer: (() => void) | undefined;

  constructor(collapse: Collapse, address: bigint) {
    this.#collapse = collapse;
    this.#address = address;
    this.#next = Number(-address & BigInt(HUGE_PAGE_BYTES - 1));
  }

  onAllocated(bytes: number): void {
    this.#allocated = bytes;
    this.#advance();
  }

  stop(): void {
    this.#next = Infinity;
    this.#cancelTimer?.();
  }

  /** Starts a step if there is anything to move, and goes on in the background. */
  #advance(): void {
    const pages = Math.floor(Math.min(this.#allocated - this.#next, STEP_BYTES) / HUGE_PAGE_BYTES);
    if (this.#allocated < LEAST_BYTES || pages <= 0) return;
    const now = monotonicNow();
    if (now >= Math.max(busyUntil, this.#startsAt)) {
      busyUntil = now + pages * MILLISECONDS_PER_PAGE;
      this.#step(pages * HUGE_PAGE_BYTES);
    }
    this.#advanceAfter(Math.max(busyUntil, this.#startsAt) - now);
  }

  #step(bytes: number): void {
    const end = busyUntil;
    try {
      this.#collapse(this.#address + BigInt(this.#next), bytes, (isSupported) => {
        if (busyUntil === end) busyUntil = 0;
        if (isSupported) this.#advanceAfter(0);
        else this.stop();
      });
      this.#next += bytes;
    } catch {
      // koffi limits the calls whose callbacks have yet to run. The timer tries again.
    }
  }

  #advanceAfter(milliseconds: number): void {
    this.#cancelTimer?.();
    if (this.#next !== Infinity) this.#cancelTimer = after(milliseconds, () => this.#advance());
  }
}
