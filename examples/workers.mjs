import { once } from 'node:events';
import { isMainThread, Worker, workerData } from 'node:worker_threads';
import { BigCache } from 'bigcache';

if (isMainThread) {
  const cache = BigCache.create({ lifeWindow: 10 * 60_000, hardMaxCacheSize: 1024 }); // 10 minutes, 1 GiB
  cache.set('greeting', 'hello');
  await once(new Worker(new URL(import.meta.url), { workerData: cache.handle }), 'exit');
  console.log(cache.getString('greeting')); // hello from a worker
} else {
  const cache = BigCache.attach(workerData); // the same memory: no copy, no message
  cache.append('greeting', ' from a worker');
}
