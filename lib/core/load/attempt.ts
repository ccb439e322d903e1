import { ownCopy, toBuffer } from '../arguments.js';
import { withoutWaiting, withWaiting } from '../shard/waiting.js';
import { checkTags } from '../tags/tag-list.js';
import type { Caller } from './caller.js';
import type { Flight } from './flight.js';
import type { Result } from './lease.js';
import type { KeyResult } from './loader.js';
import { checkLoaderOptions, type LoadContext, Loaded, type LoadOptions, optionsForLoader } from './request.js';
import { describeKeys, onTimeout } from './timeout.js';

const NO_SUCH_THING = new Loaded(undefined);

/** How a loader's value is stored. `given` are the options of its caller, and `left` those that the loader left. */
function resultOf(loaded: Loaded, given: LoadOptions, left: LoadContext['options']): Result {
  const { deadline, account, transient, store, ttl = left.ttl } = loaded.options;
  const value = loaded.value === undefined ? undefined : toBuffer(loaded.value);
  const tags = loaded.options.tags === undefined ? left.tags : checkTags(loaded.options.tags);
  const isKept = store !== false && left.store !== false && (value !== undefined || Boolean(given.negativeTtl));
  // The tags of a result that is not kept still decide which callers may have it.
  if (!isKept) return { value, isKept, options: { tags } };
  if (value === undefined) {
    return { value, isKept, options: { absent: true, ttl: given.negativeTtl, cost: 0, tags, account, transient } };
  }
  // A period that the loader chose binds later calls. One that only came from the caller just keeps the entry.
  const chosen = (period: 'staleWhileRevalidate' | 'staleIfError'): number | undefined =>
    left[period] === given[period] ? undefined : (left[period] ?? 0);
  const staleWhileRevalidate = chosen('staleWhileRevalidate');
  const staleIfError = chosen('staleIfError');
  const grace = Math.max(left.staleWhileRevalidate ?? 0, left.staleIfError ?? 0);
  const options = {
    ttl,
    cost: left.cost,
    tags,
    staleWhileRevalidate,
    staleIfError,
    grace,
    deadline,
    account,
    transient,
  };
  return { value, isKept, options };
}

/** Node makes a controller's signal on first use. That takes microseconds and many loaders never ask, hence a getter. */
class Context implements LoadContext<Map<string, Buffer>> {
  /** An own property, so that `{ ...context }` has it. All share one getter, since one for each load is costly garbage. */
  static readonly #SIGNAL: PropertyDescriptor = {
    enumerable: true,
    configurable: true,
    get(this: Context) {
      return this.#controller.signal;
    },
  };

  declare readonly signal: AbortSignal;
  readonly stale = new Map<string, Buffer>();
  options: LoadContext['options'];
  readonly #controller: AbortController;

  constructor(controller: AbortController, options: LoadOptions) {
    this.#controller = controller;
    this.options = optionsForLoader(options);
    Object.defineProperty(this, 'signal', Context.#SIGNAL);
  }
}

/** One call of a loader, for the keys of one or more flights. */
export class Attempt {
  /** The flights that wait for a result, each with the tag version when the attempt began. */
  readonly #pending = new Map<Flight, number>();
  /**
   * The flights whose keys have failed, with their errors. They are told last: a failure rejects the batch's caller,
   * and the loads of its other keys would be given up with nobody waiting for them.
   */
  readonly #failed = new Map<Flight, unknown>();
  readonly #controller = new AbortController();
  readonly #context: Context;
  #timer: NodeJS.Timeout | undefined = undefined;
  #hasStarted = false;

  constructor(readonly caller: Caller) {
    this.#context = new Context(this.#controller, caller.call.options);
  }

  add(flight: Flight, tagVersion: number, stale: Buffer | undefined): void {
    this.#pending.set(flight, tagVersion);
    flight.attempts.push(this);
    if (stale !== undefined) this.#context.stale.set(flight.key, ownCopy(stale));
  }

  /** Calls the loader for the keys that were added. This must run in the caller's async context. */
  async start(): Promise<void> {
    const flights = [...this.#pending.keys()];
    if (flights.length === 0) return;
    this.#hasStarted = true;
    const { call, load } = this.caller;
    const keys = flights.map(({ key }) => key);
    const fail = (error: unknown): void => this.#fail(error);
    this.#timer = onTimeout(call, keys, (error) => {
      withoutWaiting(() => fail(error));
      this.#abort(error);
    });
    const optionsLeft = (): LoadContext['options'] => checkLoaderOptions(call.engine, this.#context.options);
    try {
      const results = await load(keys, this.#context);
      const left = optionsLeft();
      for (const flight of flights) {
        const result = results.get(flight.key) ?? NO_SUCH_THING;
        if (result instanceof Promise) result.then((late) => this.#settle(flight, late, optionsLeft())).catch(fail);
        else this.#settle(flight, result, left);
      }
    } catch (error) {
      // Even a loader that throws at once fails only after this call has returned, so that others can share its load.
      await undefined;
      fail(error);
    }
  }

  /** A flight no longer needs this attempt. When none does, the loader's signal fires with `reason`. */
  drop(flight: Flight, reason: unknown): void {
    if (!this.#pending.delete(flight) || this.#pending.size > 0 || !this.#hasStarted) return;
    this.#end();
    this.#abort(reason);
  }

  #settle(flight: Flight, given: KeyResult, left: LoadContext['options']): void {
    const tagVersion = this.#pending.get(flight);
    if (tagVersion === undefined) return;
    if (given instanceof Loaded) {
      const result = resultOf(given, this.caller.call.options, left);
      this.#pending.delete(flight);
      flight.succeed(this.caller.call, result, tagVersion);
    } else {
      this.#pending.delete(flight);
      this.#failed.set(flight, given.error);
    }
    if (this.#pending.size === 0) this.#end();
  }

  /** Fails all keys that have no result yet. */
  #fail(error: unknown): void {
    for (const flight of this.#pending.keys()) this.#failed.set(flight, error);
    this.#pending.clear();
    this.#end();
  }

  /** Tells the flights that have failed. An error that no caller gets goes to the logger. */
  #end(): void {
    clearTimeout(this.#timer);
    if (this.#failed.size === 0) return;
    const failed = [...this.#failed];
    this.#failed.clear();
    const unseen = failed.filter(([flight, error]) => flight.fail(error));
    if (unseen.length === 0) return;
    const { call } = this.caller;
    const keys = unseen.map(([{ key }]) => key);
    call.engine.logger.error(`bigcache: the refresh of ${describeKeys(call, keys)} failed`, unseen[0]![1]);
  }

  #abort(reason: unknown): void {
    withWaiting(() => this.caller.context.runInAsyncScope(() => this.#controller.abort(reason)));
  }
}
