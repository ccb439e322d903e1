/**
 * The counters of the rate limiters for Express and Fastify. A counter is one entry, whose deadline is the end of the
 * client's window. A failure of the cache, such as a refused write, is thrown, so that it cannot pass for a low count.
 */
import { type BigCache, BigCacheError } from '../index.js';
import { describe } from '../internal.js';

/** Counts a request, and gives the count. The first one makes the counter and its deadline in one step. */
export function count(cache: BigCache, key: string, window: number): number {
  // The counter can be below 0 for an instant; see `refund`.
  return Math.max(1, cache.increment(key, 1, { ttl: window }));
}

/** The count, or `undefined` if the client has no window. */
export function read(cache: BigCache, key: string): number | undefined {
  const count = cache.getString(key);
  return count === undefined ? undefined : Math.max(0, Number(count));
}

/** Takes a request back, and gives the count. It uses `increment`, the one write that keeps the exact deadline. */
export function refund(cache: BigCache, key: string, window: number): number {
  if (!read(cache, key)) return 0;
  const count = cache.increment(key, -1, { ttl: window });
  if (count >= 0) return count;
  // Since the read, the window has ended or another refund has taken the last request. The count must not stay below 0.
  cache.increment(key, 1, { ttl: window });
  return 0;
}

/** The time left in the client's window. A longer window than `longest`, as from before a deploy, is cut to that. */
export function timeLeft(cache: BigCache, key: string, longest: number): number {
  const ttl = cache.ttl(key) ?? 0;
  return ttl > longest ? restart(cache, key, longest) : ttl;
}

/** Makes the client's window end `window` milliseconds from now, and keeps its count. */
export function restart(cache: BigCache, key: string, window: number): number {
  cache.expire(key, window);
  return window;
}

/** Gives a window as a number. It may come as text, straight from an environment variable. */
export function checkWindow(name: string, given: unknown): number {
  const window = typeof given === 'string' ? Number(given) : given;
  // To the cache a lifetime of 0 has no end, which would lock a client out for good.
  if (typeof window === 'number' && window > 0 && window < Infinity) return window;
  throw new BigCacheError('ERR_CONFIG', `${name} must be a number of milliseconds above 0, not ${describe(given)}`);
}
