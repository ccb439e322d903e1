// Shares a cache with a worker, by `import`.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { isMainThread, Worker, workerData } from 'node:worker_threads';
import { BigCache, DefaultConfig } from 'bigcache';

if (isMainThread) {
  const cache = BigCache.create({ ...DefaultConfig(60_000), hardMaxCacheSize: 16 });
  cache.set('question', 'ping');
  await once(new Worker(new URL(import.meta.url), { workerData: cache.handle }), 'exit');
  assert.equal(cache.getString('answer'), 'ping pong');
} else {
  const cache = BigCache.attach(workerData);
  cache.set('answer', `${cache.getString('question')} pong`);
}
