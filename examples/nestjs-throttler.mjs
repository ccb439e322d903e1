// A storage for @nestjs/throttler whose counts are shared by all processes of the machine. Copy the class, and give it
// to the module: ThrottlerModule.forRoot({ throttlers: [{ ttl: 60_000, limit: 2 }], storage })
import { BigCache } from 'bigcache';

export class BigCacheThrottlerStorage {
  #cache;

  constructor(cache) {
    this.#cache = cache;
  }

  /** A client's window starts with its first request. The throttler gives milliseconds, and wants seconds back. */
  async increment(client, ttl, limit, blockDuration, throttlerName) {
    const key = `throttler:${throttlerName}:${client}`;
    // To the cache a lifetime of 0 has no end, which would block a client for good.
    const totalHits = this.#cache.increment(key, 1, { ttl: Math.max(1, ttl) });
    // The first request over the limit turns the window into the block, after which the count starts anew.
    if (totalHits === limit + 1 && blockDuration > 0) this.#cache.expire(key, blockDuration);
    const seconds = Math.ceil((this.#cache.ttl(key) ?? 0) / 1000);
    const isBlocked = totalHits > limit;
    return { totalHits, timeToExpire: seconds, isBlocked, timeToBlockExpire: isBlocked ? seconds : 0 };
  }
}

const cache = BigCache.open('nest-limits', { hardMaxCacheSize: 8, reconfigure: true });
export const storage = new BigCacheThrottlerStorage(cache);

// The rest tries it out, with the calls that the throttler's guard makes.
const request = () => storage.increment('ada', 60_000, 2, 600_000, 'default');
console.log((await request()).timeToExpire); // 60
console.log((await request()).isBlocked); // false
console.log((await request()).timeToBlockExpire); // 600

BigCache.unlink('nest-limits');
