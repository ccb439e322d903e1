// Shares a cache with a worker, by `require`.
const assert = require('node:assert/strict');
const { isMainThread, Worker, workerData } = require('node:worker_threads');
const { BigCache } = require('bigcache');

// Long enough to be hashed by the native dependency.
const key = 'key'.repeat(1000);

if (isMainThread) {
  const cache = BigCache.create();
  cache.set(key, 'ping');
  new Worker(__filename, { workerData: cache.handle }).on('exit', () =>
    assert.equal(cache.getString(key), 'ping pong'),
  );
} else {
  BigCache.attach(workerData).append(key, ' pong');
}
