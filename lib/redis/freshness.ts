import { isMainThread } from 'node:worker_threads';
import { type Counters, monotonicNow } from '../internal.js';

// The shared counters. Each is true by itself, so a process may die between any two stores.
/** Every change made in Redis before this time has reached the local copies. 0: none may be served. */
const CONFIRMED_AT = 0;
/** How many gaps there have been in the listening. */
const GAPS = 1;
/** How many tiers have used these counters. */
const TIERS = 2;
/** Two listeners are kept, so that the copies outlast the end of one. Each role has its holder's rank and heartbeat. */
const LEADER = { rank: 3, beatAt: 4 };
const STANDBY = { rank: 5, beatAt: 6 };
const ROLES = [LEADER, STANDBY];

/** Added to the rank of a worker, which is more likely than a main thread to fall idle or be terminated. */
const WORKER_RANK = 2 ** 52;

/**
 * Whether the local copies may be served, as all threads and processes of a cache see it. Readers check the age of the
 * last heartbeat themselves, so a listener that is blocked or dead need do nothing for the copies to go out of use.
 *
 * Any number of listeners may confirm at once. The roles only tell the spare ones to stop, so their races do no harm.
 */
export class Freshness {
  readonly #shared: Counters;
  readonly #maxStaleness: number;
  /** The lower rank wins a role. */
  readonly #rank: number;

  constructor(shared: Counters, maxStaleness: number) {
    this.#shared = shared;
    this.#maxStaleness = maxStaleness;
    this.#rank = shared.increment(TIERS) + (isMainThread ? 0 : WORKER_RANK);
  }

  /** Call it before reading a copy: a listener drops copies first and confirms second. */
  isFresh(): boolean {
    return this.#ageOf(CONFIRMED_AT) < this.#maxStaleness;
  }

  /** The time before which a read that begins now knows of every change, whether it finds a copy or asks Redis. */
  horizon(): number {
    const now = monotonicNow();
    const age = this.#ageOf(CONFIRMED_AT);
    return age < this.#maxStaleness ? now - age : now;
  }

  /** Whether some listener's heartbeats come on time. */
  hasListener(): boolean {
    return this.#ageOf(CONFIRMED_AT) < this.#maxStaleness / 2;
  }

  /** Whether every change before `time` has reached the copies. */
  covers(time: number): boolean {
    const confirmedAt = this.#shared.get(CONFIRMED_AT);
    return time <= confirmedAt && confirmedAt <= monotonicNow();
  }

  /** Says that every change before `time` has reached the copies. Gives whether this listener is still needed. */
  confirm(time: number): boolean {
    const shared = this.#shared;
    const beatAt = Math.floor(time);
    // A listener that was held up here can at worst move the time back, which is still true.
    if (!this.covers(time)) shared.set(CONFIRMED_AT, beatAt);
    const role = ROLES.find((each) => !this.#isAlive(each) || shared.get(each.rank) >= this.#rank);
    this.#leaveRoles(role);
    if (role === undefined) return false;
    shared.set(role.rank, this.#rank);
    shared.set(role.beatAt, beatAt);
    // A worker that stands by would end with its process, like the listener that it stands by for.
    return role === LEADER || isMainThread;
  }

  /** Says that this listener has stopped. If it was the last, the copies go out of use at once, and it gives true. */
  withdraw(): boolean {
    if (!this.#leaveRoles(undefined) || ROLES.some((role) => this.#isAlive(role))) return false;
    this.#shared.set(CONFIRMED_AT, 0);
    return true;
  }

  /** How often the listening has been interrupted, so that changes may have been missed. */
  gaps(): number {
    return this.#shared.get(GAPS);
  }

  countGap(): void {
    this.#shared.increment(GAPS);
  }

  /** Whether a role has a holder whose heartbeats come on time. */
  #isAlive(role: typeof LEADER): boolean {
    return this.#shared.get(role.rank) !== 0 && this.#ageOf(role.beatAt) < this.#maxStaleness / 2;
  }

  /** Gives up this listener's roles, and says whether it had any. */
  #leaveRoles(except: typeof LEADER | undefined): boolean {
    const leave = ({ rank }: typeof LEADER): boolean => this.#shared.compareAndSet(rank, this.#rank, 0);
    return ROLES.filter((role) => role !== except && leave(role)).length > 0;
  }

  /** A time in the future is from another clock, such as that of an earlier boot, and so proves nothing. */
  #ageOf(field: number): number {
    const time = this.#shared.get(field);
    const age = monotonicNow() - time;
    return time === 0 || age < 0 ? Infinity : age;
  }
}
