import type { BigCache } from '../../index.js';
import * as limiter from '../limiter.js';
import { type AdapterOptions, checkedPrefix, Namespace } from '../namespace.js';

/** The window of express-rate-limit when it is given none. */
const DEFAULT_WINDOW = 60_000;
const CLOCK_TRIES = 4;

/** A client's requests in its current window, and when that window ends. */
interface Usage {
  totalHits: number;
  resetTime: Date;
}

/**
 * A store for express-rate-limit whose counts are exact over all threads and processes that share the cache.
 * A client's window starts with its first request. Give each limiter a store, and each store a `prefix` of its own.
 */
export class RateLimitStore {
  /** Read by express-rate-limit, which warns if one request is counted twice under the same prefix. */
  readonly prefix: string;

  readonly #cache: BigCache;
  readonly #keys: Namespace;
  #windowMs: unknown = DEFAULT_WINDOW;

  /** The cache stays the caller's: the store never closes it. */
  constructor(cache: BigCache, options: AdapterOptions = {}) {
    this.prefix = checkedPrefix(cache, options);
    this.#cache = cache;
    this.#keys = new Namespace(this.prefix, 'rate-limit');
  }

  /** Called by express-rate-limit with its options. */
  init({ windowMs }: { windowMs: number }): void {
    // express-rate-limit only logs an error from here. So a bad window is kept, and fails each request as well.
    this.#windowMs = windowMs;
    this.#window();
  }

  /** Counts a request. */
  async increment(client: string): Promise<Usage> {
    const key = this.#key(client);
    return this.#usage(key, limiter.count(this.#cache, key, this.#window()));
  }

  /** The client's usage, or `undefined` if it has no window. */
  async get(client: string): Promise<Usage | undefined> {
    const key = this.#key(client);
    const count = limiter.read(this.#cache, key);
    return count === undefined ? undefined : this.#usage(key, count);
  }

  /** Takes a request back. The window ends when it would have. */
  async decrement(client: string): Promise<void> {
    limiter.refund(this.#cache, this.#key(client), this.#window());
  }

  /** Forgets one client. */
  async resetKey(client: string): Promise<void> {
    this.#cache.delete(this.#key(client));
  }

  /** Forgets all clients of this prefix. It walks all the cache's keys. */
  resetAll(): Promise<void> {
    return this.#keys.forEach(this.#cache, (key) => this.#cache.delete(key));
  }

  #window(): number {
    return limiter.checkWindow('windowMs', this.#windowMs);
  }

  #key(client: string): string {
    // A keyGenerator may well return a user's numeric id, and the default store accepts that.
    return this.#keys.key(String(client));
  }

  #usage(key: string, totalHits: number): Usage {
    // If the clock ticks between our reading of it and the cache's, the end would seem to move. Then we ask again.
    for (let tries = 1; ; tries++) {
      const now = Date.now();
      const end = now + limiter.timeLeft(this.#cache, key, this.#window());
      if (Date.now() === now || tries === CLOCK_TRIES) return { totalHits, resetTime: new Date(end) };
    }
  }
}
