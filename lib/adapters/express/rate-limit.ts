import { type BigCache, BigCacheError } from '../../index.js';
import { type AdapterOptions, checkedPrefix, Namespace } from '../namespace.js';

/** The window of express-rate-limit when it is given none. */
const DEFAULT_WINDOW = 60_000;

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
  readonly #counters: Namespace;
  #window = { ttl: DEFAULT_WINDOW };

  /** The cache stays the caller's: the store never closes it. */
  constructor(cache: BigCache, options: AdapterOptions = {}) {
    this.prefix = checkedPrefix(cache, options);
    this.#cache = cache;
    this.#counters = new Namespace(this.prefix, 'rate-limit');
  }

  /** Called by express-rate-limit with its options. */
  init({ windowMs }: { windowMs: number }): void {
    // To the cache a lifetime of 0 has no end, which would lock a client out for good.
    if (!(Number.isFinite(windowMs) && windowMs > 0)) {
      throw new BigCacheError('ERR_CONFIG', `windowMs must be a number above 0, not ${windowMs}`);
    }
    this.#window = { ttl: windowMs };
  }

  /** Counts a request. The counter and its deadline are made in one step, so a crash cannot part them. */
  async increment(client: string): Promise<Usage> {
    const key = this.#key(client);
    return this.#usage(key, this.#cache.increment(key, 1, this.#window));
  }

  /** The client's usage, or `undefined` if it has no window. */
  async get(client: string): Promise<Usage | undefined> {
    const key = this.#key(client);
    const count = this.#cache.getString(key);
    return count === undefined ? undefined : this.#usage(key, Number(count));
  }

  /** Takes a request back. Adding -1 would not do: once the window has ended, it would start the next one below 0. */
  async decrement(client: string): Promise<void> {
    const key = this.#key(client);
    for (;;) {
      const count = this.#cache.getString(key);
      const ttl = this.#cache.ttl(key);
      if (count === undefined || count === '0' || !ttl) return;
      if (this.#cache.compareAndSet(key, count, String(Number(count) - 1), { ttl })) return;
    }
  }

  /** Forgets one client. */
  async resetKey(client: string): Promise<void> {
    this.#cache.delete(this.#key(client));
  }

  /** Forgets all clients of this prefix. It walks all the cache's keys. */
  resetAll(): Promise<void> {
    return this.#counters.forEach(this.#cache, (key) => this.#cache.delete(key));
  }

  #key(client: string): string {
    // A keyGenerator may well return a user's numeric id, and the default store accepts that.
    return this.#counters.key(String(client));
  }

  #usage(key: string, totalHits: number): Usage {
    return { totalHits, resetTime: new Date(Date.now() + (this.#cache.ttl(key) ?? 0)) };
  }
}
