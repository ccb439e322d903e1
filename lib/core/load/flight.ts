import type { Engine } from '../cache/engine.js';
import { after, monotonic } from '../memory/timers.js';
import type { Attempt, Attempted } from './attempt.js';
import type { Awaited, Caller } from './caller.js';
import { claimKey, copyForCaller, endLease, type Lease, type Result, updateLease } from './lease.js';
import { type Message, type Outcome, RETRY } from './outcome.js';
import { backoffAfter, isRetryDue } from './rules.js';

/** Threads that have not said for this long that they wait are taken to be dead. */
const WAITER_SILENCE_MS = 5000;
const RELEASE_RETRY_MS = 100;

/** What a flight needs of the thread that it is part of. */
export interface FlightHost {
  /** Tells this thread from all others in a lease. */
  readonly generation: number;
  nextId(): number;
  /** Makes sure that the thread hears what others post from now on. */
  listen(): void;
  post(id: number, message: Message): void;
  /** Has a caller ask for the key again, soon. */
  restart(caller: Caller, key: string): void;
  /** The number of waiting callers has changed by so many. */
  countCallers(change: number): void;
  forget(flight: Flight): void;
}

/** The load of one key, as one thread takes part in it: by callers who wait, by attempts of its own, or both. */
export class Flight implements Awaited, Attempted {
  readonly key: string;
  /** The engine through which the flight reaches the cache. */
  engine: Engine;
  /** The lease as last seen. If the cache has lost it, this copy carries on. */
  lease: Lease;
  /** The key's version when the lease was last known to hold. */
  version: number;
  /** Each with the key's version when it came. */
  readonly callers = new Map<Caller, number>();
  readonly attempts: Attempt[] = [];
  /** Set for a refresh whose cache object was closed. It lets go of the engine that was kept open for it. */
  release: (() => void) | undefined = undefined;
  /** Why the last caller left, in whichever thread. */
  reason: unknown = undefined;
  private readonly host: FlightHost;
  /** Whether the lease counts this thread in `waitingThreads`. */
  private counted: boolean;
  private over = false;

  constructor(host: FlightHost, engine: Engine, key: string, lease: Lease, version: number, counted: boolean) {
    this.host = host;
    this.engine = engine;
    this.key = key;
    this.lease = lease;
    this.version = version;
    this.counted = counted;
  }

  /** Adds a caller. Returns false if it is the thread's first, and the lease is gone. */
  enter(caller: Caller, version: number): boolean {
    if (!this.callers.has(caller)) this.host.countCallers(1);
    this.callers.set(caller, version);
    caller.pending.set(this.key, this);
    return this.counted || this.sync(false);
  }

  leave(caller: Caller, reason: unknown, ranOutOfPatience: boolean): void {
    if (!this.callers.delete(caller)) return;
    this.host.countCallers(-1);
    this.guard(() => {
      if (this.callers.size > 0) return ranOutOfPatience && this.sync(true);
      this.reason = reason;
      // Before the lease shows that nobody waits, so that the loader's thread has the reason when it sees that.
      if (ranOutOfPatience && this.lease.shared === 1) this.host.post(this.lease.id, { kind: 'left', error: reason });
      this.host.listen();
      return this.isWanted(this.sync(ranOutOfPatience)) || this.giveUp();
    });
  }

  /** Looks at the lease, for what no message tells. Returns true if the flight ended or has callers to restart. */
  review(isLost: (lease: Lease) => boolean): boolean {
    const held = this.sync(false);
    if (this.callers.size === 0 ? !this.isWanted(held) : isLost(this.lease)) {
      this.giveUp();
      return true;
    }
    if (this.callers.size === 0 || !this.isRetryDue()) return false;
    // The newest goes first and starts the attempt. Nobody's loader runs twice in one load.
    const starters = new Set(this.attempts.map(({ caller }) => caller));
    const others = [...this.callers.keys()].filter((caller) => !starters.has(caller)).reverse();
    for (const caller of others) this.host.restart(caller, this.key);
    return others.length > 0;
  }

  /** This thread stops taking part, and its callers start over. If the load rests on this thread, it ends for all. */
  giveUp(): void {
    if (this.over) return;
    this.restartCallers();
    let endsForAll = this.attempts.length > 0;
    this.guard(() => {
      if (this.sync(false) && this.lease.generation !== this.host.generation) endsForAll = false;
    });
    if (endsForAll) this.releaseLease(RETRY);
    this.end(RETRY, this.reason);
  }

  succeed(attempt: Attempt, result: Result, value: Buffer | undefined, version: number): void {
    if (this.over) return;
    const { engine, terms } = attempt.caller.call;
    let outcome: Outcome;
    try {
      const { lease, current } = endLease(engine.isClosed ? this.engine : engine, this.key, this.lease.id, result);
      // The lease keeps later callers out when one of its own tags is invalidated. Of other tags, we learn only now.
      const watched = this.lease.attempts === 1 ? terms.tags : undefined;
      const isSound = current || (result.terms.tags ?? []).every((tag) => watched?.includes(tag));
      outcome = { kind: 'value', value, validUpTo: isSound ? Infinity : version };
      this.tell(lease, outcome);
    } catch (error) {
      outcome = { kind: 'error', error };
      this.releaseLease(outcome);
      if (this.callers.size === 0) this.report(error);
    }
    this.end(outcome, undefined);
  }

  fail(error: unknown): boolean {
    if (this.over) return false;
    const outcome: Outcome = { kind: 'error', error };
    const isRefresh = this.lease.refresh === 1;
    if (isRefresh || this.lease.failures > 0) this.backOff(outcome);
    else this.releaseLease(outcome);
    return this.end(outcome, error) || isRefresh;
  }

  /** Settles this thread's callers, and drops its attempts for `reason`. Returns true if a stale value hid an error. */
  end(outcome: Outcome, reason: unknown): boolean {
    if (this.over) return false;
    this.over = true;
    this.host.forget(this);
    let hidden = false;
    for (const [caller, version] of this.takeCallers()) {
      if (outcome.kind === 'error') hidden = caller.answerStaleOrFail(this.key, outcome.error) || hidden;
      else if (outcome.kind === 'retry' || version > outcome.validUpTo) this.host.restart(caller, this.key);
      else caller.answer(this.key, outcome.value && copyForCaller(outcome.value));
    }
    for (const attempt of this.attempts) attempt.drop(this, reason);
    this.release?.();
    return hidden;
  }

  /** For work that no caller could catch an error of. */
  guard<T>(work: () => T): T | undefined {
    try {
      return work();
    } catch (error) {
      this.report(error);
      return undefined;
    }
  }

  /** Says in the lease whether this thread waits, and takes a copy of it. Returns false if the lease is gone. */
  private sync(overdue: boolean): boolean {
    const waits = this.callers.size > 0;
    const change = (lease: Lease): Lease => {
      const isOwn = lease.generation === this.host.generation;
      return {
        ...lease,
        waitingThreads: lease.waitingThreads + Number(waits) - Number(this.counted),
        wantedAt: waits ? monotonic() : lease.wantedAt,
        attended: isOwn ? Number(waits) : lease.attended,
        shared: isOwn ? lease.shared : 1,
        overdueAt: overdue ? -Infinity : lease.overdueAt,
      };
    };
    const lease = updateLease(this.engine, this.key, this.lease.id, change);
    this.lease = lease ?? change(this.lease);
    this.counted = waits;
    return lease !== undefined;
  }

  /** Whether this thread's attempts go on although none of its callers waits. */
  private isWanted(leaseHolds: boolean): boolean {
    const { refresh, waitingThreads, wantedAt } = this.lease;
    if (!leaseHolds || this.attempts.length === 0) return false;
    if (waitingThreads > 0 && ((monotonic() - wantedAt) | 0) < WAITER_SILENCE_MS) return true;
    // A hung refresh must not keep a closed cache in memory for good.
    return refresh === 1 && !(this.release !== undefined && this.isRetryDue());
  }

  private isRetryDue(): boolean {
    const { lease } = this;
    return lease.overdueAt !== Infinity && isRetryDue(lease, { now: this.engine.now(), monotonic: monotonic() });
  }

  private takeCallers(): [Caller, number][] {
    const callers = [...this.callers];
    this.callers.clear();
    this.host.countCallers(-callers.length);
    return callers;
  }

  private restartCallers(): void {
    for (const [caller] of this.takeCallers()) this.host.restart(caller, this.key);
  }

  /** Puts the record of a failure in the lease's place. */
  private backOff(outcome: Outcome): void {
    let ended: Lease | undefined;
    try {
      claimKey(this.engine, this.key, undefined, ({ lease, now }) => {
        ended = lease?.id === this.lease.id ? lease : undefined;
        return ended && backoffAfter(ended, this.host.nextId(), { now, monotonic: monotonic() });
      });
      this.tell(ended, outcome);
      this.engine.finish();
    } catch {
      this.releaseLease(outcome);
    }
  }

  /** Ends the lease and stores nothing. Other threads wait until they hear of that, so a failure is tried again. */
  private releaseLease(outcome: Outcome): void {
    const release = (): Lease | undefined => endLease(this.engine, this.key, this.lease.id, undefined).lease;
    const retry = (): void => {
      try {
        this.tell(release(), RETRY);
      } catch {
        if (!this.engine.isClosed) after(RELEASE_RETRY_MS, retry);
      }
    };
    const orRetry = <T>(work: () => T): T | undefined => {
      try {
        return work();
      } catch (error) {
        this.report(error);
        after(RELEASE_RETRY_MS, retry);
        return undefined;
      }
    };
    const ended = orRetry(release);
    orRetry(() => this.tell(ended, outcome));
  }

  /** Posts the outcome, unless the lease showed as it ended that no other thread ever took part. */
  private tell(ended: Lease | undefined, outcome: Outcome): void {
    if (ended?.shared !== 0) this.host.post(this.lease.id, outcome);
  }

  private report(error: unknown): void {
    this.engine.logger.error('bigcache: a load did not end cleanly', error);
  }
}
