import { setImmediate } from 'node:timers/promises';
import { getHeapStatistics } from 'node:v8';
import { BigCache, DefaultConfig } from 'bigcache';
import { KEY_LENGTH, keyOf } from '../../harness/keys.js';
import { collectGarbage, median } from '../../harness/measure.js';
import { fillRange, MIB, sourceValue, TTL_MS, VALUE_BYTES } from '../../stores/workload.js';

const SWEEP_PATIENCE_MS = 120_000;

/** What Node holds by itself: the resident bytes after the same kind of work on a cache too small to count. */
function nodesOwnMemory(): number {
  const cache = BigCache.create({ ...DefaultConfig(TTL_MS), hardMaxCacheSize: 1 });
  fillRange(cache, 0, 500_000);
  cache.close();
  return process.memoryUsage.rss();
}

/** Fills a cache that has neither cap nor hints, timing each call, and then lets the sweep empty it. */
export async function growAndExpire(entries: number) {
  const before = nodesOwnMemory();
  let skipped = 0;
  const cache = BigCache.create({ ...DefaultConfig(TTL_MS), clock: () => Date.now() + skipped });
  let longestSet = 0;
  const timed = {
    set(key: string, value: Buffer): void {
      const start = performance.now();
      cache.set(key, value);
      longestSet = Math.max(longestSet, performance.now() - start);
    },
  };
  fillRange(timed, 0, entries);
  const [resident, capacity] = [process.memoryUsage.rss() - before, cache.capacity()];

  // A slice of the sweep shows as a gap between two turns of the event loop.
  skipped = TTL_MS;
  const start = performance.now();
  let longestSlice = 0;
  while (cache.len() > 0) {
    const turn = performance.now();
    if (turn - start > SWEEP_PATIENCE_MS) throw new Error(`The sweep left ${cache.len()} expired entries`);
    await setImmediate();
    longestSlice = Math.max(longestSlice, performance.now() - turn);
  }
  return { resident, capacity, longestSet, longestSlice, sweepTime: performance.now() - start };
}

/** Writes twice what a capped cache holds; gives the peak of resident memory and the entries that stay. */
export function overfill(capMiB: number): { resident: number; entries: number } {
  const before = nodesOwnMemory();
  const cache = BigCache.create({ ...DefaultConfig(TTL_MS), hardMaxCacheSize: capMiB });
  fillRange(cache, 0, (2 * capMiB * MIB) / (KEY_LENGTH + VALUE_BYTES));
  return { resident: process.resourceUsage().maxRSS * 1024 - before, entries: cache.len() };
}

/** The bytes of heap that one call allocates, once it is compiled. The keys are made beforehand. */
export function allocation(call: 'set' | 'get' | 'getInto' | 'getString'): number {
  const cache = BigCache.create(DefaultConfig(TTL_MS));
  const keys = Array.from({ length: 50_000 }, (_, id) => keyOf(id));
  const value = sourceValue(VALUE_BYTES);
  fillRange(cache, 0, keys.length);
  const run = {
    set: (key: string) => cache.set(key, value),
    get: (key: string) => cache.get(key),
    getInto: (key: string) => cache.getInto(key, value),
    getString: (key: string) => cache.getString(key),
  }[call];
  const samples = Array.from({ length: 15 }, () => {
    collectGarbage();
    const before = getHeapStatistics().used_heap_size;
    keys.forEach(run);
    return (getHeapStatistics().used_heap_size - before) / keys.length;
  });
  cache.close();
  return median(samples);
}
