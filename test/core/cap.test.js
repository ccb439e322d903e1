import { RemoveReason } from 'bigcache';
import { describe, expect, test, vi } from 'vitest';
import { seeded } from '../../build/scripts/soak/random.js';
import { engineOf } from '../../dist/lib/internal.js';
import { KiB, MiB, open, POLICIES, range } from '../support/caches.js';
import { heavyTest } from '../support/sets.js';

const bytes = Buffer.alloc(8 * MiB, 1);

test.each([undefined, { ttl: 3_600_000 }])('a full cache spends at most 33 bytes on an entry, with %j', (options) => {
  const cache = open({ hardMaxCacheSize: 16, lifeWindow: 60_000 });
  for (let id = 0; id < 200_000; id++) cache.set(`${id}`.padStart(16, 'k'), bytes.subarray(0, 100), options);
  expect((16 * MiB) / cache.len()).toBeLessThanOrEqual(16 + 100 + 33);
});

describe.each(POLICIES)('under %s', (policy) => {
  heavyTest.each([0, 1000])('values of 1 to 8 MiB, each after %i small ones, fill the cap', (smalls) => {
    const cache = open({ policy, hardMaxCacheSize: 256 });
    const random = seeded(1);
    let heldAtFirstEviction;
    for (let round = 0, written = 0; written < 400 * MiB; round++) {
      for (const id of range(smalls)) cache.set(`${round} ${id}`, bytes.subarray(0, KiB));
      const size = (1 + random(8)) * MiB;
      cache.set(`${round}`, bytes.subarray(0, size));
      written += smalls * KiB + size;
      if (cache.stats().keysEvicted > 0) heldAtFirstEviction ??= cache.stats().usedBytes;
    }
    expect(Math.min(heldAtFirstEviction, cache.stats().usedBytes)).toBeGreaterThan(0.85 * 256 * MiB);
  });

  test.each([
    [8, 300],
    [32, 30_000],
    [128, 4 * MiB],
  ])('rewrites evict nothing from %i MiB that are 79% live, with values of up to %i bytes', (cap, largest) => {
    const cache = open({ policy, hardMaxCacheSize: cap });
    const random = seeded(2);
    const sizes = new Array(Math.floor((0.79 * cap * MiB) / (largest / 2 + 40))).fill(0);
    for (let live = 0, written = 0; written < 3 * cap * MiB; ) {
      const id = random(sizes.length);
      const size = 40 + random(largest);
      const fits = live - sizes[id] + size <= 0.79 * cap * MiB;
      if (fits) cache.set(`${id}`, bytes.subarray(0, size - 40));
      else cache.delete(`${id}`);
      live += (fits ? size : 0) - sizes[id];
      sizes[id] = fits ? size : 0;
      written += sizes[id];
    }
    expect(cache.stats()).toMatchObject({ keysEvicted: 0, setsRejected: 0 });
  });

  test('expired entries make room for a large value, in whichever shards they lie', () => {
    let now = 0;
    const cache = open({ policy, hardMaxCacheSize: 32, cleanWindow: 0, clock: () => now });
    for (const id of range(30_000)) cache.set(`${id}`, bytes.subarray(0, 1000), { ttl: id % 2 ? 0 : 10 });
    now = 10;
    for (const id of range(4)) expect(cache.set(`large${id}`, bytes.subarray(0, 2 * MiB))).toBe(true);
    expect(cache.stats().keysEvicted).toBe(0);
  });

  test('an append to a full cache never evicts the value that it adds to', () => {
    const cache = open({ policy, hardMaxCacheSize: 4 });
    cache.set('log', '');
    for (let id = 0; cache.stats().usedBytes < 3.3 * MiB; id++) cache.set(`${id}`, bytes.subarray(0, 2000));
    cache.append('log', bytes.subarray(0, 400 * KiB));
    expect(cache.get('log')).toHaveLength(400 * KiB);
  });
});

test('a large value pushes out the oldest entries of all shards, and not all of its own', () => {
  const evicted = [];
  const cache = open({ hardMaxCacheSize: 32, onRemove: (key) => evicted.push(Number(key)) });
  let next = 0;
  while (evicted.length === 0) cache.set(`${next++}`, bytes.subarray(0, 1000));
  cache.set('large', bytes.subarray(0, 2 * MiB));
  expect(evicted.length).toBeGreaterThan(1500);
  expect(Math.max(...evicted)).toBeLessThan(next / 5);
});

test('under tinylfu a large value that is in demand gets in among small ones that were popular', () => {
  const cache = open({ policy: 'tinylfu', hardMaxCacheSize: 8 });
  for (const id of range(9000)) {
    cache.set(`${id}`, bytes.subarray(0, KiB));
    for (const _ of range(20)) cache.get(`${id}`);
  }
  let requests = 0;
  for (; requests < 100 && cache.get('large') === undefined; requests++)
    cache.set('large', bytes.subarray(0, 256 * KiB));
  expect(requests).toBeLessThanOrEqual(20);
});

test('appends copy each byte only a few times, and keep every one', () => {
  const cache = open({ shards: 1 });
  const [shard] = engineOf(cache).store.shards;
  let copied = 0;
  const insert = shard.insert.bind(shard);
  vi.spyOn(shard, 'insert').mockImplementation((ring, key, draft, bits) => {
    copied += draft.length;
    insert(ring, key, draft, bits);
  });
  const lines = range(10_000).map((id) => `${id}`.padEnd(id % 200, '.'));
  for (const line of lines) cache.append('log', line);
  expect(cache.getString('log')).toBe(lines.join(''));
  expect(copied).toBeGreaterThan(0);
  expect(copied / lines.join('').length).toBeLessThan(6);
});

test.each([
  ['invalidateTags', (cache) => cache.invalidateTags(['tag', ...range(20_000).map(String)])],
  ['a write that takes the whole budget', (cache) => cache.set('dear', '', { cost: 400 })],
  ['reset', (cache) => cache.reset()],
  ['updateMaxCost', (cache) => cache.updateMaxCost(0.5)],
])('few removals wait for the callbacks at a time during %s', (_, removeAll) => {
  let [heard, mostWaiting] = [0, 0];
  const onRemove = () => {
    heard++;
    mostWaiting = Math.max(mostWaiting, ...engineOf(cache).store.shards.map(({ outbox }) => outbox.ring.liveWords * 4));
  };
  const cache = open({
    hardMaxCacheSize: 64,
    maxCost: 400,
    shards: 1,
    onRemove,
    onRemoveFilter: Object.values(RemoveReason),
  });
  for (const id of range(400)) cache.set(`${id}`, bytes.subarray(0, 128 * KiB), { tags: ['tag'] });
  removeAll(cache);
  expect(heard).toBe(400);
  expect(mostWaiting).toBeLessThan(8 * MiB);
});
