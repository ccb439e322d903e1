import { BigCache } from 'bigcache';
import { expect, test } from 'vitest';
import { startThread } from '../support/threads.js';

test.each(['fifo', 'tinylfu'])('a budget can be set when the costs add up to Infinity, under %s', async (policy) => {
  const cache = BigCache.create({ policy, shards: 1 });
  for (const key of ['a', 'b', 'c']) cache.set(key, key, { cost: Number.MAX_VALUE });
  expect(cache.remainingCost()).toBe(Infinity);
  // In a thread, so that an endless loop fails the test and does not stop the run.
  const thread = await startThread(cache);
  await thread.run(({ cache }) => cache.updateMaxCost(10));
  expect([cache.len(), cache.remainingCost()]).toEqual([0, 10]);
  cache.close();
});
