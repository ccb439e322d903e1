import { expect, test } from 'vitest';
import { BigCache } from '../../dist/lib/index.js';
import { openPool } from '../support/pools.js';
import { heavyTest } from '../support/sets.js';

const MiB = 2 ** 20;

const startPool = (threads) => openPool(new URL('fixtures/pool-tasks.cjs', import.meta.url), threads);

heavyTest('a pool worker, whose event loop never turns, does not keep the removals that were posted', async () => {
  const [busy, idle] = [startPool(1), startPool(1)];
  const cache = BigCache.create({ hardMaxCacheSize: 16, shards: 1, onRemove: () => undefined });
  const churn = async (pool, tasks) => {
    for (let i = 0; i < tasks; i++) {
      await pool.run({ handle: cache.handle, name: 'key', count: 16, bytes: MiB }, { name: 'churn' });
      await cache.flush();
      globalThis.gc();
    }
    return process.memoryUsage.rss();
  };
  await churn(idle, 1);
  const before = await churn(busy, 6);
  // 160 MiB of removals.
  expect((await churn(busy, 20)) - before).toBeLessThan(80 * MiB);
  cache.close();
});

test('each removal and each refusal is heard once while the channel is renewed under the writers', async () => {
  const pool = startPool(3);
  const removed = [];
  const refused = [];
  const cache = BigCache.create({
    hardMaxCacheSize: 16,
    shards: 4,
    onRemove: (key) => removed.push(key),
    onReject: (key) => refused.push(key),
  });
  const names = ['a', 'b', 'c', 'd', 'e', 'f'];
  const count = 250;
  await Promise.all(
    names.map((name) => pool.run({ handle: cache.handle, name, count, bytes: 100_000 }, { name: 'churn' })),
  );
  await cache.flush();
  const keys = names.flatMap((name) => Array.from({ length: count }, (_, i) => `${name} ${i}`)).sort();
  expect(removed.sort()).toEqual(keys);
  expect(refused.sort()).toEqual(keys);
  cache.close();
});
