import { describe, expect, test } from 'vitest';
import { openObserved, POLICIES } from '../support/caches.js';
import { keys, request } from './support.js';

const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);

describe.each(POLICIES)('under %s', (policy) => {
  test('each kind of write and removal has its own count', () => {
    const { cache, time } = openObserved({ policy, maxCost: 10 });
    cache.set('a', 'v', { cost: 3 });
    cache.set('a', 'w', { cost: 4 });
    cache.set('deleted', 'v');
    cache.delete('deleted');
    cache.set('expires', 'v', { ttl: 5, cost: 2 });
    cache.set('refused', 'v', { cost: 11 });
    time.now += 5;
    cache.set('b', 'v', { cost: 10 });
    expect(cache.stats()).toMatchObject({
      keysAdded: 4,
      keysUpdated: 1,
      keysEvicted: 1,
      keysExpired: 1,
      costAdded: 3 + 4 + 1 + 2 + 10,
      costEvicted: 4,
      setsRejected: 1,
    });
  });

  test('the counts agree with the callbacks, however often entries have moved', () => {
    const { cache, removals } = openObserved({ policy, maxCost: 3000, shards: 4, cost: (value) => value.length });
    const value = (index) => 'v'.repeat(1 + (index % 9));
    for (const count of [300, 900, 2000, 500]) request(cache, keys('key', count), { rounds: 3, value });
    const stats = cache.stats();
    expect(stats.keysEvicted).toBeGreaterThan(1000);
    expect(stats.keysEvicted).toBe(removals.length);
    expect(stats.costEvicted).toBe(sum(removals.map(([, text]) => text.length)));
    expect(stats.keysAdded + stats.setsRejected).toBe(stats.misses);
    expect(stats.keysAdded - stats.keysEvicted).toBe(cache.len());
    expect(stats.costAdded - stats.costEvicted).toBe(3000 - cache.remainingCost());
    expect(sum(stats.evictedLifetimes.counts)).toBe(stats.keysEvicted);
  });

  test.each([0, 1, 2, 4, 5, 1024, 1025, 86_400_000, 4 ** 14, 4 ** 14 + 1, 40 * 86_400_000])(
    'an entry evicted after %d ms counts in the first bucket that reaches it',
    (lifetime) => {
      const { cache, time } = openObserved({ policy, maxCost: 1 });
      cache.set('first', 'v');
      time.now += lifetime;
      cache.set('second', 'v');
      const { bounds, counts, sum } = cache.stats().evictedLifetimes;
      const bucket = bounds.findIndex((bound) => lifetime <= bound);
      expect(counts).toEqual(bounds.map((_, index) => Number(index === bucket)));
      expect([sum, bounds.at(-1)]).toEqual([lifetime, Infinity]);
    },
  );

  test('a lifetime runs from the last write, through reads and moves', () => {
    const { cache, time } = openObserved({ policy, maxCost: 100 });
    request(cache, keys('key', 100));
    time.now += 1000;
    for (const key of keys('key', 100)) cache.set(key, 'w');
    time.now += 50;
    request(cache, keys('key', 100), { rounds: 2 });
    time.now += 50;
    cache.updateMaxCost(10);
    expect(cache.stats().evictedLifetimes.sum).toBe(90 * 100);
  });

  test('resetStats empties the histogram', () => {
    const { cache, time } = openObserved({ policy, maxCost: 1 });
    cache.set('first', 'v');
    time.now += 7;
    cache.set('second', 'v');
    cache.resetStats();
    const { keysEvicted, costEvicted, evictedLifetimes } = cache.stats();
    expect([keysEvicted, costEvicted, evictedLifetimes.sum, sum(evictedLifetimes.counts)]).toEqual([0, 0, 0, 0]);
  });
});
