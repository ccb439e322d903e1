import { BigCache, DefaultConfig } from 'bigcache';
import { keyOf } from '../../harness/keys.js';
import { fillRange, TTL_MS } from '../../stores/workload.js';

const WARM_UP_CALLS = 200;

const cache = BigCache.create(DefaultConfig(TTL_MS));

function timeInvalidation(tag: string): number {
  const start = performance.now();
  cache.invalidateTags([tag]);
  return (performance.now() - start) * 1000;
}

/**
 * The microseconds to invalidate a tag on `entries` entries, and a tag on one. A tag has its entries only once, so each
 * sample needs a fill of its own.
 */
export function invalidate(entries: number, manyFirst: boolean): { many: number; one: number } {
  cache.reset();
  const options = { tags: ['many'] };
  fillRange({ set: (key, value) => cache.set(key, value, options) }, 0, entries);
  cache.set('single', 'value', { tags: ['one'] });
  // The fill has pushed this code out of the processor's cache, which the first call would pay for.
  for (let n = 0; n < WARM_UP_CALLS; n++) timeInvalidation(`unused:${n}`);
  const times = { many: 0, one: 0 };
  for (const tag of manyFirst ? (['many', 'one'] as const) : (['one', 'many'] as const)) {
    times[tag] = timeInvalidation(tag);
  }
  if (cache.has(keyOf(0)) || cache.has(keyOf(entries - 1)) || cache.has('single')) {
    throw new Error('An entry outlived the invalidation of its tag');
  }
  return times;
}
