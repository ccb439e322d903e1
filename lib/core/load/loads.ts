/**
 * Loading, from the top. A lease in the cache says that a key is being loaded, and by which thread. Each thread that
 * takes part has a Flight for it. A Caller waits in the flights of its keys, and an Attempt is one call of a loader.
 */
import { checkKey, ownCopy, toArray } from '../arguments.js';
import { getMany } from '../cache/batch.js';
import type { Engine } from '../cache/engine.js';
import { lockKey, STORED } from '../cache/operation.js';
import { get } from '../cache/reader.js';
import { closedError } from '../errors.js';
import { after, monotonic } from '../memory/timers.js';
import { WRITING } from '../shard/lock.js';
import { BUSY, withoutWaiting } from '../shard/waiting.js';
import { Attempt } from './attempt.js';
import { type Answers, Caller } from './caller.js';
import { Flight } from './flight.js';
import { Flights } from './flights.js';
import { type Found, putLease, readKey, usableEntry } from './lease.js';
import { type LoadKeys, loadMany, loadOne } from './loader.js';
import { RETRY } from './outcome.js';
import { type BatchCall, type BatchLoader, type Call, checkCall, type LoadOptions, type Request } from './request.js';
import { nextStep, type Step } from './rules.js';

/** A caller who starts over and meets a held lock comes back after this long. */
const RESTART_PAUSE_MS = 5;

/** A caller's step for one key, and what it was chosen from. `fits` is false if its new lease found no room. */
interface Claim {
  readonly step: Step;
  readonly found: Found;
  fits: boolean;
}

/** The loads that one thread takes part in, and its callers who wait for them. */
export class Loads {
  readonly #flights: Flights;
  /** The callers who are to ask again for some of their keys. */
  #restarts = new Map<Caller, Set<string>>();

  /** `engine` must be open for as long as this thread is attached. */
  constructor(engine: Engine) {
    this.#flights = new Flights(engine, (caller, key) => this.#restart(caller, key));
  }

  /** Throws where the caller's promise should reject. */
  getOrLoad(engine: Engine, key: string, loader: Call['loader'], given?: LoadOptions): Promise<Buffer | undefined> {
    const options = checkCall(engine, loader, given);
    const value = options.forceRefresh ? undefined : get(engine, key);
    return value === undefined ? this.wait({ engine, key, loader, options }) : Promise.resolve(value);
  }

  /** Throws where the caller's promise should reject. */
  getOrLoadMany(engine: Engine, asked: Iterable<string>, loader: BatchLoader, given?: LoadOptions) {
    const options = checkCall(engine, loader, given);
    const keys = toArray('keys', asked);
    const values = options.forceRefresh ? Array.from(keys, () => undefined) : getMany(engine, keys);
    return this.waitForMany({ engine, keys, loader, options }, values);
  }

  /**
   * All of `getOrLoad` that follows a miss: stale values, negative entries, and the load itself. It counts neither a
   * hit nor a miss. If this call starts a load, the loader has been called by the time it returns.
   */
  wait(call: Call): Promise<Buffer | undefined> {
    return this.#begin(call, [call.key], loadOne(call), (answers) => answers.get(call.key));
  }

  /** The same for a batch. It fills the gaps in `values`, which belong to the call's keys by position. */
  waitForMany<V>(call: BatchCall, values: (V | undefined)[]): Promise<(V | Buffer | undefined)[]> {
    if (!values.includes(undefined)) return Promise.resolve(values);
    const keys = [...call.keys];
    const missing = new Set(keys.filter((_, index) => values[index] === undefined));
    return this.#begin(call, missing, loadMany(call), (answers) =>
      keys.map((key, index) => {
        if (values[index] !== undefined) return values[index];
        const value = answers.get(key);
        // A key that was asked for twice gets bytes of its own each time.
        return missing.delete(key) ? value : value && ownCopy(value);
      }),
    );
  }

  /**
   * Ends what was started through an engine that is about to close. A refresh goes on: `retain` opens a second engine
   * for it, and gives that with the function that closes it.
   */
  close(engine: Engine, retain: (engine: Engine) => [Engine, () => void]): void {
    const isClosing = (caller: Caller): boolean => caller.call.engine === engine;
    for (const { callers } of [...this.#flights.byId.values()]) {
      for (const caller of callers.keys()) if (isClosing(caller)) caller.fail(closedError(), false);
    }
    for (const flight of [...this.#flights.byId.values()]) {
      if (flight.lease.refresh === 1 && flight.attempts.length > 0) {
        if (flight.engine === engine) [flight.engine, flight.release] = retain(engine);
      } else if (flight.engine === engine || flight.attempts.some(({ caller }) => isClosing(caller))) {
        flight.giveUp();
      }
    }
  }

  #begin<R>(call: Request, keys: Iterable<string>, load: LoadKeys, finish: (answers: Answers) => R): Promise<R> {
    return new Promise((resolve, reject) => {
      const caller = new Caller(call, load, (answers) => resolve(finish(answers)), reject);
      for (const key of keys) {
        checkKey(key);
        caller.pending.set(key, undefined);
      }
      this.#place(caller, keys, (work) => work());
      // After the attempt has set its timer, so that a timeout fails the load for all before it ends this caller's wait.
      caller.beginWait();
    });
  }

  /**
   * Gives each key its answer or a flight to wait in, and calls the loader once for those that nobody is loading.
   * A call waits for locks, and a restart passes `withoutWaiting` for `run`.
   */
  #place(caller: Caller, keys: Iterable<string>, run: typeof withoutWaiting): void {
    let attempt: Attempt | undefined;
    const attemptOf = (): Attempt => (attempt ??= new Attempt(caller));
    const busy: string[] = [];
    try {
      for (const key of keys) {
        // Callbacks run as `engine.run` ends. One that asks for this key then finds the flight that goes with its lease.
        const placed = run(() => caller.call.engine.run(() => this.#placeKey(caller, key, attemptOf)));
        if (placed === BUSY) busy.push(key);
      }
    } catch (error) {
      caller.fail(error, false);
    }
    if (busy.length > 0) after(RESTART_PAUSE_MS, () => busy.map((key) => this.#restart(caller, key)));
    void attempt?.start();
  }

  /** Takes the caller's step for one key. `attemptOf` gives the one call of its loader that all its keys share. */
  #placeKey(caller: Caller, key: string, attemptOf: () => Attempt): typeof BUSY | undefined {
    if (!caller.pending.has(key)) return undefined;
    const claim = this.#claim(caller.call, key);
    if (claim === BUSY) return BUSY;
    const { step, found, fits } = claim;
    const before = caller.pending.get(key);
    if (step.kind === 'answer') {
      caller.answer(key, step.value);
    } else if (step.kind === 'join') {
      const isNew = !this.#flights.byId.has(step.lease.id);
      const flight = this.#flightOf(caller, key, step, found);
      const holds = flight.announceWait();
      if (isNew && holds !== true) {
        // The lease does not show this thread, so its outcome will not be posted, or has been already.
        flight.end(RETRY, undefined);
        return holds === BUSY ? BUSY : this.#placeKey(caller, key, attemptOf);
      }
      caller.waitIn(flight, found);
    } else {
      const isRefresh = step.lease.refresh === 1;
      if (isRefresh) caller.answer(key, step.stale);
      // Without a lease nothing is stored, so a refresh would be of no use to anyone.
      if (fits || !isRefresh) {
        const flight = this.#flightOf(caller, key, step, found);
        attemptOf().add(flight, found.version.tags, step.stale);
        this.#flights.byKey.set(key, flight);
        if (!isRefresh) {
          flight.announceWait();
          caller.waitIn(flight, found);
        }
      }
    }
    // A caller who asks again, because its load is overdue, may have gone elsewhere.
    if (before !== caller.pending.get(key)) before?.leave(caller, undefined, false);
    return undefined;
  }

  /** Under the key's lock: reads its entry and its lease, chooses the caller's step, and writes the lease for a load. */
  #claim(call: Request, key: string): Claim | typeof BUSY {
    const { engine, options } = call;
    const flights = this.#flights;
    let claim!: Claim | typeof BUSY;
    const operation = engine.begin(key, engine.now());
    // Where room has to be found for the lease, this runs again, and its last choice counts.
    lockKey(engine.store, operation, WRITING, (shard, store) => {
      const found = readKey(shard, store, operation);
      claim = BUSY;
      if (found === BUSY) return;
      const entry = usableEntry(call, key, found.entry);
      const time = { now: found.now, monotonic: monotonic() };
      const step = nextStep(entry, flights.leaseInForce(key, found), options, time, store.threads, flights.nextId());
      claim = { step, found, fits: true };
      if (step.kind !== 'load') return;
      // A heartbeat before the lease can be seen, or others would find this thread silent.
      store.threads.beat();
      claim.fits = putLease(shard, store, operation, step.lease, options.tags) === STORED;
    });
    return claim;
  }

  /** This thread's flight for the lease of a step, brought up to date or newly made. */
  #flightOf({ call }: Caller, key: string, { kind, lease }: Exclude<Step, { kind: 'answer' }>, found: Found): Flight {
    let flight = this.#flights.byId.get(lease.id);
    if (flight === undefined) {
      flight = new Flight(this.#flights, call.engine, key, lease);
      this.#flights.add(flight);
      // Unless the lease is new, subscribe before this thread shows in it, since its outcome is posted only once.
      if (kind === 'load' && lease.attempts === 1) flight.isCounted = lease.waitingThreads === 1;
      else this.#flights.subscribe();
    }
    flight.lease = lease;
    flight.version = found.version;
    return flight;
  }

  /** Restarts wait for a microtask, so that the keys of one batch that were cut off together share a call again. */
  #restart(caller: Caller, key: string): void {
    // Not `queueMicrotask`, which fake timers replace.
    if (this.#restarts.size === 0) Promise.resolve().then(() => this.#runRestarts());
    this.#restarts.set(caller, (this.#restarts.get(caller) ?? new Set<string>()).add(key));
  }

  #runRestarts(): void {
    const restarts = this.#restarts;
    this.#restarts = new Map();
    for (const [caller, keys] of restarts)
      caller.context.runInAsyncScope(() => this.#place(caller, keys, withoutWaiting));
  }
}
