import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { BigCache, DefaultConfig } from 'bigcache';
import { fillRange, TTL_MS } from '../../stores/workload.js';
import type { Setup, Turn } from './worker.js';

// Held, so that they stay open for as long as the process runs.
const caches: BigCache[] = [];
const workers: Worker[] = [];

/** Starts the threads, each with the cache that all share and one that only it uses. */
export function open(entries: number, threads: number): void {
  for (let seed = 0; seed < threads; seed++) {
    const cache = BigCache.create(DefaultConfig(TTL_MS));
    fillRange(cache, 0, entries);
    caches.push(cache);
    const workerData: Setup = { shared: caches[0]!.handle, own: cache.handle, entries, seed };
    workers.push(new Worker(new URL('./worker.js', import.meta.url), { workerData }));
  }
}

/** The calls a second of so many threads together. */
export async function rate(threads: number, shared: boolean, milliseconds: number): Promise<number> {
  const rates = workers.slice(0, threads).map(async (worker): Promise<number> => {
    worker.postMessage({ shared, milliseconds } satisfies Turn);
    return (await once(worker, 'message'))[0];
  });
  return (await Promise.all(rates)).reduce((sum, each) => sum + each);
}
