import { describe, expect, test } from 'vitest';
import { seeded } from '../../build/scripts/soak/random.js';
import { idOf, keyOf, record, versionOf } from '../../build/scripts/soak/values.js';
import { failure, open, POLICIES, range } from '../support/caches.js';
import { raise, until } from '../support/flags.js';
import { startThread } from '../support/threads.js';

const ascending = (ids) => ids.sort((a, b) => a - b);

function filled(count, config) {
  const cache = open(config);
  for (const id of range(count)) cache.set(keyOf(id), record(id, 0, 50));
  return cache;
}

test('keys, entries and the cache itself list the same entries, and count no hits', () => {
  const cache = filled(3000);
  const expected = new Map(range(3000).map((id) => [keyOf(id), record(id, 0, 50).toString()]));
  for (const pairs of [cache, cache.entries()]) {
    expect(new Map([...pairs].map(([key, value]) => [key, value.toString()]))).toEqual(expected);
  }
  expect(ascending([...cache.keys()].map(idOf))).toEqual(range(3000));
  expect(cache.stats()).toMatchObject({ hits: 0, misses: 0 });
});

test('is lazy', () => {
  const cache = filled(20_000, { shards: 1 });
  const keys = cache.keys();
  keys.next();
  cache.reset();
  expect([...keys].length).toBeLessThan(2000);
});

test('holds no lock between steps', async () => {
  const cache = filled(100, { shards: 1 });
  const thread = await startThread(cache);
  cache.entries().next();
  expect(await thread.run(({ cache }) => cache.set('key', 'value'))).toBe(true);
});

test('throws when the cache is closed under it', () => {
  const cache = filled(20_000);
  const keys = cache.keys();
  keys.next();
  cache.close();
  expect(() => [...keys]).toThrow(failure('ERR_CLOSED'));
});

describe.each(POLICIES)('under %s', (policy) => {
  test.each([
    ['spread', undefined],
    ['crowded', (key) => Math.imul(Number.parseInt(key, 10) % 61, 0x9e3779b1) >>> 0],
  ])('an entry there throughout is seen once while %s keys are rewritten, added and deleted', (_, hasher) => {
    const cache = filled(2000, { policy, hasher, shards: 2, maxEntriesInWindow: 1, maxEntrySize: 1 });
    const random = seeded(3);
    const seen = [];
    let next = 2000;
    for (const [key, value] of cache) {
      seen.push(idOf(key));
      versionOf(idOf(key), value);
      const id = random(1000);
      cache.set(keyOf(id), record(id, 1, random(200)));
      cache.delete(keyOf(1000 + random(1000)));
      for (let count = 0; count < 4 && next < 9000; count++) cache.set(keyOf(next), record(next++, 0, 50));
    }
    expect(ascending(seen.filter((id) => id < 1000))).toEqual(range(1000));
  });

  test('deleting each entry as it is seen misses none', () => {
    const cache = filled(5000, { policy, shards: 1 });
    for (const key of cache.keys()) expect(cache.delete(key)).toBe(true);
    expect(cache.len()).toBe(0);
  });

  test('ends, with whole pairs, while another thread wraps the ring', async () => {
    const cache = filled(1000, { policy, hardMaxCacheSize: 0.25, shards: 1 });
    const thread = await startThread(cache);
    const writing = thread.run(({ cache, flags, keyOf, record }) => {
      for (let id = 1000; Atomics.load(flags, 1) === 0; id++) {
        cache.set(keyOf(id), record(id, 0, id % 500));
        Atomics.add(flags, 0, 1);
      }
    });
    await until(thread.flags, 0);
    let pairs = 0;
    do {
      for (const [key, value] of cache) pairs += 1 + versionOf(idOf(key), value);
    } while (Atomics.load(thread.flags, 0) < 30_000);
    raise(thread.flags, 1);
    await writing;
    expect(pairs).toBeGreaterThan(100);
  });
});
