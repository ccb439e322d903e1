import { describe, expect, test } from 'vitest';
import { seededRandom, uniformIds, zipfIds } from '../../build/bench/harness/keys.js';
import { replay, replayLru } from '../../build/bench/parts/policy/replay.js';
import { engineOf, restoreMany } from '../../dist/lib/internal.js';
import { MiB, open, range } from '../support/caches.js';
import { held, keys, request, sketchBytes } from './support.js';

// Each cache seeds its hash at random, so every bound here is many standard deviations from the usual figure.

const tinylfu = (config) => open({ policy: 'tinylfu', ...config });
const hundredBytes = () => Buffer.alloc(100);

describe.each([
  ['one shard', { maxCost: 1000 }, 500],
  ['many shards', { maxCost: 4000, shards: 8 }, 2000],
  ['a byte cap', { hardMaxCacheSize: 0.5 }, 1200],
  ['ten counters an entry', { maxCost: 1000, numCounters: 10_000 }, 500],
  ['a thousand counters an entry', { maxCost: 1000, numCounters: 1_000_000 }, 500],
])('with %s', (_, config, size) => {
  test('a hot set survives a scan, and later a new hot set gets in', () => {
    const cache = tinylfu(config);
    const [hot, next] = [keys('hot', size), keys('next', size)];
    request(cache, hot, { rounds: 10, value: hundredBytes });
    request(cache, keys('scan', 20 * size), { value: hundredBytes });
    expect(held(cache, hot)).toBeGreaterThan(0.9);
    request(cache, next, { rounds: 8, value: hundredBytes });
    expect(held(cache, next)).toBeGreaterThan(0.9);
  });
});

test("under 'fifo' a scan takes the hot set with it", () => {
  const cache = open({ maxCost: 1000 });
  request(cache, keys('hot', 500), { rounds: 10 });
  request(cache, keys('scan', 1000));
  expect(held(cache, keys('hot', 500))).toBe(0);
});

test('a scan of mixed sizes leaves most of a hot set', () => {
  const random = seededRandom(5);
  const value = () => Buffer.alloc(64 * 128 ** random());
  const cache = tinylfu({ hardMaxCacheSize: 2, shards: 2 });
  request(cache, keys('hot', 500), { rounds: 15, value });
  request(cache, keys('scan', 6000), { value });
  expect(held(cache, keys('hot', 500))).toBeGreaterThan(0.85);
});

test('a hot set whose counters are full gives way to one that needs its room', () => {
  const cache = tinylfu({ maxCost: 1000 });
  request(cache, keys('old', 1000), { rounds: 20 });
  request(cache, keys('new', 800), { rounds: 15 });
  expect(held(cache, keys('new', 800))).toBeGreaterThan(0.9);
});

test('what was read while the cache was nearly empty still counts once the sketch has grown', () => {
  const cache = tinylfu({ maxCost: 5000, shards: 1 });
  request(cache, keys('hot', 100), { rounds: 10 });
  request(cache, keys('scan', 40_000));
  expect(held(cache, keys('hot', 100))).toBeGreaterThan(0.9);
});

test('reads count for entries that came in without the policy, as those of a snapshot do', () => {
  const cache = tinylfu({ maxCost: 1000 });
  for (const key of [...keys('hot', 500), ...keys('cold', 500)])
    restoreMany(engineOf(cache), [key], ['v'], [{ cost: 1 }]);
  request(cache, keys('hot', 500), { rounds: 10 });
  request(cache, keys('new', 400), { rounds: 4 });
  expect(held(cache, keys('hot', 500))).toBeGreaterThan(0.9);
  expect(held(cache, keys('cold', 500))).toBeLessThan(0.5);
});

test.each([{ maxCost: 1000 }, { hardMaxCacheSize: 0.25, shards: 1 }])(
  'where nothing is read, the latest writes stay, with %j',
  (config) => {
    const cache = tinylfu(config);
    const all = keys('key', 25_000);
    for (const key of all) cache.set(key, 'v');
    expect(held(cache, all.slice(-0.9 * cache.len()))).toBe(1);
    expect(held(cache, all.slice(0, -2 * cache.len()))).toBe(0);
  },
);

test('entries that are written first and read a while later win room from a stale hot set', () => {
  const cache = tinylfu({ maxCost: 1000 });
  request(cache, keys('stale', 1000), { rounds: 20 });
  const found = range(15_000).map((step) => cache.set(`job:${step}`, 'v') && cache.get(`job:${step - 300}`));
  expect(found.slice(-2000).filter(Boolean).length).toBeGreaterThan(1900);
});

test('a hasher that gives one constant leaves a cache that works', () => {
  const cache = tinylfu({ maxCost: 50, hasher: () => 0 });
  request(cache, keys('key', 200), { rounds: 5, value: String });
  expect(cache.len()).toBe(50);
  expect([...cache].filter(([key, value]) => key !== `key:${value}`)).toEqual([]);
});

describe("beside LRU's hit ratio", () => {
  const LENGTH = 60_000;
  const zipf = () => zipfIds(LENGTH, 30_000, 1, 0.9);
  const loop = () => new Uint32Array(LENGTH).map((_, at) => at % 1500);
  const recent = () => uniformIds(LENGTH, 600).map((offset, at) => 10_000 + (at >> 2) + offset);

  test.each([
    ['steady popularity', zipf, 5],
    ['popularity that changes', () => zipf().map((id, at) => id + 30_000 * Math.floor(at / 15_000)), 0],
    ['a loop that does not fit', loop, 55],
    ['recency alone', recent, -2],
    ['recency, then a loop, then recency', () => Uint32Array.from([...recent(), ...loop(), ...recent()]), 12],
  ])('%s', (_, make, lead) => {
    const requests = make();
    expect(replay(requests, { policy: 'tinylfu', maxCost: 1000 })).toBeGreaterThan(replayLru(requests, 1000) + lead);
  });
});

describe('the sketch', () => {
  test.each([{ maxCost: 500 }, { maxCost: 20_000 }, { hardMaxCacheSize: 2 }])(
    'takes 4 to 8 bytes an entry: %o',
    (config) => {
      const cache = tinylfu(config);
      for (const key of keys('key', 30_000)) cache.set(key, hundredBytes());
      expect(sketchBytes(cache) / cache.len()).toBeGreaterThan(4);
      expect(sketchBytes(cache) / cache.len()).toBeLessThanOrEqual(8);
    },
  );

  test("takes nothing under 'fifo'", () => {
    const cache = open({ maxCost: 100, numCounters: 1000 });
    request(cache, keys('key', 200));
    expect(sketchBytes(cache)).toBe(0);
  });

  test('has the size that numCounters asks for, whatever the entries', () => {
    const cache = tinylfu({ maxCost: 4000, numCounters: 96 * 4096 });
    request(cache, keys('key', 100));
    expect(sketchBytes(cache)).toBe(64 * 4096);
    request(cache, keys('key', 10_000));
    expect(sketchBytes(cache)).toBe(64 * 4096);
  });

  test.each([1, 2 ** 40])('stays inside the cap and leaves it to the entries, with numCounters %d', (numCounters) => {
    const cache = tinylfu({ hardMaxCacheSize: 1, numCounters });
    request(cache, keys('key', 10_000), { value: hundredBytes });
    expect(cache.capacity()).toBeLessThanOrEqual(MiB);
    expect(cache.stats().usedBytes).toBeGreaterThan(0.6 * MiB);
  });

  test('grows in a full cache when small entries follow large ones', () => {
    const cache = tinylfu({ hardMaxCacheSize: 1, shards: 1 });
    request(cache, keys('large', 200), { value: () => Buffer.alloc(10_000) });
    request(cache, keys('small', 30_000), { value: hundredBytes });
    request(cache, keys('small', 5000), { rounds: 5, value: hundredBytes });
    expect(cache.len()).toBeGreaterThan(5000);
    expect(sketchBytes(cache) / cache.len()).toBeGreaterThan(6);
  });
});
