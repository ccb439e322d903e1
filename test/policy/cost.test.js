import { RemoveReason } from 'bigcache';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { failure, MiB, open, openObserved, POLICIES, range } from '../support/caches.js';
import { held, keys, request } from './support.js';

function fill(cache, count, options) {
  for (const key of keys('key', count)) cache.set(key, 'v', options);
}

describe.each(POLICIES)('under %s', (policy) => {
  describe.each([1, 8])('with %d shards', (shards) => {
    const create = (config) => openObserved({ policy, shards, ...config });

    test('a budget of 1,000 holds 1,000 entries of cost 1, and one more evicts one', () => {
      const { cache, removals } = create({ maxCost: 1000 });
      fill(cache, 1000);
      expect([held(cache, keys('key', 1000)), cache.remainingCost(), removals]).toEqual([1, 0, []]);
      expect(cache.set('more', 'v')).toBe(true);
      expect([cache.has('more'), cache.len(), removals.length]).toEqual([true, 1000, 1]);
    });

    test('fractions add up to the budget without an eviction', () => {
      const { cache } = create({ maxCost: 30 });
      fill(cache, 300, { cost: 0.1 });
      expect(cache.len()).toBe(300);
    });

    test('lowering the budget evicts at once, and raising it makes room', () => {
      const { cache, removals } = create({ maxCost: 1000 });
      fill(cache, 1000);
      cache.updateMaxCost(100);
      expect([cache.maxCost(), cache.len(), cache.remainingCost()]).toEqual([100, 100, 0]);
      expect(removals.map(([, , reason]) => reason)).toEqual(Array(900).fill(RemoveReason.NoSpace));
      cache.updateMaxCost(600);
      request(cache, keys('new', 500));
      expect([cache.len(), removals.length]).toEqual([600, 900]);
    });

    test('a cache without a budget can be given one, and lose it again', () => {
      const { cache } = create();
      fill(cache, 500, { cost: 2 });
      expect([cache.maxCost(), cache.remainingCost()]).toEqual([Infinity, Infinity]);
      cache.updateMaxCost(100);
      expect(cache.len()).toBe(50);
      cache.updateMaxCost(Infinity);
      request(cache, keys('new', 500));
      expect(cache.len()).toBe(550);
    });

    test("raising an entry's cost evicts others at once, and lowering it gives the cost back", () => {
      const { cache } = create({ maxCost: 100 });
      fill(cache, 100);
      expect(cache.set('key:0', 'dear', { cost: 60 })).toBe(true);
      expect([cache.getString('key:0'), cache.len(), cache.remainingCost()]).toEqual(['dear', 41, 0]);
      cache.set('key:0', 'less', { cost: 10 });
      expect(cache.remainingCost()).toBe(50);
    });

    test('one valuable large entry pushes out several small ones', () => {
      const { cache } = create({ maxCost: 100 });
      request(cache, keys('small', 100), { rounds: 3 });
      for (const _ of range(15)) cache.get('large');
      expect(cache.set('large', 'v', { cost: 30 })).toBe(true);
      expect([cache.has('large'), cache.len()]).toEqual([true, 71]);
    });

    test('an entry may take the whole budget', () => {
      const { cache } = create({ maxCost: 100 });
      fill(cache, 100);
      expect(cache.set('all', 'v', { cost: 100 })).toBe(true);
      expect([...cache.keys()]).toEqual(['all']);
    });

    test('whatever is done, the cost stays within the budget and equals that of the entries', () => {
      const step = fc.record({
        kind: fc.constantFrom('set', 'set', 'set', 'get', 'get', 'delete', 'budget'),
        id: fc.nat(30),
        cost: fc.oneof(fc.nat(5), fc.nat(120)),
      });
      const property = fc.property(fc.array(step, { minLength: 50, maxLength: 200 }), (steps) => {
        const cache = open({ policy, shards, maxCost: 100, cost: (value) => value.length });
        for (const { kind, id, cost } of steps) {
          const key = `key:${id}`;
          if (kind === 'set') expect(cache.set(key, 'v'.repeat(cost)) ? cost : undefined).toBe(cache.get(key)?.length);
          else if (kind === 'budget') cache.updateMaxCost(cost + 20);
          else cache[kind](key);
          const total = [...cache].reduce((sum, [, value]) => sum + value.length, 0);
          expect(total).toBeLessThanOrEqual(cache.maxCost());
          expect(cache.remainingCost()).toBe(cache.maxCost() - total);
        }
        cache.close();
      });
      fc.assert(property, { seed: 3, numRuns: 15 });
    });
  });

  test("a write's own cost goes before the cost function, 0 included", () => {
    const cache = open({ policy, maxCost: 100, cost: (value) => value.length });
    cache.set('measured', 'héllo');
    cache.set('named', 'hello', { cost: 20 });
    cache.set('free', 'hello', { cost: 0 });
    expect(cache.remainingCost()).toBe(100 - 6 - 20);
  });

  test('deleting, expiring and resetting give the cost back', () => {
    const { cache, time } = openObserved({ policy, maxCost: 100 });
    cache.set('deleted', 'v', { cost: 10 });
    cache.set('expires', 'v', { cost: 80, ttl: 5 });
    cache.set('stays', 'v', { cost: 10 });
    cache.delete('deleted');
    expect(cache.remainingCost()).toBe(10);
    request(cache, ['expires', 'stays'], { rounds: 20 });
    time.now += 5;
    expect(cache.set('new', 'v', { cost: 90 })).toBe(true);
    expect([...cache.keys()].sort()).toEqual(['new', 'stays']);
    cache.reset();
    expect(cache.remainingCost()).toBe(100);
  });

  test.each([-1, Number.NaN])('a cost of %d is an error that changes nothing', (cost) => {
    const { cache, removals } = openObserved({ policy, maxCost: 10 });
    cache.set('key', 'old');
    expect(() => cache.set('key', 'new', { cost })).toThrow(failure('ERR_INVALID_ARGUMENT', 'cost'));
    expect(() => cache.updateMaxCost(cost)).toThrow(failure('ERR_INVALID_ARGUMENT', 'maxCost'));
    expect([cache.getString('key'), cache.remainingCost(), removals]).toEqual(['old', 9, []]);
  });

  test('the cap and the budget hold together, whichever is reached first', () => {
    const cache = open({ policy, hardMaxCacheSize: 1, maxCost: 1000 });
    request(cache, keys('small', 3000));
    expect(cache.len()).toBe(1000);
    request(cache, keys('large', 400), { rounds: 16, value: () => Buffer.alloc(5000) });
    expect(cache.remainingCost()).toBeGreaterThan(0);
    expect(held(cache, keys('large', 400))).toBeGreaterThan(0.3);
    expect(cache.capacity()).toBeLessThanOrEqual(MiB);
  });
});
