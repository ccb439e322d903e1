import { hrtime } from 'node:process';
import { isMainThread } from 'node:worker_threads';

// The shared block, as 64-bit counts, then as 32-bit words.
/** Every change made in Redis before this time has reached the local copies. 0: nobody vouches for them. */
const HEARD_UNTIL = 0;
/** When the senior listener last vouched. */
const SENIOR_SEEN_AT = 1;
const SENIOR_RANK = 4;
const TICKETS = 5;

/** Added to the rank of a worker, which is more likely than the main thread to fall idle or be terminated. */
const WORKER_RANK = 2 ** 30;

/** Milliseconds on a clock that all threads share, and that no change of the date moves. */
export function monotonicNow(): number {
  const [seconds, nanoseconds] = hrtime();
  return seconds * 1e3 + nanoseconds / 1e6;
}

/**
 * What all threads know of how far Redis has been listened to. Readers check it themselves, so a listener that is
 * blocked or dead need do nothing for its copies to go out of use.
 *
 * Any number of listeners may vouch at once. Seniority only tells the spare ones to stop, so its races are harmless.
 */
export class Hearing {
  readonly #counts: BigInt64Array;
  readonly #words: Int32Array;
  readonly #maxStaleness: number;
  /** Lower is more senior. */
  readonly #rank: number;

  constructor(block: { counts: BigInt64Array; words: Int32Array }, maxStaleness: number) {
    this.#counts = block.counts;
    this.#words = block.words;
    this.#maxStaleness = maxStaleness;
    const ticket = (Atomics.add(this.#words, TICKETS, 1) + 1) & (WORKER_RANK - 1);
    this.#rank = ticket + (isMainThread ? 0 : WORKER_RANK);
  }

  /** Whether copies may be served. Call it before reading one: a listener drops copies first and vouches second. */
  isFresh(): boolean {
    return this.#isWithin(HEARD_UNTIL, this.#maxStaleness);
  }

  /** The time before which a read that begins now knows of every change, whether it finds a copy or asks Redis. */
  horizon(): number {
    const heardUntil = Number(Atomics.load(this.#counts, HEARD_UNTIL));
    const now = monotonicNow();
    return now - heardUntil < this.#maxStaleness ? heardUntil : now;
  }

  /** Whether some listener is beating on time. */
  isKeptUp(): boolean {
    return this.#isWithin(HEARD_UNTIL, this.#maxStaleness / 2);
  }

  /** Whether every change before `time` has been heard. */
  reaches(time: number): boolean {
    return Number(Atomics.load(this.#counts, HEARD_UNTIL)) >= time;
  }

  /** Whether this is the listener that the others rely on. */
  isSenior(): boolean {
    return Atomics.load(this.#words, SENIOR_RANK) === this.#rank;
  }

  /** Says that every change before `time` has reached the copies. */
  vouch(time: number): void {
    const until = BigInt(Math.floor(time));
    // Compared and exchanged, so that a listener that was held up cannot move the time back.
    for (let seen = Atomics.load(this.#counts, HEARD_UNTIL); seen < until; ) {
      const before = Atomics.compareExchange(this.#counts, HEARD_UNTIL, seen, until);
      seen = before === seen ? until : before;
    }
    const outranked = Atomics.load(this.#words, SENIOR_RANK) < this.#rank;
    if (outranked && this.#isWithin(SENIOR_SEEN_AT, this.#maxStaleness / 2)) return;
    Atomics.store(this.#words, SENIOR_RANK, this.#rank);
    Atomics.store(this.#counts, SENIOR_SEEN_AT, until);
  }

  /** Takes the copies out of use at once, until a listener vouches again. */
  withdraw(): void {
    Atomics.store(this.#words, SENIOR_RANK, 0);
    Atomics.store(this.#counts, SENIOR_SEEN_AT, 0n);
    Atomics.store(this.#counts, HEARD_UNTIL, 0n);
  }

  #isWithin(field: number, age: number): boolean {
    const time = Number(Atomics.load(this.#counts, field));
    return time !== 0 && monotonicNow() - time < age;
  }
}
