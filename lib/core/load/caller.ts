import { AsyncResource } from 'node:async_hooks';
import { after, keepAlive } from '../memory/timers.js';
import { BUSY, withoutWaiting } from '../shard/waiting.js';
import { onAbort } from './aborts.js';
import type { Flight } from './flight.js';
import { type Found, inspectKey, isSameVersion, usableEntry } from './lease.js';
import type { LoadKeys } from './loader.js';
import type { Request } from './request.js';
import { staleUntil } from './rules.js';
import { onTimeout } from './timeout.js';

/** A stale value is given only after a look under its lock. If that lock is held, the look is repeated so often. */
const FALLBACK_TRIES = 50;
const FALLBACK_PAUSE_MS = 5;

/** The values of a call, by key. */
export type Answers = Map<string, Buffer | undefined>;

/** The callers of this thread that have not settled. While there are any, the process is kept alive. */
let unsettled = 0;
let letProcessEnd: () => void;

/** A call that has missed. It settles once each of its keys has an answer, or one of them has failed. */
export class Caller {
  readonly call: Request;
  readonly load: LoadKeys;
  /** The async context of the call. Its loader runs there, however much later and for whatever cause. */
  readonly context = new AsyncResource('bigcache:load');
  /** The keys that have no answer yet, each with the flight that is to bring it. Empty once the call has settled. */
  readonly pending = new Map<string, Flight | undefined>();
  readonly #answers: Answers = new Map();
  /** For each key, what was found when it had an old value that could stand in for an error. */
  #fallbacks: Map<string, Found> | undefined = undefined;
  readonly #resolve: (answers: Answers) => void;
  readonly #reject: (error: unknown) => void;
  #isWaiting = false;
  #timer: NodeJS.Timeout | undefined = undefined;
  #unsubscribe: (() => void) | undefined = undefined;

  constructor(call: Request, load: LoadKeys, resolve: (answers: Answers) => void, reject: (error: unknown) => void) {
    this.call = call;
    this.load = load;
    this.#resolve = resolve;
    this.#reject = reject;
  }

  /** If some keys have no answer yet, keeps the process alive, and lets the signal and the timeout end the wait. */
  beginWait(): void {
    if (this.pending.size === 0) return;
    this.#isWaiting = true;
    if (unsettled++ === 0) letProcessEnd = keepAlive();
    this.#timer = onTimeout(this.call, [...this.pending.keys()], (error) => this.#timeOut(error));
    const { signal } = this.call.options;
    if (signal?.aborted) this.fail(signal.reason, true);
    else if (signal !== undefined) this.#unsubscribe = onAbort(signal, () => this.fail(signal.reason, true));
  }

  waitIn(flight: Flight, found: Found): void {
    this.pending.set(flight.key, flight);
    flight.callers.set(this, found.version.tags);
    // An old value that may be needed is kept here, since the sweep or an eviction could take it during the load.
    if (found.now >= staleUntil(found.entry, this.call.options, 'staleIfError')) return;
    this.#fallbacks ??= new Map();
    this.#fallbacks.set(flight.key, found);
  }

  answer(key: string, value: Buffer | undefined): void {
    if (!this.pending.delete(key)) return;
    this.#answers.set(key, value);
    if (this.pending.size > 0) return;
    this.#endWait();
    this.#resolve(this.#answers);
  }

  /** The load of a key has failed. Returns true if a stale value stands in for it, and otherwise rejects the call. */
  answerStaleOrFail(key: string, error: unknown, tries = FALLBACK_TRIES): boolean {
    const stale = this.#staleValue(key);
    if (stale !== undefined && stale !== BUSY) {
      this.answer(key, stale);
    } else if (stale === BUSY && tries > 0 && this.#fallbacks?.has(key)) {
      after(FALLBACK_PAUSE_MS, () => this.answerStaleOrFail(key, error, tries - 1));
    } else {
      this.fail(error, false);
      return false;
    }
    return true;
  }

  /** Rejects the call, and leaves the flights that it waits in. `gaveUp` says that its signal ended the wait. */
  fail(error: unknown, gaveUp: boolean): void {
    if (this.pending.size === 0) return;
    const flights = [...this.pending.values()];
    this.pending.clear();
    this.#endWait();
    this.#reject(error);
    for (const flight of flights) flight?.leave(this, error, gaveUp);
  }

  /** A load that this call joined may have a longer timeout or none, or run in a thread whose timers stand still. */
  #timeOut(error: Error): void {
    const waits = [...this.pending];
    for (const [key] of waits) this.pending.set(key, undefined);
    for (const [key, flight] of waits) {
      flight?.leave(this, error, true);
      this.answerStaleOrFail(key, error);
    }
  }

  /** The entry is read anew, since one that was deleted or invalidated during the load must not come back. */
  #staleValue(key: string): Buffer | undefined | typeof BUSY {
    try {
      const found = withoutWaiting(() => inspectKey(this.call.engine, key));
      if (found === BUSY) return BUSY;
      const kept = this.#fallbacks?.get(key);
      const entry = usableEntry(
        this.call,
        key,
        found.entry ?? (isSameVersion(kept?.version, found.version) ? kept!.entry : undefined),
      );
      return found.now < staleUntil(entry, this.call.options, 'staleIfError') ? entry!.value : undefined;
    } catch {
      // The cache cannot be read either. The load's own error is the one to report.
      return undefined;
    }
  }

  #endWait(): void {
    if (this.#isWaiting && --unsettled === 0) letProcessEnd();
    clearTimeout(this.#timer);
    this.#unsubscribe?.();
  }
}
