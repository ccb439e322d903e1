import type { BigCache } from '../../index.js';
import { answer, type Callback } from '../callback.js';
import * as limiter from '../limiter.js';
import { type AdapterOptions, checkedPrefix, Namespace } from '../namespace.js';

/** What @fastify/rate-limit tells a store of its limiter. The plugin's own types leave these out. */
interface Settings {
  max?: unknown;
  timeWindow?: unknown;
  continueExceeding?: boolean;
  exponentialBackoff?: boolean;
  routeInfo?: { method?: string | string[]; url?: string; constraints?: object };
}

/** A client's requests in its current window, and the milliseconds that this window has left. */
interface Usage {
  current: number;
  ttl: number;
}

interface RateLimitStore {
  /** Counts a request. */
  incr(client: string, callback: Callback<Usage>, timeWindow: number, max: number): void;
  /** Gives the usage, and counts nothing. */
  read(client: string, callback: Callback<Usage>, timeWindow: number): void;
  /** Takes a request back. */
  decr(client: string, callback: Callback<Usage>, timeWindow: number): void;
  /** The store of a limiter that has options of its own, and counts by itself. */
  child(settings: object): RateLimitStore;
}

/**
 * Gives the class for the `store` option of @fastify/rate-limit. Its counts are exact over all threads and processes
 * that share the cache. The cache stays the caller's: the store never closes it.
 */
export function createRateLimitStore(
  cache: BigCache,
  options: AdapterOptions = {},
): new (
  settings?: object,
) => RateLimitStore {
  const keys = new Namespace(checkedPrefix(cache, options), 'fastify-rate-limit');

  return class Store implements RateLimitStore {
    readonly #settings: Settings;
    readonly #scope: string;

    constructor(settings: Settings = {}) {
      this.#settings = settings;
      this.#scope = JSON.stringify(scopeOf(settings));
    }

    incr(client: string, callback: Callback<Usage>, timeWindow: number, max: number): void {
      this.#answer(client, callback, timeWindow, (key, window) => {
        const current = limiter.count(cache, key, window);
        const { continueExceeding, exponentialBackoff } = this.#settings;
        const isPunished = current > max && (continueExceeding || exponentialBackoff);
        if (!isPunished) return { current, ttl: limiter.timeLeft(cache, key, window) };
        const factor = continueExceeding ? 1 : 2 ** (current - max - 1);
        return { current, ttl: limiter.restart(cache, key, Math.min(window * factor, Number.MAX_SAFE_INTEGER)) };
      });
    }

    read(client: string, callback: Callback<Usage>, timeWindow: number): void {
      this.#answer(client, callback, timeWindow, (key, window) =>
        this.#usage(key, window, limiter.read(cache, key) ?? 0),
      );
    }

    decr(client: string, callback: Callback<Usage>, timeWindow: number): void {
      this.#answer(client, callback, timeWindow, (key, window) =>
        this.#usage(key, window, limiter.refund(cache, key, window)),
      );
    }

    child(settings: Settings): Store {
      return new Store(settings);
    }

    #usage(key: string, window: number, current: number): Usage {
      // A backoff makes windows longer than `timeWindow` on purpose.
      return { current, ttl: limiter.timeLeft(cache, key, this.#settings.exponentialBackoff ? Infinity : window) };
    }

    #answer(
      client: string,
      callback: Callback<Usage>,
      window: number,
      work: (key: string, window: number) => Usage,
    ): void {
      answer(callback, () => work(keys.key(`${this.#scope}${client}`), limiter.checkWindow('timeWindow', window)));
    }
  };
}

/** What tells a limiter from the app's others, and is the same in each process. */
function scopeOf({ routeInfo, max, timeWindow }: Settings): unknown[] {
  if (routeInfo === undefined) return [];
  const { method, url, constraints = {} } = routeInfo;
  // A limiter from `fastify.rateLimit(options)` or `createRateLimit(options)` has no route, only its settings.
  if (url === undefined) return [String(max), String(timeWindow)];
  return [method, url, ...Object.entries(constraints).map(String)];
}
