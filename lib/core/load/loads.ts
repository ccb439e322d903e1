/**
 * Loading, from the top. A lease in the cache says that a key is being loaded, and by which thread. Each thread that
 * takes part has a Flight for it. A Caller waits in the flights of its keys, and an Attempt is one call of a loader.
 */
import { checkKey, toArray, wrongType } from '../arguments.js';
import { getMany } from '../cache/batch.js';
import type { Engine } from '../cache/engine.js';
import { get } from '../cache/reader.js';
import { closedError } from '../errors.js';
import { monotonic } from '../memory/timers.js';
import { Attempt } from './attempt.js';
import { type Answers, Caller } from './caller.js';
import { Flight } from './flight.js';
import { Flights, type Threads } from './flights.js';
import { claimKey, copyForCaller, type Found, type Lease } from './lease.js';
import type { Messages } from './messages.js';
import { type BatchCall, type BatchLoader, type Call, checkLoadOptions, type LoadOptions } from './request.js';
import { isRunning, nextStep, type Step } from './rules.js';

const NO_OPTIONS: LoadOptions = {};

/** Opens a second engine like one that is about to close, and returns it with the function that closes it. */
export type Retain = (engine: Engine) => [Engine, () => void];

/** The checks that come before a read, so that a bad call fails on a hit too. */
function checkCall(engine: Engine, loader: unknown, options: LoadOptions | undefined): LoadOptions {
  if (typeof loader !== 'function') throw wrongType('loader', 'a function', loader);
  if (options === undefined) return NO_OPTIONS;
  const terms = checkLoadOptions(engine, options);
  if (terms.signal?.aborted) throw terms.signal.reason;
  return terms;
}

/** The loads that one thread takes part in, and its callers who wait for them. */
export class Loads {
  private readonly threads: Threads;
  private readonly flights: Flights;
  /** The callers who are to ask again for some of their keys. */
  private restarts = new Map<Caller, string[]>();

  constructor(threads: Threads, messages: Messages) {
    this.threads = threads;
    this.flights = new Flights(threads, messages, (caller, key) => this.restart(caller, key));
  }

  /** Throws where the caller's promise should reject. */
  getOrLoad(
    engine: Engine,
    key: string,
    loader: Call['loader'],
    options: LoadOptions | undefined,
  ): Promise<Buffer | undefined> {
    const terms = checkCall(engine, loader, options);
    const value = terms.forceRefresh ? undefined : get(engine, key);
    return value === undefined ? this.wait({ engine, key, loader, terms }) : Promise.resolve(value);
  }

  /** Throws where the caller's promise should reject. */
  getOrLoadMany(
    engine: Engine,
    given: Iterable<string>,
    loader: BatchLoader,
    options: LoadOptions | undefined,
  ): Promise<(Buffer | undefined)[]> {
    const terms = checkCall(engine, loader, options);
    const keys = toArray('keys', given);
    const values = terms.forceRefresh ? Array.from(keys, () => undefined) : getMany(engine, keys);
    return values.includes(undefined)
      ? this.waitForMany({ engine, keys, loader, terms }, values)
      : Promise.resolve(values);
  }

  /**
   * All of `getOrLoad` that follows a miss: stale values, remembered absences, and the load itself. It counts neither a
   * hit nor a miss. If this call starts a load, the loader has been called by the time it returns.
   */
  wait(call: Call): Promise<Buffer | undefined> {
    return new Promise((resolve, reject) => {
      checkKey(call.key);
      this.place(new Caller(call, (answers) => resolve(answers.get(call.key)), reject), [call.key]);
    });
  }

  /** Ends what was started through an engine that is about to close, except for refreshes. */
  close(engine: Engine, retain: Retain): void {
    for (const flight of this.flights.all()) {
      for (const caller of flight.callers.keys()) if (caller.call.engine === engine) caller.fail(closedError(), false);
    }
    for (const flight of this.flights.all()) {
      const isRefreshing = flight.lease.refresh === 1 && flight.attempts.length > 0;
      if (isRefreshing) {
        if (flight.engine === engine) [flight.engine, flight.release] = retain(engine);
      } else if (flight.engine === engine || flight.attempts.some(({ caller }) => caller.call.engine === engine)) {
        flight.giveUp();
      }
    }
  }

  /** Fills the gaps in `values`, which belong to the call's keys by position. */
  private waitForMany(call: BatchCall, values: (Buffer | undefined)[]): Promise<(Buffer | undefined)[]> {
    const asked = [...call.keys];
    const keys = [...new Set(asked.filter((_, index) => values[index] === undefined))];
    for (const key of keys) checkKey(key);
    const fill = (answers: Answers): (Buffer | undefined)[] => {
      const seen = new Set<string>();
      return asked.map((key, index) => {
        const value = values[index] ?? answers.get(key);
        const isRepeat = seen.has(key);
        seen.add(key);
        return isRepeat && value !== undefined ? copyForCaller(value) : value;
      });
    };
    return new Promise((resolve, reject) => {
      this.place(new Caller({ ...call, keys }, (answers) => resolve(fill(answers)), reject), keys);
    });
  }

  /** Gives each key its answer or a flight to wait in, and calls the loader once for those that nobody is loading. */
  private place(caller: Caller, keys: readonly string[]): void {
    const attempt = new Attempt(caller);
    try {
      for (const key of keys) {
        while (caller.pending.has(key) && !this.tryToPlace(caller, key, attempt));
        // Only now, since a callback that asks for this key must find the flight that goes with its lease.
        caller.call.engine.finish();
      }
    } catch (error) {
      caller.fail(error, false);
    }
    attempt.start();
    // After the attempt has set its timer, so that a timeout fails the load for all before it ends this caller's wait.
    caller.limitWait();
  }

  /** Returns false if the load that the caller meant to join has just ended. */
  private tryToPlace(caller: Caller, key: string, attempt: Attempt): boolean {
    const { engine } = caller.call;
    const { step, found, fits } = this.claim(caller.call, key);
    const { version } = found;
    if (step.kind !== 'answer') caller.keepFallback(key, found);
    const before = caller.pending.get(key);
    let placed = true;
    if (step.kind === 'answer') {
      caller.answer(key, step.value);
    } else if (step.kind === 'join') {
      const isNew = this.flights.withId(step.lease.id) === undefined;
      const flight = this.flightOf(engine, key, step, version);
      placed = flight.enter(caller, version) || !isNew;
      if (!placed) flight.leave(caller, undefined, false);
    } else {
      const waits = step.lease.refresh === 0;
      if (!waits) caller.answer(key, step.stale);
      // Without a lease nothing is stored, and a refresh would be of no use to anyone.
      if (waits || fits) {
        const flight = this.flightOf(engine, key, step, version);
        attempt.add(flight, { stale: step.stale && copyForCaller(step.stale), version });
        flight.attempts.push(attempt);
        this.flights.markLoading(flight);
        if (waits) flight.enter(caller, version);
      }
    }
    // A caller who asks again, because its load is overdue, may have gone elsewhere.
    if (before !== caller.pending.get(key)) before?.leave(caller, undefined, false);
    return placed;
  }

  /** This thread's flight for the lease of a step, brought up to date or newly made. */
  private flightOf(engine: Engine, key: string, { kind, lease }: Step & { lease: Lease }, version: number): Flight {
    const { flights } = this;
    let flight = flights.withId(lease.id);
    if (flight === undefined) {
      const isFirst = kind === 'load' && lease.attempts === 1;
      flight = new Flight(flights, engine, key, lease, version, isFirst && lease.waitingThreads === 1);
      flights.add(flight);
      // Before this thread shows in another's lease, since the outcome is posted only once.
      if (!isFirst) flights.listen();
    }
    flight.lease = lease;
    flight.version = version;
    return flight;
  }

  /** Chooses the next step under the key's lock, and writes the lease that it needs. */
  private claim({ engine, terms }: Call | BatchCall, key: string): { step: Step; found: Found; fits: boolean } {
    let step!: Step;
    let seen!: Found;
    const fits = claimKey(engine, key, terms.tags, (found) => {
      const time = { now: found.now, monotonic: monotonic() };
      seen = found;
      step = nextStep(found.entry, this.standingLease(key, found), terms, time, this.threads, this.flights.nextId());
      if (step.kind !== 'load') return undefined;
      // Before the lease can be seen, or others would find this thread silent.
      this.threads.beat();
      return step.lease;
    });
    return { step, found: seen, fits };
  }

  private standingLease(key: string, { lease, version }: Found): Lease | undefined {
    if (lease !== undefined) return isRunning(lease) && this.flights.isLost(lease) ? undefined : lease;
    // The lease did not fit or was evicted, unless a write has ended it. The version tells which.
    const flight = this.flights.loading(key);
    return flight?.version === version ? flight.lease : undefined;
  }

  /** Restarts wait for a microtask, so that the keys of one batch that were cut off together share a call again. */
  private restart(caller: Caller, key: string): void {
    // Not `queueMicrotask`, which fake timers replace.
    if (this.restarts.size === 0) Promise.resolve().then(() => this.runRestarts());
    const keys = this.restarts.get(caller);
    if (keys === undefined) this.restarts.set(caller, [key]);
    else keys.push(key);
  }

  private runRestarts(): void {
    const { restarts } = this;
    this.restarts = new Map();
    for (const [caller, keys] of restarts) caller.context.runInAsyncScope(this.place, this, caller, [...new Set(keys)]);
  }
}
