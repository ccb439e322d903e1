import { setTimeout as sleep } from 'node:timers/promises';
import type { LoadContext, Loader, LoadOptions } from '../index.js';
import {
  callLoader,
  checkObject,
  hasCode,
  monotonicNow,
  optionsForLoader,
  throttledWarning,
  toBuffer,
  traceLoad,
  wrongType,
} from '../internal.js';
import type { Backend } from './backend.js';
import type { LoadResult } from './copies.js';
import { ignore, isUnwritable, tierClosedError } from './errors.js';
import { Lease, type LoadedEntry, markOverdue } from './lease.js';
import { checkSetOptions } from './options.js';

/** A process that waits for another's load looks for the value after this long, then ever less often. */
const FIRST_POLL_MS = 2;
const LAST_POLL_MS = 50;

/** A result that is too old for every caller, so that all of them ask again. */
const START_OVER: LoadResult = { value: undefined, asOf: -Infinity };

/** A call of `getOrLoad`, with its options checked. */
interface Request {
  readonly key: string;
  readonly loader: Loader;
  readonly options: LoadOptions;
  /** Fires when this attempt is no longer needed. */
  readonly controller: AbortController;
}

/** Runs one loader in the fleet for a key. The callers of one cache share an attempt, which takes a lease in Redis. */
export class Loads {
  readonly #backend: Backend;
  /** The leases held here, under the Latin-1 text of each name that Redis watches for them. */
  readonly #watchers = new Map<string, Set<Lease>>();
  /** The keys whose loads are being marked as overdue. */
  readonly #marking = new Set<string>();
  /** By key, the checks under way of whether a lease still holds. */
  readonly #checks = new Map<string, Promise<void>>();
  readonly #warn: (message: string) => void;

  constructor(backend: Backend) {
    this.#backend = backend;
    this.#warn = throttledWarning(backend.access.logger);
    backend.router.onInvalidate = (name) => this.#invalidate(name);
  }

  /** What follows a miss in `getOrLoad`. */
  async load(key: string, loader: Loader, options: LoadOptions): Promise<Buffer | undefined> {
    const { copies, settings } = this.#backend;
    const calledAt = monotonicNow();
    const attempt = (signal: AbortSignal): Promise<LoadResult> => {
      const controller = new AbortController();
      signal.addEventListener('abort', () => controller.abort(signal.reason));
      return this.#attempt({ key, loader, options, controller });
    };
    try {
      // The load under way may have been overtaken, and then this call must not join it.
      if (this.#checks.has(key)) await this.#checks.get(key);
      for (;;) {
        const { value, asOf } = await copies.share(key, options, attempt);
        // The load that this call joined may have sat in a blocked thread and missed a change. Then it asks again.
        if (asOf > calledAt - settings.maxStaleness) return value;
      }
    } catch (error) {
      if (options.signal?.aborted || hasCode(error, 'ERR_LOAD_TIMEOUT')) this.#markOverdue(key, calledAt);
      throw error;
    }
  }

  /** Gives up the leases held here. Their loads run on for their callers, and store nothing. */
  async close(): Promise<void> {
    await Promise.all([...this.#allLeases()].map((lease) => lease.leave()));
  }

  #invalidate(name: Buffer | null): void {
    for (const lease of name === null ? this.#allLeases() : (this.#watchers.get(name.toString('latin1')) ?? [])) {
      if (!name?.equals(lease.names.lease)) {
        lease.lose();
        continue;
      }
      const checking = lease.check().then(() => {
        if (this.#checks.get(lease.key) === checking) this.#checks.delete(lease.key);
      });
      this.#checks.set(lease.key, checking);
    }
  }

  /** If this fails, the next caller who gives up tries again. */
  #markOverdue(key: string, calledAt: number): void {
    if (this.#marking.has(key)) return;
    this.#marking.add(key);
    void markOverdue(this.#backend, key, monotonicNow() - calledAt)
      .catch(ignore)
      .then(() => this.#marking.delete(key));
  }

  async #attempt(request: Request): Promise<LoadResult> {
    const { key, options, controller } = request;
    const { copies, entries, freshness } = this.#backend;
    let startOver: (result: LoadResult) => void;
    const answeredElsewhere = new Promise<LoadResult>((resolve) => {
      startOver = resolve;
    });
    const lease = new Lease(this.#backend, key, options.tags ?? [], (wasShared) => {
      copies.forgetSoon(key);
      // If the load was overdue, this loader may be the one that hangs, and its callers must not wait for it.
      void wasShared.then((yes) => yes && startOver(START_OVER));
    });
    for (let pause = FIRST_POLL_MS; ; pause = Math.min(pause * 2, LAST_POLL_MS)) {
      try {
        if (!options.forceRefresh) {
          const asOf = freshness.horizon();
          const [value, isAbsent] = await Promise.all([this.#backend.fetch(key), entries.isAbsent(key)]);
          if (value !== undefined || isAbsent) return { value, asOf };
        }
        if (await lease.acquire()) break;
      } catch (error) {
        return this.#loadWithoutRedis(request, error);
      }
      await sleep(pause, undefined, { signal: controller.signal });
    }
    const result = await Promise.race([this.#loadUnder(lease, request), answeredElsewhere]);
    if (result === START_OVER) controller.abort();
    return result;
  }

  async #loadUnder(lease: Lease, request: Request): Promise<LoadResult> {
    const { key, options, controller } = request;
    const stopWatching = this.#watch(lease);
    // A loader that ignores its signal must not keep the fleet waiting.
    const leave = (): void => void lease.leave().then(stopWatching);
    controller.signal.addEventListener('abort', leave);
    try {
      let isAbsent: boolean;
      try {
        if (this.#backend.isClosed) throw tierClosedError();
        [, isAbsent] = await Promise.all([lease.hold(), this.#backend.entries.isAbsent(key)]);
      } catch (error) {
        leave();
        return await this.#loadWithoutRedis(request, error);
      }
      // Another load may have ended between the miss and the lease.
      const isAnswered = !options.forceRefresh && (lease.oldValue !== undefined || isAbsent);
      if (isAnswered) return { value: lease.oldValue, asOf: lease.heldAt };
      if (this.#backend.isClosed) throw tierClosedError();
      const outcome = await this.#runLoader(request, lease.oldValue);
      // The callers have their value whether or not Redis can take it now.
      await lease.store(outcome).catch((error) => this.#backend.isClosed || this.#tolerate(error));
      if (options.forceRefresh) this.#backend.copies.forget(key);
      return { value: outcome.value, asOf: lease.heldAt };
    } finally {
      stopWatching();
      await (controller.signal.aborted ? lease.leave() : lease.release());
    }
  }

  /** With Redis out of reach there is nothing to lag behind, so the result is good for every caller so far. */
  async #loadWithoutRedis(request: Request, error: unknown): Promise<LoadResult> {
    this.#tolerate(error);
    return { value: (await this.#runLoader(request, undefined)).value, asOf: monotonicNow() };
  }

  /** Throws the error, unless it says that Redis takes no writes for now. The listener reports an outage. */
  #tolerate(error: unknown): void {
    if (!isUnwritable(error)) throw error;
    if (hasCode(error, 'ERR_REDIS')) this.#warn(`loaded values are not stored: ${(error as Error).message}`);
  }

  async #runLoader({ key, loader, options, controller }: Request, old: Buffer | undefined): Promise<LoadedEntry> {
    const { signal } = controller;
    signal.throwIfAborted();
    const context: LoadContext = { signal, stale: old && Buffer.from(old), options: optionsForLoader(options) };
    const result = await traceLoad(key, context, () => callLoader(loader, key, context));
    checkObject('options', context.options);
    const { store = true, ...left } = context.options;
    if (typeof store !== 'boolean') throw wrongType('store', 'a boolean', store);
    const { ttl, tags } = checkSetOptions(this.#backend.access, left, this.#backend.settings);
    const value = result === undefined ? undefined : toBuffer(result);
    return { value, ttl: !store ? 0 : value ? ttl : (options.negativeTtl ?? 0), tags };
  }

  /** Has Redis's messages about the key and its lease go to `lease`, until the returned function is called. */
  #watch(lease: Lease): () => void {
    const watchers = this.#watchers;
    const names = [lease.names.value, lease.names.lease].map((name) => name.toString('latin1'));
    for (const name of names) watchers.set(name, (watchers.get(name) ?? new Set()).add(lease));
    return () => {
      for (const name of names) {
        const leases = watchers.get(name);
        if (leases?.delete(lease) && leases.size === 0) watchers.delete(name);
      }
    };
  }

  #allLeases(): Set<Lease> {
    return new Set([...this.#watchers.values()].flatMap((leases) => [...leases]));
  }
}
