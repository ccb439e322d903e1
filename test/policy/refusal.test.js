import { RemoveReason } from 'bigcache';
import { describe, expect, test } from 'vitest';
import { open, openObserved, POLICIES, range, recordingLogger } from '../support/caches.js';
import { held, keys, request } from './support.js';

function openRefusing(config) {
  const refusals = [];
  const onReject = (key, value) => refusals.push([key, value.toString()]);
  return { refusals, ...openObserved({ onReject, ...config }) };
}

describe.each(POLICIES)('under %s a cost above the budget', (policy) => {
  test.each([101, Infinity])('is refused and evicts nothing: %d', (cost) => {
    const { cache, refusals, removals } = openRefusing({ policy, maxCost: 100 });
    request(cache, keys('key', 100));
    expect(cache.set('dear', 'value', { cost })).toBe(false);
    expect(cache.setIfAbsent('dearer', 'other', { cost })).toBe(false);
    expect(refusals).toEqual([
      ['dear', 'value'],
      ['dearer', 'other'],
    ]);
    expect([cache.has('dear'), cache.len(), removals, cache.stats().setsRejected]).toEqual([false, 100, [], 2]);
  });

  test.each([
    ['set', (cache) => cache.set('key', 'far too long')],
    ['append', (cache) => cache.append('key', 'too long')],
    ['compareAndSet', (cache) => cache.compareAndSet('key', 'old', 'far too long')],
  ])('in a %s does not leave the old value readable', (_, write) => {
    const { cache, refusals, removals } = openRefusing({ policy, maxCost: 10, cost: (value) => value.length });
    cache.set('key', 'old');
    write(cache);
    expect([cache.get('key'), cache.remainingCost(), refusals.length]).toEqual([undefined, 10, 1]);
    expect(removals).toEqual([['key', 'old', RemoveReason.Replaced]]);
  });

  test('still gives the caller of getOrLoad its value', async () => {
    const { cache, refusals } = openRefusing({ policy, maxCost: 10 });
    expect(String(await cache.getOrLoad('key', () => 'loaded', { cost: 11 }))).toBe('loaded');
    expect([cache.has('key'), refusals]).toEqual([false, [['key', 'loaded']]]);
  });

  test('goes to an onReject that may call the cache, or throw', () => {
    const { lines, logger } = recordingLogger();
    const onReject = (key, value) => {
      cache.set(key, value.subarray(0, 3));
      throw new Error('from onReject');
    };
    const cache = open({ policy, maxCost: 10, onReject, logger });
    expect(cache.set('key', 'abcdef', { cost: 11 })).toBe(false);
    expect(cache.getString('key')).toBe('abc');
    expect(lines).toEqual([expect.stringContaining('from onReject')]);
  });
});

describe('under tinylfu', () => {
  describe.each([
    ['cost', { maxCost: 200 }, 200, ['v', { cost: 50 }]],
    ['size', { hardMaxCacheSize: 0.25, shards: 1 }, 2000, [Buffer.alloc(60_000, 'v')]],
  ])('an entry of great %s', (_, config, count, large) => {
    function openHot(rounds, options) {
      const opened = openRefusing({ policy: 'tinylfu', ...config });
      request(opened.cache, keys('hot', count), { rounds, value: () => Buffer.alloc(100), options });
      opened.removals.length = 0;
      return opened;
    }

    test('that nobody has asked for is refused, and evicts nothing', () => {
      const { cache, refusals, removals } = openHot(8);
      expect(cache.set('large', ...large)).toBe(false);
      expect([cache.has('large'), removals, refusals]).toEqual([false, [], [['large', String(large[0])]]]);
    });

    test('gets in once it is asked for often enough', () => {
      const { cache } = openHot(8);
      request(cache, ['large'], { rounds: 16, value: () => large[0], options: large[1] });
      expect(cache.has('large')).toBe(true);
      expect(held(cache, keys('hot', count))).toBeGreaterThan(0.4);
    });

    test('gets in at once in place of entries that have expired', () => {
      const { cache, time } = openHot(8, { ttl: 10 });
      time.now += 10;
      expect(cache.set('large', ...large)).toBe(true);
    });

    test('gets in at once in place of its own old value', () => {
      const { cache } = openHot(8);
      cache.set('large', 'small');
      expect(cache.set('large', ...large)).toBe(true);
    });
  });

  test.each([1, 2, 10, 1000])('an entry like the others is never refused, with room for %d', (maxCost) => {
    const { cache, refusals } = openRefusing({ policy: 'tinylfu', maxCost });
    request(cache, keys('hot', maxCost), { rounds: 20 });
    expect(range(500).filter((id) => !(cache.set(`cold:${id}`, 'v') && cache.has(`cold:${id}`)))).toEqual([]);
    expect(refusals).toEqual([]);
  });
});
