import { tracingChannel } from 'node:diagnostics_channel';
import { isMap } from 'node:util/types';
import { checkValue, toBuffer, type Value, wrongType } from '../arguments.js';
import type { SetOptions } from '../cache/options.js';
import { checkTags } from '../tags/tag-list.js';
import { type Caller, namesOf } from './caller.js';
import type { Result } from './lease.js';
import {
  checkLoaderOptions,
  type LoadContext,
  Loaded,
  type LoadedTerms,
  type LoadOptions,
  optionsForLoader,
} from './request.js';
import { describeKeys, onTimeout } from './timeout.js';

const tracing = tracingChannel('bigcache:load');

/** The load of one key, as far as an attempt at it is concerned. */
export interface Attempted {
  readonly key: string;
  /** `version` is that of the key when the attempt began. */
  succeed(attempt: Attempt, result: Result, value: Buffer | undefined, version: number): void;
  /** Returns true if the error goes unseen: the load was a refresh, or a stale value stood in for it. */
  fail(error: unknown): boolean;
}

/** What an attempt knows of a key as it begins. */
export interface Start {
  readonly stale: Buffer | undefined;
  readonly version: number;
}

/** What is stored for a loader's value. `left` are the options that the loader left, `given` those of its caller. */
function resultOf(value: Buffer | undefined, given: LoadOptions, left: SetOptions, learnt: LoadedTerms): Result {
  const tags = learnt.tags === undefined ? left.tags : checkTags(learnt.tags);
  const isKept = learnt.store !== false && (value !== undefined || Boolean(given.negativeTtl));
  // The tags of a result that is not kept still decide which callers may have it.
  if (!isKept) return { value: undefined, terms: { tags } };
  const { deadline, account, transient, ttl = left.ttl } = learnt;
  if (value === undefined) return { value, terms: { absent: true, ttl: given.negativeTtl, tags, account, transient } };
  // A period that the loader chose binds later calls. One that only came from the caller just keeps the entry.
  const chosen = (period: 'staleWhileRevalidate' | 'staleIfError'): number | undefined =>
    left[period] === given[period] ? undefined : (left[period] ?? 0);
  const staleWhileRevalidate = chosen('staleWhileRevalidate');
  const staleIfError = chosen('staleIfError');
  const grace = Math.max(left.staleWhileRevalidate ?? 0, left.staleIfError ?? 0);
  const { cost } = left;
  return { value, terms: { ttl, cost, tags, staleWhileRevalidate, staleIfError, grace, deadline, account, transient } };
}

/** Node makes a controller's signal on first use. That takes microseconds and many loaders never ask, hence a getter. */
class Context implements LoadContext<unknown> {
  /** An own property, so that `{ ...context }` has it. A getter made anew for each load would cost the collector dearly. */
  static readonly #SIGNAL: PropertyDescriptor = {
    enumerable: true,
    configurable: true,
    get(this: Context) {
      return this.#controller.signal;
    },
  };

  declare readonly signal: AbortSignal;
  readonly stale: unknown;
  options: SetOptions;
  readonly #controller: AbortController;

  constructor(controller: AbortController, stale: unknown, options: SetOptions) {
    this.#controller = controller;
    this.stale = stale;
    this.options = options;
    Object.defineProperty(this, 'signal', Context.#SIGNAL);
  }
}

/** One call of a loader, for one key or for several. */
export class Attempt {
  readonly caller: Caller;
  /** The loads that still need its result. */
  private readonly loads = new Map<Attempted, Start>();
  private readonly controller = new AbortController();
  private timer: NodeJS.Timeout | undefined = undefined;
  /** Rejects the promise of the running loader, which ends its trace. */
  private cancel: ((reason: unknown) => void) | undefined = undefined;
  private ended = false;

  constructor(caller: Caller) {
    this.caller = caller;
  }

  add(load: Attempted, start: Start): void {
    this.loads.set(load, start);
  }

  /** Calls the loader for the keys that were added, if any. This must run in the caller's async context. */
  start(): void {
    if (this.loads.size === 0) return;
    const { call } = this.caller;
    const keys = [...this.loads.keys()].map(({ key }) => key);
    this.timer = onTimeout(call.terms.timeout, namesOf(call, keys), (error) => {
      this.fail(error);
      this.abort(error);
    });
    const stale = 'key' in call ? this.loads.values().next().value!.stale : this.staleValues();
    const context = new Context(this.controller, stale, optionsForLoader(call.terms));
    const run = (): Promise<unknown> =>
      new Promise((resolve, reject) => {
        this.cancel = reject;
        const subject = 'key' in call ? call.key : [...keys];
        Promise.resolve(Reflect.apply(call.loader, undefined, [subject, context])).then(resolve, reject);
      });
    const isTraced = tracing.hasSubscribers && !('key' in call && call.traceAs === false);
    const about = 'key' in call ? { key: call.traceAs ?? call.key } : { keys };
    (isTraced ? tracing.tracePromise(run, about) : run())
      .then((result) => this.succeed(result, context.options))
      .catch((error: unknown) => this.fail(error));
  }

  /** A load no longer needs this attempt. When none does, the loader's signal fires with `reason`. */
  drop(load: Attempted, reason: unknown): void {
    this.loads.delete(load);
    if (this.loads.size > 0 || this.ended || this.cancel === undefined) return;
    this.end();
    this.abort(reason);
  }

  private staleValues(): Map<string, Buffer> {
    const values = new Map<string, Buffer>();
    for (const [{ key }, { stale }] of this.loads) if (stale !== undefined) values.set(key, stale);
    return values;
  }

  private succeed(returned: unknown, options: SetOptions): void {
    if (this.ended) return;
    const { call } = this.caller;
    if (!('key' in call || isMap(returned))) throw wrongType("a loader's result", 'a Map', returned);
    const left = checkLoaderOptions(call.engine, options);
    // All are checked before any is stored, so that a bad value fails the whole attempt.
    const results = [...this.loads].map(([load, { version }]) => {
      const given = 'key' in call ? returned : (returned as Map<string, unknown>).get(load.key);
      const { value, terms } = given instanceof Loaded ? given : new Loaded(given as Value | undefined);
      if (value !== undefined) checkValue(value, "a loader's result");
      const bytes = value === undefined ? undefined : toBuffer(value);
      return { load, version, bytes, result: resultOf(bytes, call.terms, left, terms) };
    });
    this.end();
    for (const { load, result, bytes, version } of results) load.succeed(this, result, bytes, version);
  }

  private fail(error: unknown): void {
    if (this.ended) return;
    this.end();
    const { call } = this.caller;
    const unseen = [...this.loads.keys()].filter((load) => load.fail(error)).map(({ key }) => key);
    if (unseen.length === 0) return;
    call.engine.logger.error(`bigcache: the refresh of ${describeKeys(namesOf(call, unseen))} failed`, error);
  }

  private end(): void {
    this.ended = true;
    clearTimeout(this.timer);
  }

  private abort(reason: unknown): void {
    const { controller } = this;
    this.caller.context.runInAsyncScope(controller.abort, controller, reason);
    this.cancel?.(controller.signal.reason);
  }
}
