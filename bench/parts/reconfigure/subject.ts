import { BigCache, type OpenConfig } from 'bigcache';
import { keyOf } from '../../harness/keys.js';
import { fillRange, VALUE_BYTES } from '../../stores/workload.js';

/** The calls between two looks at the clock. */
const CALLS_PER_LOOK = 16;
const STEADY_MS = 1500;
const DONE = 'the change is done';

let cache: BigCache;

export function open(name: string, config: OpenConfig, entries: number): void {
  cache = BigCache.open(name, config);
  fillRange(cache, 0, entries);
  cache.delete(DONE);
}

/** Returns the seconds that it took. */
export async function change(hardMaxCacheSize: number): Promise<number> {
  const start = performance.now();
  await cache.reconfigure({ hardMaxCacheSize });
  cache.set(DONE, '');
  return (performance.now() - start) / 1000;
}

/** Makes nine reads to each write of random keys, and never yields: for a moment, or `untilChanged`. */
export function call(entries: number, untilChanged: boolean): { perSecond: number; longestMs: number } {
  const value = Buffer.alloc(VALUE_BYTES);
  const start = performance.now();
  let [calls, longestMs, now] = [0, 0, start];
  while (untilChanged ? !cache.delete(DONE) : now - start < STEADY_MS) {
    for (let looks = 0; looks < 64; looks++) {
      for (const end = calls + CALLS_PER_LOOK; calls < end; calls++) {
        const key = keyOf(Math.floor(Math.random() * entries));
        if (calls % 10 === 0) cache.set(key, value);
        else cache.get(key);
      }
      const before = now;
      now = performance.now();
      longestMs = Math.max(longestMs, now - before);
    }
  }
  return { perSecond: (1000 * calls) / (now - start), longestMs };
}
