import { ownCopy } from '../arguments.js';
import type { Engine } from '../cache/engine.js';
import { after, monotonic } from '../memory/timers.js';
import { BUSY, unlessBusy, withoutWaiting } from '../shard/waiting.js';
import type { Attempt } from './attempt.js';
import type { Caller } from './caller.js';
import type { Flights } from './flights.js';
import { endLease, type Result, updateLease, type Version } from './lease.js';
import type { Lease } from './lease-record.js';
import { encode, type Message, type Outcome, RETRY } from './outcome.js';
import type { Request } from './request.js';
import { backoffAfter, isRetryDue } from './rules.js';

/** A waiting thread renews its mark in the lease. One that has not done so for this long counts as dead. */
const WAITER_SILENCE_MS = 5000;
/** Work that met a held lock is tried again after 1 ms, and the pause doubles up to this. */
const LONGEST_PAUSE_MS = 100;

/**
 * The load of one key, as one thread takes part in it: by callers who wait, by attempts of its own, or both.
 *
 * Only a caller's own work waits for a lock: joining, and ending the load that it awaits. All else comes back later.
 */
export class Flight {
  readonly key: string;
  /** The engine through which the flight reaches the cache. */
  engine: Engine;
  /** The lease as last seen. If the cache has lost it, this copy carries on. */
  lease: Lease;
  /** The key's version when the lease was last known to hold. */
  version: Version | undefined = undefined;
  /** Each with the tag version when it came. */
  readonly callers = new Map<Caller, number>();
  readonly attempts: Attempt[] = [];
  /** Set for a refresh whose cache object was closed. It lets go of the engine that was kept open for it. */
  release: (() => void) | undefined = undefined;
  /** Why the last caller left, in whichever thread. */
  reason: unknown = undefined;
  /** Whether the lease counts this thread in `waitingThreads`. */
  isCounted = false;
  readonly #flights: Flights;
  /** A caller has given up on the load, and the lease does not say so yet. */
  #hasBecomeOverdue = false;
  #isOver = false;

  constructor(flights: Flights, engine: Engine, key: string, lease: Lease) {
    this.#flights = flights;
    this.engine = engine;
    this.key = key;
    this.lease = lease;
  }

  /** Has the lease count this thread among those that wait. Returns false if the lease is gone. */
  announceWait(): boolean | typeof BUSY {
    return this.isCounted || unlessBusy(() => this.#sync(true));
  }

  /** A caller stops waiting. `gaveUp` says that its signal or its timeout ended the wait. */
  leave(caller: Caller, reason: unknown, gaveUp: boolean): void {
    if (!this.callers.delete(caller)) return;
    this.#hasBecomeOverdue ||= gaveUp;
    const isLast = this.callers.size === 0;
    if (isLast) {
      this.reason = reason;
      // Before the lease shows that nobody waits, so that the loader's thread has the reason when it sees that.
      if (gaveUp && this.lease.shared === 1) this.#post({ kind: 'left', error: reason });
      this.#flights.subscribe();
    }
    // If the lock is held, the next review does this.
    const holds = isLast || gaveUp ? this.#trySync() : BUSY;
    if (isLast && holds !== BUSY && !this.#isWanted(holds)) this.giveUp();
  }

  /** Looks at the lease, for what no message tells. Returns true if the flight ended or has callers to restart. */
  review(): boolean {
    const holds = this.#trySync();
    if (holds === BUSY) return false;
    if (this.callers.size === 0 ? !this.#isWanted(holds) : this.#flights.isLost(this.lease)) {
      // The loading thread may have posted its outcome just before it went.
      this.#flights.messages.poll();
      this.giveUp();
      return true;
    }
    if (this.callers.size === 0 || !this.#isRetryDue()) return false;
    // The newest caller goes first and starts the attempt. Nobody's loader runs twice in one load.
    const starters = new Set(this.attempts.map(({ caller }) => caller));
    const others = [...this.callers.keys()].filter((caller) => !starters.has(caller)).reverse();
    for (const caller of others) this.#flights.restart(caller, this.key);
    return others.length > 0;
  }

  /** This thread stops taking part, and its callers start over. If the load rests on this thread, it ends for all. */
  giveUp(): void {
    if (this.#isOver) return;
    for (const caller of this.callers.keys()) this.#flights.restart(caller, this.key);
    this.callers.clear();
    this.#persist(() => {
      const holds = this.#sync();
      if (holds === BUSY) return BUSY;
      const goesOnElsewhere = holds && !this.#flights.isOwn(this.lease);
      return this.attempts.length > 0 && !goesOnElsewhere && this.#releaseLease(RETRY);
    });
    this.end(RETRY, this.reason);
  }

  /** Stores an attempt's result, and answers all callers. `tagVersion` is that of the attempt's start. */
  succeed(call: Request, result: Result, tagVersion: number): void {
    this.#persist(() => {
      if (this.#isOver) return undefined;
      try {
        const ending = endLease(call.engine.isClosed ? this.engine : call.engine, this.key, this.lease.id, result);
        if (ending === BUSY) return BUSY;
        // The invalidation of one of the lease's own tags has kept later callers out. That of another shows only now.
        const leaseTags = this.lease.attempts === 1 ? call.options.tags : undefined;
        const isForAll = ending.isCurrent || (result.options.tags ?? []).every((tag) => leaseTags?.includes(tag));
        const outcome: Outcome = { kind: 'value', value: result.value, validUpTo: isForAll ? Infinity : tagVersion };
        this.#tell(ending.lease, outcome);
        return this.end(outcome, undefined);
      } catch (error) {
        if (error === BUSY) return BUSY;
        if (this.callers.size === 0) this.report(error);
        this.#releaseLease({ kind: 'error', error });
        return this.end({ kind: 'error', error }, undefined);
      }
    });
  }

  /** An attempt has failed. Returns true if nobody gets the error: it was a refresh, or a stale value stood in. */
  fail(error: unknown): boolean {
    if (this.#isOver) return false;
    const outcome: Outcome = { kind: 'error', error };
    const isRefresh = this.lease.refresh === 1;
    if (isRefresh || this.lease.failures > 0) this.#backOff(outcome);
    else this.#releaseLease(outcome);
    return this.end(outcome, error) || isRefresh;
  }

  /** Settles this thread's callers, and drops its attempts for `reason`. Returns true if a stale value hid an error. */
  end(outcome: Outcome, reason: unknown): boolean {
    if (this.#isOver) return false;
    this.#isOver = true;
    this.#flights.forget(this);
    let isHidden = false;
    for (const [caller, tagVersion] of this.callers) {
      this.callers.delete(caller);
      if (outcome.kind === 'error') isHidden = caller.answerStaleOrFail(this.key, outcome.error) || isHidden;
      else if (outcome.kind === 'retry' || tagVersion > outcome.validUpTo) this.#flights.restart(caller, this.key);
      else caller.answer(this.key, outcome.value && ownCopy(outcome.value));
    }
    for (const attempt of this.attempts) attempt.drop(this, reason);
    this.release?.();
    return isHidden;
  }

  /** For an error that no caller could catch. */
  report(error: unknown): void {
    this.engine.logger.error('bigcache: a load did not end cleanly', error);
  }

  /** A cleanup that was put off may run after the flight's cache object is closed. */
  get #openEngine(): Engine {
    return this.engine.isClosed ? this.#flights.engine : this.engine;
  }

  /** Says in the lease whether this thread waits, and takes a copy of it. Returns false if the lease is gone. */
  #sync(waits = this.callers.size > 0): boolean | typeof BUSY {
    const change = (lease: Lease): Lease => {
      const isOwn = this.#flights.isOwn(lease);
      return {
        ...lease,
        waitingThreads: lease.waitingThreads + Number(waits) - Number(this.isCounted),
        wantedAt: waits ? monotonic() : lease.wantedAt,
        attended: isOwn ? Number(waits) : lease.attended,
        shared: isOwn ? lease.shared : 1,
        overdueAt: this.#hasBecomeOverdue ? -Infinity : lease.overdueAt,
      };
    };
    const lease = updateLease(this.#openEngine, this.key, this.lease.id, change);
    if (lease === BUSY) return BUSY;
    this.lease = lease ?? change(this.lease);
    this.isCounted = waits;
    this.#hasBecomeOverdue = false;
    return lease !== undefined;
  }

  /** An error, such as that of a user's hasher, leaves the lease as unknown as a held lock does. */
  #trySync(): boolean | typeof BUSY {
    try {
      return withoutWaiting(() => this.#sync());
    } catch (error) {
      this.report(error);
      return BUSY;
    }
  }

  /** Whether this thread's attempts go on although none of its callers waits. */
  #isWanted(leaseHolds: boolean): boolean {
    const { refresh, waitingThreads, wantedAt } = this.lease;
    if (!leaseHolds || this.attempts.length === 0) return false;
    if (waitingThreads > 0 && ((monotonic() - wantedAt) | 0) < WAITER_SILENCE_MS) return true;
    // A hung refresh must not keep a closed cache in memory for good.
    return refresh === 1 && !(this.release !== undefined && this.#isRetryDue());
  }

  #isRetryDue(): boolean {
    const { lease } = this;
    return lease.overdueAt !== Infinity && isRetryDue(lease, { now: this.engine.now(), monotonic: monotonic() });
  }

  /** Turns the lease into the record of a failure, which holds off refreshes for a while. */
  #backOff(outcome: Outcome): void {
    this.#persist(() => {
      const time = { now: this.#openEngine.now(), monotonic: monotonic() };
      let ended: Lease | undefined;
      const record = updateLease(this.#openEngine, this.key, this.lease.id, (lease) => {
        ended = lease;
        return backoffAfter(lease, this.#flights.nextId(), time);
      });
      return record === BUSY ? BUSY : this.#tell(ended, outcome);
    });
  }

  /** Ends the lease, and stores nothing. */
  #releaseLease(outcome: Outcome): void {
    this.#persist(() => {
      const ending = endLease(this.#openEngine, this.key, this.lease.id);
      return ending === BUSY ? BUSY : this.#tell(ending.lease, outcome);
    });
  }

  /** Posts the outcome, unless the lease showed as it ended that no other thread ever took part. */
  #tell(ended: Lease | undefined, outcome: Outcome): void {
    if (ended?.shared !== 0) this.#post(outcome);
  }

  #post(message: Message): void {
    const bytes = encode(this.lease.id, message);
    this.#persist(() => this.#flights.messages.post(bytes));
  }

  /**
   * Does work that other threads depend on. If it gives BUSY or throws, it is tried again for as long as this thread is
   * attached; once it is not, the others see that for themselves. The first try waits for locks if a caller awaits it
   * and no timer started it, since a pool's worker runs no timers after its task has its answer.
   */
  #persist(work: () => unknown, pause = 1): void {
    if (this.#flights.engine.isClosed) return;
    try {
      const run = pause === 1 && this.callers.size > 0 ? unlessBusy : withoutWaiting;
      if (run(work) !== BUSY) return;
    } catch (error) {
      if (pause === 1) this.report(error);
    }
    after(pause, () => this.#persist(work, Math.min(2 * pause, LONGEST_PAUSE_MS)));
  }
}
