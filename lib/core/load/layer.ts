/** What groups and the Redis tier both need to load through a cache, under keys of their own. */
import { tracingChannel } from 'node:diagnostics_channel';
import { checkValue, type Value } from '../arguments.js';
import type { Log } from '../log.js';
import type { LoadContext, Loader } from './request.js';

const WARNING_PAUSE_MS = 60_000;

const tracing = tracingChannel('bigcache:load');

/** Calls a user's loader from within one of the library's own, and checks its result. */
export async function callLoader(loader: Loader, key: string, context: LoadContext): Promise<Value | undefined> {
  const value = await loader(key, context);
  if (value !== undefined) checkValue(value, "a loader's result");
  return value;
}

/** Runs a loader that the cache does not call itself, and traces it. The trace ends when `signal` fires. */
export async function traceLoad<T>(key: string, signal: AbortSignal, load: () => T | PromiseLike<T>): Promise<T> {
  if (!tracing.hasSubscribers) return load();
  const run = (): Promise<T> =>
    new Promise((resolve, reject) => {
      signal.addEventListener('abort', () => reject(signal.reason));
      Promise.resolve(load()).then(resolve, reject);
    });
  return tracing.tracePromise(run, { key });
}

/** The keys that this thread is fetching from elsewhere. A key may have several fetches at once. */
export class RunningFetches {
  readonly #counts = new Map<string, number>();

  has(key: string): boolean {
    return this.#counts.has(key);
  }

  async run<T>(key: string, fetch: () => Promise<T>): Promise<T> {
    this.#counts.set(key, (this.#counts.get(key) ?? 0) + 1);
    try {
      return await fetch();
    } finally {
      const others = this.#counts.get(key)! - 1;
      if (others > 0) this.#counts.set(key, others);
      else this.#counts.delete(key);
    }
  }
}

/** A function that warns at most once a minute, for a failure that each load would otherwise report. */
export function throttledWarning(logger: Log): (message: string) => void {
  let quietUntil = 0;
  return (message) => {
    const now = performance.now();
    if (now < quietUntil) return;
    quietUntil = now + WARNING_PAUSE_MS;
    logger.warn(`bigcache: ${message}`);
  };
}
