import { runInNewContext } from 'node:vm';
import { RemoveReason } from 'bigcache';
import { describe, expect, test } from 'vitest';
import { seeded } from '../../build/scripts/soak/random.js';
import { idOf, keyOf, record, versionOf } from '../../build/scripts/soak/values.js';
import { engineOf } from '../../dist/lib/internal.js';
import { evictElsewhere } from '../../lib/core/cache/reclaim.ts';
import { failure, KiB, MiB, open, openObserved, POLICIES, range } from '../support/caches.js';
import { bySet } from '../support/sets.js';

const SMALLEST_START = { shards: 1, maxEntriesInWindow: 1, maxEntrySize: 1 };

describe.each(POLICIES)('under %s', (policy) => {
  test('a wrapped ring that fills up grows with every entry whole', () => {
    // Some of these sizes end an entry on the ring's last byte, whatever the header takes.
    for (let size = 24; size <= 280; size += 8) {
      const cache = open({ policy, ...SMALLEST_START });
      let [oldest, next] = [0, 0];
      for (let growths = 0; growths < 3; growths++) {
        const capacity = cache.capacity();
        while (cache.capacity() === capacity) {
          cache.set(keyOf(next), record(next++, 1, size));
          if (next % 3 !== 0) cache.delete(keyOf(oldest++));
        }
      }
      expect(cache.len()).toBe(next - oldest);
      for (let id = oldest; id < next; id++) versionOf(id, cache.get(keyOf(id)));
      cache.close();
    }
  });

  test('without a cap, rewriting the same keys stops taking memory', () => {
    const cache = open({ policy, ...SMALLEST_START });
    const random = seeded(1);
    const bytes = Buffer.alloc(200);
    const values = range(200).map((size) => bytes.subarray(0, size));
    const rewrite = (rounds) => {
      for (let count = 0; count < 100 * rounds; count++) cache.set(`key${count % 100}`, values[random(200)]);
      return cache.capacity();
    };
    const early = rewrite(1000);
    expect(rewrite(bySet(2000, 9000))).toBe(early);
    expect(cache.len()).toBe(100);
  });

  test('under a cap, dead bytes are reclaimed before live entries', () => {
    const cache = open({ policy, hardMaxCacheSize: 1, shards: 2 });
    const random = seeded(2);
    for (const id of range(600)) cache.set(keyOf(id), record(id, 0, 200));
    for (let count = 0; count < 100_000; count++) cache.set(keyOf(count % 100), record(count % 100, 1, random(400)));
    expect(cache.stats().keysEvicted).toBe(0);
    for (const id of range(600)) expect(versionOf(id, cache.get(keyOf(id)))).toBe(id < 100 ? 1 : 0);
  });

  test('one byte over the limit is refused and disturbs nothing', () => {
    const { cache, removals } = openObserved({ policy, hardMaxCacheSize: 0.25, shards: 1 });
    const limit = engineOf(cache).maxValueBytes('key');
    cache.set('key', 'old');
    cache.set('bystander', 'value');
    expect(() => cache.set('key', Buffer.alloc(limit + 1))).toThrow(failure('ERR_ENTRY_TOO_BIG'));
    expect(() => cache.append('key', Buffer.alloc(limit - 2))).toThrow(failure('ERR_ENTRY_TOO_BIG'));
    expect([cache.getString('key'), cache.getString('bystander'), removals]).toEqual(['old', 'value', []]);
    expect(cache.append('key', Buffer.alloc(limit - 3, 'x'))).toBe(true);
    expect(cache.getString('key')).toBe(`old${'x'.repeat(limit - 3)}`);
    expect(cache.set('key', Buffer.alloc(limit, 'y'))).toBe(true);
    expect(cache.getString('key')).toBe('y'.repeat(limit));
  });

  test.each([0.03, 0.1, 1])('the largest entry fits a %d MiB cache, whatever came before it', (hardMaxCacheSize) => {
    const cache = open({ policy, hardMaxCacheSize, shards: 1, statsEnabled: true });
    const random = seeded(6);
    const limit = engineOf(cache).maxValueBytes(keyOf(0));
    for (const round of range(40)) {
      const size = [24, 24, 300, limit >> 3, limit >> 1][random(5)];
      for (let left = Math.min(3000, (random(3) * limit) / size); left > 0; left--) {
        const id = 1 + random(5000);
        if (random(20) === 0) cache.getOrLoad(keyOf(id), () => new Promise(() => {})).catch(() => {});
        else if (random(5) === 0) cache.delete(keyOf(id));
        else cache.set(keyOf(id), record(id, round, random(size)));
      }
      // A policy may refuse a new key, but not a new value.
      while (!cache.set(keyOf(0), ''));
      expect(cache.set(keyOf(0), record(0, round, limit))).toBe(true);
      for (const [key, value] of cache) versionOf(idOf(key), value);
      expect(cache.get(keyOf(0))).toHaveLength(limit);
    }
    expect(cache.stats().recoveries).toBe(0);
  });

  test('tiny entries, large ones and tiny ones again each fill most of a cap, whatever the hints', () => {
    const cache = open({ policy, hardMaxCacheSize: 8, maxEntriesInWindow: 1e9, maxEntrySize: 1e6 });
    const fill = (prefix, count, size) => {
      const value = Buffer.alloc(size);
      for (let id = 0; id < count; id++) {
        // The misses tell tinylfu that the newcomers are wanted.
        for (let miss = 0; miss < prefix.length; miss++) cache.get(`${prefix}${id}`);
        cache.set(`${prefix}${id}`, value);
      }
      expect(cache.capacity()).toBeLessThanOrEqual(8 * MiB);
      return [...cache.keys()].filter((key) => key.startsWith(prefix)).length;
    };
    // A tiny entry takes its key, its value and at most 48 bytes more.
    expect(fill('a', 300_000, 4) * 60).toBeGreaterThan(6 * MiB);
    expect(fill('bbb', 3000, 16 * KiB) * 16 * KiB).toBeGreaterThan(5 * MiB);
    cache.reset();
    expect(fill('c', 300_000, 4) * 60).toBeGreaterThan(6 * MiB);
  });

  test('the cap covers every shared byte of the handle', () => {
    const cache = open({ policy, hardMaxCacheSize: 2, statsEnabled: true, maxCost: 1e9, onRemove() {} });
    for (const id of range(30_000)) cache.set(keyOf(id), record(id, 0, 100), { tags: [`tag${id}`] });
    const bytesIn = (part) =>
      part instanceof SharedArrayBuffer
        ? part.byteLength
        : Object.values(typeof part === 'object' ? (part ?? {}) : {}).reduce((sum, item) => sum + bytesIn(item), 0);
    expect(bytesIn(cache.handle)).toBe(cache.capacity());
    expect(cache.capacity()).toBeLessThanOrEqual(2 * MiB);
  });
});

test('a full fifo cache overwrites its oldest entries, in order', () => {
  const { cache, removals } = openObserved({ hardMaxCacheSize: 0.25, shards: 1 });
  for (const id of range(5000)) cache.set(keyOf(id), record(id, 0, 200));
  const evicted = 5000 - cache.len();
  expect(evicted).toBeGreaterThan(3000);
  expect(removals.map(([key]) => idOf(key))).toEqual(range(evicted));
  expect(removals.every(([, , reason]) => reason === RemoveReason.NoSpace)).toBe(true);
  expect(cache.stats().keysEvicted).toBe(evicted);
});

test('tiny entries take over a fifo cache that large ones had filled', () => {
  const cache = open({ hardMaxCacheSize: 2, shards: 1 });
  for (const id of range(300)) cache.set(`large${id}`, Buffer.alloc(16 * KiB));
  for (const id of range(150_000)) cache.set(`t${id}`, 'tiny');
  expect(cache.len() * 60).toBeGreaterThan(1.5 * MiB);
});

test('a write gets pages from other shards, although for a moment its own seemed to have enough', () => {
  const cache = open({ hardMaxCacheSize: 0.25, shards: 2 });
  for (const id of range(5000)) cache.set(keyOf(id), record(id, 0, 200));
  const { allocators, shards } = engineOf(cache).store;
  const { free } = shards[0];
  // As if another thread had freed pages, and then taken them again.
  Object.defineProperty(free, 'count', { configurable: true, get: () => delete free.count && 40 });
  const gather = () => evictElsewhere(allocators, shards[0], { pages: 30, replaces: true, isSmall: false }, Number.NaN);
  expect(runInNewContext('gather()', { gather }, { timeout: 10_000 })).toBe(true);
});
