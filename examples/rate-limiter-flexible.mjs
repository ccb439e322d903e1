// A limiter for rate-limiter-flexible whose points are shared by all processes of the machine. Copy the class.
import { BigCache } from 'bigcache';
import { RateLimiterRes } from 'rate-limiter-flexible';
import RateLimiterStoreAbstract from 'rate-limiter-flexible/lib/RateLimiterStoreAbstract.js';

export class RateLimiterBigCache extends RateLimiterStoreAbstract {
  /** Takes the library's usual options, with a cache as `storeClient`. */
  constructor(options) {
    super(options);
    this.client = options.storeClient;
  }

  /** Adds points, or with `replaces` sets them. To both libraries, a duration of 0 has no end. */
  async _upsert(key, points, ttl, replaces) {
    if (!replaces) return this.#record(key, this.client.increment(key, points, { ttl }));
    if (!this.client.set(key, String(points), { ttl })) throw new Error('the cache refused the counter');
    return this.#record(key, points);
  }

  async _get(key) {
    const points = this.client.getString(key);
    return points === undefined ? null : this.#record(key, Number(points));
  }

  async _delete(key) {
    return this.client.delete(key);
  }

  _getRateLimiterRes(_key, added, { points, ttl }) {
    return new RateLimiterRes(Math.max(0, this.points - points), ttl === Infinity ? -1 : ttl, points, points === added);
  }

  #record(key, points) {
    return { points, ttl: this.client.ttl(key) ?? 0 };
  }
}

// The rest tries it out.
const cache = BigCache.open('flexible-limits', { hardMaxCacheSize: 8, reconfigure: true });
const limiter = new RateLimiterBigCache({ storeClient: cache, points: 3, duration: 1, blockDuration: 600 });

console.log((await limiter.consume('ada', 2)).remainingPoints); // 1
const refusal = await limiter.consume('ada', 2).catch((result) => result);
console.log(refusal.msBeforeNext); // 600000
console.log((await limiter.get('ada')).msBeforeNext > 1000); // true
await limiter.delete('ada');
console.log(await limiter.get('ada')); // null

BigCache.unlink('flexible-limits');
