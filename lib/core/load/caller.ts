import { AsyncResource } from 'node:async_hooks';
import { onAbort } from './aborts.js';
import { type Found, inspectKey } from './lease.js';
import type { BatchCall, Call } from './request.js';
import { staleUntil } from './rules.js';
import { onTimeout } from './timeout.js';

/** The values of a call, by key. */
export type Answers = Map<string, Buffer | undefined>;

/** A load, as far as a caller who waits for it is concerned. */
export interface Awaited {
  /** The caller stops waiting. `ranOutOfPatience` is true if its signal or its timeout ended the wait. */
  leave(caller: Caller, reason: unknown, ranOutOfPatience: boolean): void;
}

/** The keys of a call as messages show them. */
export const namesOf = (call: Call | BatchCall, keys: readonly string[]): readonly string[] =>
  'key' in call ? [call.name ?? (call.traceAs || call.key)] : keys;

/** A call that has missed. It settles once each of its keys has an answer, or one of them has failed. */
export class Caller {
  readonly call: Call | BatchCall;
  /** The async context of the call. Its loader runs there, however much later and for whatever cause. */
  readonly context = new AsyncResource('bigcache:load');
  /** The keys that have no answer yet, each with the load that is to bring it. Empty once the call has settled. */
  readonly pending = new Map<string, Awaited | undefined>();
  private readonly answers: Answers = new Map();
  /** For each key, what was found when it had an old value that could stand in for an error. */
  private fallbacks: Map<string, Found> | undefined = undefined;
  private readonly resolve: (answers: Answers) => void;
  private readonly reject: (error: unknown) => void;
  private timer: NodeJS.Timeout | undefined = undefined;
  private unsubscribe: (() => void) | undefined = undefined;

  constructor(call: Call | BatchCall, resolve: (answers: Answers) => void, reject: (error: unknown) => void) {
    this.call = call;
    this.resolve = resolve;
    this.reject = reject;
    for (const key of 'key' in call ? [call.key] : call.keys) this.pending.set(key, undefined);
  }

  /** Lets the call's signal and timeout end the wait. A second call does nothing. */
  limitWait(): void {
    if (this.pending.size === 0) return;
    const { signal, timeout } = this.call.terms;
    if (timeout) {
      this.timer ??= onTimeout(timeout, namesOf(this.call, [...this.pending.keys()]), (error) => this.timeOut(error));
    }
    if (signal?.aborted) this.fail(signal.reason, true);
    else if (signal !== undefined) this.unsubscribe ??= onAbort(signal, () => this.fail(signal.reason, true));
  }

  /** Holds on to a key's old value if it may be needed, since the sweep or an eviction could take it during the load. */
  keepFallback(key: string, found: Found): void {
    if (found.now >= staleUntil(found.entry, this.call.terms, 'staleIfError')) return;
    this.fallbacks ??= new Map();
    this.fallbacks.set(key, found);
  }

  answer(key: string, value: Buffer | undefined): void {
    if (!this.pending.delete(key)) return;
    this.answers.set(key, value);
    if (this.pending.size > 0) return;
    this.stopLimits();
    this.resolve(this.answers);
  }

  /** The load of a key has failed. Returns true if a stale value stands in for it, and otherwise rejects the call. */
  answerStaleOrFail(key: string, error: unknown): boolean {
    const stale = this.staleIfError(key);
    if (stale === undefined) this.fail(error, false);
    else this.answer(key, stale);
    return stale !== undefined;
  }

  /** Rejects the call, and leaves the loads that it waits for. */
  fail(error: unknown, ranOutOfPatience: boolean): void {
    if (this.pending.size === 0) return;
    const loads = [...this.pending.values()];
    this.pending.clear();
    this.stopLimits();
    this.reject(error);
    for (const load of loads) load?.leave(this, error, ranOutOfPatience);
  }

  /** A load that this call joined may have a longer timeout or none, or run in a thread whose timers stand still. */
  private timeOut(error: Error): void {
    const waits = [...this.pending];
    for (const [key] of waits) this.pending.set(key, undefined);
    for (const [key, load] of waits) {
      load?.leave(this, error, true);
      this.answerStaleOrFail(key, error);
    }
  }

  /** The entry is read anew, since one that was deleted or invalidated during the load must not come back. */
  private staleIfError(key: string): Buffer | undefined {
    const { engine, terms } = this.call;
    try {
      const found = inspectKey(engine, key);
      const kept = this.fallbacks?.get(key);
      const entry = found.entry ?? (kept?.version === found.version ? kept.entry : undefined);
      return found.now < staleUntil(entry, terms, 'staleIfError') ? entry!.value : undefined;
    } catch {
      // The cache cannot be read either. The load's own error is the one to report.
      return undefined;
    }
  }

  private stopLimits(): void {
    clearTimeout(this.timer);
    this.unsubscribe?.();
  }
}
