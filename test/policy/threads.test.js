import { describe, expect, test } from 'vitest';
import { open, POLICIES, range } from '../support/caches.js';
import { until } from '../support/flags.js';
import { bySet, heavyTest } from '../support/sets.js';
import { startThread, startThreads } from '../support/threads.js';
import { held, keys, request } from './support.js';

describe.each(POLICIES)('under %s', (policy) => {
  test('what set has stored in a full cache, another thread reads at once', async () => {
    const cache = open({ policy, maxCost: 200, shards: 2 });
    request(cache, keys('hot', 200), { rounds: 10 });
    const thread = await startThread(cache);
    for (const id of range(100)) {
      const stored = cache.set(`cold:${id}`, `value ${id}`, { cost: id % 10 === 0 ? 40 : 1 });
      const seen = await thread.run(({ cache }, key) => cache.getString(key), `cold:${id}`);
      expect(seen).toBe(stored ? `value ${id}` : undefined);
    }
  });

  test('threads share one budget, and onReject hears the refusals of all', async () => {
    let heard = 0;
    const cache = open({ policy, maxCost: 2000, shards: 4, onReject: () => heard++ });
    const write = ({ cache }, name, steps) => {
      let refused = 0;
      for (let step = 0; step < steps; step++) {
        const id = (step * step) % 1009;
        const cost = id % 100 === 0 ? 2001 : id % 25 === 0 ? 100 : 1 + (id % 3);
        if (cache.get(`${name}:${id}`) === undefined && !cache.set(`${name}:${id}`, `${cost}`, { cost })) refused++;
      }
      return refused;
    };
    const counts = await Promise.all(
      (await startThreads(3, cache)).map((thread, name) => thread.run(write, name, bySet(1500, 10_000))),
    );
    await cache.flush();
    const refused = counts.reduce((a, b) => a + b);
    expect(refused).toBeGreaterThan(0);
    expect([heard, cache.stats().setsRejected]).toEqual([refused, refused]);
    const total = [...cache].reduce((sum, [, value]) => sum + Number(value), 0);
    expect(total).toBeLessThanOrEqual(2000);
    expect(cache.remainingCost()).toBe(2000 - total);
  });
});

test("one thread's reads protect entries from another's scan", async () => {
  const cache = open({ policy: 'tinylfu', maxCost: 1000 });
  const reader = await startThread(cache);
  // It attaches while the sketch has no page yet.
  await reader.run(({ cache }) => cache.get('early'));
  for (const key of [...keys('unread', 400), ...keys('read', 400)]) cache.set(key, 'v');
  const read = ({ cache }, list) => {
    for (let round = 0; round < 10; round++) for (const key of list) cache.get(key);
  };
  await reader.run(read, keys('read', 400));
  request(cache, keys('scan', 10_000));
  expect(held(cache, keys('read', 400))).toBeGreaterThan(0.9);
  expect(held(cache, keys('unread', 400))).toBeLessThan(0.4);
});

heavyTest('readers that feed the sketch while it grows damage no entry', async () => {
  const cache = open({ policy: 'tinylfu', hardMaxCacheSize: 2, shards: 1 });
  const readers = await startThreads(2, cache);
  const { flags } = readers[0];
  const read = ({ cache, flags, raise }) => {
    let wrong = 0;
    raise(flags, 0);
    for (let step = 0; Atomics.load(flags, 1) === 0; step++) {
      const key = `key:${(step * 7919) % 60_000}`;
      if ((cache.getString(key) ?? key) !== key) wrong++;
    }
    return wrong;
  };
  const results = readers.map((reader) => reader.run(read));
  await until(flags, 0, 2);
  for (const key of keys('key', 60_000)) cache.set(key, key);
  Atomics.store(flags, 1, 1);
  expect(await Promise.all(results)).toEqual([0, 0]);
  expect([...cache].filter(([key, value]) => key !== String(value))).toEqual([]);
  expect(cache.stats()).toMatchObject({ recoveries: 0, keysEvicted: 60_000 - cache.len() });
});

/** Fills the cache, and on the `nth` call of a part's method stops for good with the shard's lock held. */
function stallIn({ cache, flags, raise, storeOf }, [name, method], nth) {
  const [shard] = storeOf(cache).shards;
  const part = { sketch: shard.sketch, shard }[name];
  const original = part[method];
  let calls = 0;
  part[method] = function (...args) {
    const result = original.apply(this, args);
    if (++calls < nth) return result;
    raise(flags, 0);
    for (;;) Atomics.wait(flags, 1, 0);
  };
  for (let id = 0; ; id++) {
    // Keys that are hot, keys that are new, and keys that come again soon after the window has let them go.
    const key = `worker:${[id % 300, id, id - 121][id % 3]}`;
    if (cache.get(key) === undefined) cache.set(key, key);
  }
}

test.each([
  ['before the sketch is first laid out', ['sketch', 'resize'], 1],
  ['while the sketch is spread out', ['sketch', 'clear'], 2],
  ['between a verdict and the move that follows', ['shard', 'evict'], 500],
  ['between two moves', ['shard', 'move'], 500],
])('after a worker is terminated %s, the policy still keeps what is used', async (_, point, nth) => {
  const cache = open({ policy: 'tinylfu', maxCost: 1000 });
  const thread = await startThread(cache);
  thread.run(stallIn, point, nth);
  await until(thread.flags, 0);
  await thread.worker.terminate();

  expect([...cache].filter(([key, value]) => key !== String(value))).toEqual([]);
  expect(cache.stats().recoveries).toBe(1);
  expect(cache.stats().entriesLost).toBeLessThanOrEqual(1);
  request(cache, keys('hot', 400), { rounds: 15 });
  request(cache, keys('scan', 5000));
  expect(held(cache, keys('hot', 400))).toBeGreaterThan(0.7);
  expect([cache.len(), cache.remainingCost()]).toEqual([1000, 0]);
});
