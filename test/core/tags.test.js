import { RemoveReason } from 'bigcache';
import { describe, expect, test, vi } from 'vitest';
import { seeded } from '../../build/scripts/soak/random.js';
import { MiB, open, openObserved, POLICIES, range } from '../support/caches.js';
import { bySet, heavyTest } from '../support/sets.js';
import { startThread, startThreads } from '../support/threads.js';

describe.each(POLICIES)('under %s', (policy) => {
  test('an invalidated entry is a miss for every call, and other entries stay', () => {
    const cache = open({ policy });
    cache.set('both', 'value', { tags: ['red', 'blue'] });
    cache.set('blue', 'value', { tags: ['blue'] });
    cache.set('red', 'value', { tags: [] });
    cache.invalidateTags(['red', 'unused']);
    cache.invalidateTags([]);
    for (const read of ['get', 'getString', 'getWithInfo', 'ttl']) expect(cache[read]('both')).toBeUndefined();
    expect(cache.getInto('both', Buffer.alloc(8))).toBe(-1);
    expect([...cache.keys()].sort()).toEqual(['blue', 'red']);
    expect([cache.has('both'), cache.expire('both', 5)]).toEqual([false, false]);
    expect(cache.compareAndSet('both', 'value', 'other')).toBe(false);
    cache.append('both', 'new');
    expect(cache.getString('both')).toBe('new');
  });

  test('an entry set after the invalidation stays, with no tick of the clock between', () => {
    const { cache } = openObserved({ policy });
    for (const round of range(100)) {
      cache.set('key', `${round}`, { tags: ['tag'] });
      expect(cache.getString('key')).toBe(`${round}`);
      cache.invalidateTags(['tag']);
      expect(cache.has('key')).toBe(false);
    }
  });

  test.each([[['new']], [undefined]])('overwriting an entry replaces its tags with %j', (tags) => {
    const cache = open({ policy });
    cache.set('key', 'value', { tags: ['old'] });
    cache.set('key', 'other', { tags });
    cache.invalidateTags(['old']);
    expect(cache.has('key')).toBe(true);
    cache.invalidateTags(['new']);
    expect(cache.has('key')).toBe(tags === undefined);
  });

  heavyTest('endless tags take bounded memory, bring no entry back and drop no other', () => {
    const { cache, time } = openObserved({ policy, hardMaxCacheSize: 4, onRemoveWithReason: undefined });
    for (const id of range(200)) cache.set(`lasting${id}`, 'value', { tags: [`lasting${id}`] });
    cache.invalidateTags(range(100).map((id) => `lasting${id}`));
    let wrong = 0;
    for (let id = 0; id < 300_000; id++, time.now++) {
      cache.set(`key${id}`, 'value', { ttl: 500, tags: [`tag${id}`] });
      if (id % 2 === 0) cache.invalidateTags([`tag${id}`]);
      if (id >= 400 && cache.has(`key${id - 400}`) !== (id % 2 === 1)) wrong++;
    }
    expect(wrong).toBe(0);
    expect(range(200).filter((id) => cache.has(`lasting${id}`))).toEqual(range(200).slice(100));
    expect(cache.capacity()).toBeLessThanOrEqual(4 * MiB);
  });
});

test('without a cap, endless invalidations take bounded memory', () => {
  const cache = open({ shards: 2, cleanWindow: 0 });
  cache.set('key', 'value', { tags: ['lasting'] });
  // 64 MiB of tags.
  for (const id of range(65_536)) cache.invalidateTags([`${id}`.padEnd(1024)]);
  expect(cache.capacity()).toBeLessThan(20 * MiB);
  expect(cache.has('key')).toBe(true);
});

test('tags that look alike are different tags', () => {
  const cache = open();
  const tags = ['', '\0', 'a', 'a\0', 'A', 'é', 'e\u0301', '\ud800', '\ud801', '\ufffd', 'x'.repeat(1024)];
  for (const tag of tags) cache.set(tag, 'value', { tags: [tag] });
  tags.forEach((tag, index) => {
    cache.invalidateTags([tag]);
    expect(tags.filter((key) => cache.has(key))).toEqual(tags.slice(index + 1));
  });
});

test('any one of 256 tags invalidates an entry', () => {
  const cache = open();
  const tags = range(256).map((index) => `tag${index}`);
  for (const tag of tags) {
    cache.set('key', 'value', { tags });
    expect(cache.getString('key')).toBe('value');
    cache.invalidateTags([tag]);
    expect(cache.has('key')).toBe(false);
  }
});

test.each([0.03, 1])(
  'a cache of %d MiB takes invalidations of short and long tags in any order',
  (hardMaxCacheSize) => {
    const cache = open({ hardMaxCacheSize, cleanWindow: 0 });
    const random = seeded(7);
    cache.set('lasting', 'value', { tags: ['lasting'] });
    for (const round of range(60)) {
      const longest = [1, 50, 1000][random(3)];
      for (const id of range(100)) {
        const tag = `${random(round % 2 ? 5 : 1000)}`.padEnd(random(longest), id % 2 ? 'x' : ' ');
        cache.set('key', 'value', { tags: [tag] });
        cache.invalidateTags([tag]);
        expect(cache.has('key')).toBe(false);
      }
      cache.invalidateTags([`${'x'.repeat(1021)}€`]);
      cache.set('lasting', cache.get('lasting'), { tags: ['lasting'] });
    }
  },
);

test('expire keeps the tags', () => {
  const cache = open();
  cache.set('key', 'value', { tags: ['tag'] });
  cache.expire('key', 60_000);
  cache.invalidateTags(['tag']);
  expect(cache.has('key')).toBe(false);
});

test('an invalidated entry is reported as Deleted, when overwritten or swept', async () => {
  const { cache, removals } = openObserved({ cleanWindow: 1 });
  for (const key of ['overwritten', 'swept']) cache.set(key, 'value', { tags: ['tag'] });
  cache.invalidateTags(['tag']);
  cache.set('overwritten', 'other');
  await vi.waitFor(() => expect(cache.len()).toBe(1), 30_000);
  expect(removals).toEqual(['overwritten', 'swept'].map((key) => [key, 'value', RemoveReason.Deleted]));
});

test('an invalidation in one thread holds in another', async () => {
  const cache = open();
  const thread = await startThread(cache);
  cache.set('key', 'value', { tags: ['tag'] });
  expect(cache.has('key')).toBe(true);
  await thread.run(({ cache }) => cache.invalidateTags(['tag']));
  expect(cache.has('key')).toBe(false);
});

test('threads that invalidate at once miss no entry and drop no other', async () => {
  const cache = open({ hardMaxCacheSize: 2, shards: 2, cleanWindow: 1 });
  const churn = ({ cache }, name, rounds) => {
    let wrong = 0;
    for (let round = 0; round < rounds; round++) {
      const [key, before] = [`${name}:${round % 50}`, `${name}:${(round + 49) % 50}`];
      cache.set(key, 'value', { tags: ['common', `${name}:${round}`] });
      cache.invalidateTags([`${name}:${round - 1}`]);
      if (!cache.has(key) || cache.has(before)) wrong++;
    }
    return wrong;
  };
  const threads = await startThreads(3, cache);
  expect(await Promise.all(threads.map((thread, name) => thread.run(churn, name, bySet(3000, 20_000))))).toEqual([
    0, 0, 0,
  ]);
});
