import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import { loadSnapshot, saveSnapshot } from 'bigcache/snapshot';
import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import { CacheAccess } from '../../dist/lib/internal.js';
import { bySet, heavyTest } from '../support/sets.js';
import { encodeFile, encodeRecords, fileOf, splitBlocks } from './spec.js';
import { contentsOf, fill, fixture, MIB, newCache, newPath, valueFor, wrongKeys } from './support.js';

const HOUR = 3_600_000;

async function copy(source, target) {
  const path = newPath();
  await saveSnapshot(source, path);
  await loadSnapshot(target, path);
  return target;
}

describe('keys and values', () => {
  test('an empty cache makes a file that loads', async () => {
    const path = pathToFileURL(newPath());
    expect(await saveSnapshot(newCache(), path)).toEqual({ entries: 0, bytes: 48 });
    expect(await loadSnapshot(newCache(), path)).toEqual({ entries: 0, bytes: 48 });
  });

  test('any string is a key, and any bytes are a value', async () => {
    const unit = fc.oneof(fc.nat(0xffff), fc.nat(0xff), fc.integer({ min: 0xd800, max: 0xdfff }));
    const string = fc.array(unit, { maxLength: 90 }).map((units) => String.fromCharCode(...units));
    const source = newCache();
    for (const [key, value] of fc.sample(fc.tuple(string, fc.uint8Array()), { seed: 1, numRuns: 2000 })) {
      source.set(key, value);
    }
    const odd = ['', '\0', '\0private', '\ud800', '\udc00', '\ufffd', '\ufeffmark', 'é', '😀', 'k'.repeat(65_536)];
    for (const [index, key] of odd.entries()) source.set(key, 'v'.repeat(index));
    expect(contentsOf(await copy(source, newCache()))).toEqual(contentsOf(source));
  });

  test('values of about a block, and of many, come back whole', async () => {
    const sizes = [...Array.from({ length: 12 }, (_, step) => MIB - 9 * step), MIB + 1, 3, 2 * MIB, 9 * MIB + 5];
    const source = newCache({ shards: 1 });
    for (const size of sizes) source.set(`${size}`, valueFor(size, size));
    const target = await copy(source, newCache());
    expect(sizes.filter((size) => !target.get(`${size}`)?.equals(valueFor(size, size)))).toEqual([]);
  });

  test.each([
    [{ shards: 1 }, { shards: 256 }],
    [{ shards: 64, policy: 'tinylfu', hardMaxCacheSize: 128 }, { shards: 1 }],
    [{ shards: 2 }, { policy: 'tinylfu', hardMaxCacheSize: 128 }],
  ])('a file of many blocks goes from %j to %j', async (from, to) => {
    const [path, target] = [newPath(), newCache(to)];
    const entries = bySet(4000, 20_000);
    const saved = await saveSnapshot(fill(newCache(from), entries, 1001), path);
    expect(saved).toEqual({ entries, bytes: statSync(path).size });
    expect(await loadSnapshot(target, path)).toEqual(saved);
    expect([target.len(), wrongKeys(target, 1001)]).toEqual([entries, []]);
  });

  test.each(bySet(['fifo'], ['fifo', 'tinylfu']))('a smaller %s cache takes what fits', async (policy) => {
    const source = fill(newCache(), 30_000);
    source.set('huge', Buffer.alloc(2 * MIB));
    source.set('large', Buffer.alloc(MIB - 1000));
    const target = await copy(source, newCache({ policy, hardMaxCacheSize: 1, shards: 4 }));
    expect(target.len()).toBeGreaterThan(3000);
    expect(target.capacity()).toBeLessThanOrEqual(MIB);
    expect(wrongKeys(target)).toEqual([]);
  });

  test('a key that the cache holds keeps its value and its lifetime', async () => {
    const [path, target] = [newPath(), newCache()];
    await saveSnapshot(fill(newCache(), 3), path);
    target.set('key1', 'newer', { ttl: HOUR });
    expect((await loadSnapshot(target, path)).entries).toBe(2);
    expect(target.getString('key1')).toBe('newer');
    expect(target.ttl('key1')).toBeLessThanOrEqual(HOUR);
  });

  test('a copy of something that lives elsewhere is not saved', async () => {
    const source = fill(newCache(), 1);
    new CacheAccess(source).write('copy', 'v', { transient: true });
    expect([source.len(), [...(await copy(source, newCache())).keys()]]).toEqual([2, ['key0']]);
  });

  test('saving and loading count as no reads', async () => {
    const source = fill(newCache(), 10);
    const target = await copy(source, newCache());
    for (const cache of [source, target]) expect(cache.stats()).toMatchObject({ hits: 0, misses: 0 });
  });
});

describe('lifetimes', () => {
  test('deadlines are absolute, and what has expired is neither saved nor loaded', async () => {
    const path = newPath();
    let now = 0;
    const source = newCache({ clock: () => now });
    for (const ttl of [100, 101, 200, 201, 3 * 365 * 24 * HOUR, 0]) source.set(`${ttl}`, 'v', { ttl });
    now = 100;
    expect((await saveSnapshot(source, path)).entries).toBe(5);

    now = 200;
    const target = newCache({ clock: () => now, lifeWindow: 50 });
    expect((await loadSnapshot(target, path)).entries).toBe(3);
    expect(Object.fromEntries([...target.keys()].map((key) => [key, target.ttl(key)]))).toEqual({
      201: 1,
      94608000000: 94608000000 - 200,
      0: Number.POSITIVE_INFINITY,
    });
  });

  test('the real clock is used where there is no other', async () => {
    const [path, target, deadline] = [newPath(), newCache(), Date.now() + HOUR];
    const records = [
      { key: 'past', deadline: Date.now() - 1 },
      { key: 'future', deadline },
    ];
    writeFileSync(path, fileOf(records));
    await loadSnapshot(target, path);
    expect([target.len(), target.getWithInfo('future').expiresAt]).toEqual([1, deadline]);
  });

  test('an append still renews a lifeWindow, and still leaves a ttl alone', async () => {
    let now = 0;
    const config = { clock: () => now, lifeWindow: 100 };
    const source = newCache(config);
    source.set('window', 'v');
    source.set('own', 'v', { ttl: 100 });
    now = 30;
    const target = await copy(source, newCache(config));
    for (const key of ['window', 'own']) target.append(key, 'v');
    expect([target.ttl('window'), target.ttl('own')]).toEqual([100, 70]);
  });

  test.each([99, 120])('a stale entry that is saved at %i keeps the rest of its grace', async (savedAt) => {
    let now = 0;
    const source = newCache({ clock: () => now });
    const options = { ttl: 100, staleWhileRevalidate: 50 };
    await source.getOrLoad('key', () => 'stale', options);
    now = savedAt;
    const path = newPath();
    await saveSnapshot(source, path);

    const readAt = async (time) => {
      const target = newCache({ clock: () => time });
      await loadSnapshot(target, path);
      return `${await target.getOrLoad('key', () => 'fresh', options)}`;
    };
    expect([await readAt(149), await readAt(150)]).toEqual(['stale', 'fresh']);
  });
});

describe('tags', () => {
  test('invalidated entries are not saved, and the others keep their tags', async () => {
    const source = newCache();
    const tags = ['gone', '', '\0', '\ud800', '\ud801', '\ufffd', 'é'];
    for (const tag of tags) source.set(`of ${tag}`, 'v', { tags: ['all', tag] });
    source.invalidateTags(['gone']);
    const target = await copy(source, newCache());
    expect(target.len()).toBe(tags.length - 1);
    for (const tag of tags.slice(1)) {
      expect(target.has(`of ${tag}`)).toBe(true);
      target.invalidateTags([tag]);
      expect(target.has(`of ${tag}`)).toBe(false);
    }
  });

  test('the longest key with the most and longest tags fits', async () => {
    const longest = (start, bytes) => `\ud800${start}`.padEnd(bytes - 2, 'x');
    const tags = Array.from({ length: 256 }, (_, index) => longest(index, 1024));
    const [source, key] = [newCache(), longest('key', 65_536)];
    source.set(key, valueFor('key', 2 * MIB), { tags });
    const target = await copy(source, newCache());
    expect(target.get(key).equals(valueFor('key', 2 * MIB))).toBe(true);
    target.invalidateTags([tags[255]]);
    expect(target.has(key)).toBe(false);
  });
});

describe('costs', () => {
  test('they are kept, and the cost function is not asked again', async () => {
    const source = newCache({ maxCost: 2 ** 40, cost: (value) => value.length });
    source.set('computed', 'four');
    source.set('given', 'v', { cost: 2 ** 33 + 0.5 });
    source.set('default', 'v');
    source.set('free', 'v', { cost: 0 });
    const cost = vi.fn(() => 99);
    const target = await copy(source, newCache({ maxCost: 2 ** 40, cost }));
    expect(target.remainingCost()).toBe(2 ** 40 - 2 ** 33 - 5.5);
    expect(cost).not.toHaveBeenCalled();
  });

  test('an entry that costs more than the whole budget is skipped', async () => {
    const source = newCache({ maxCost: 1000 });
    source.set('dear', 'v', { cost: 500 });
    source.set('cheap', 'v', { cost: 5 });
    expect([...(await copy(source, newCache({ maxCost: 10 }))).keys()]).toEqual(['cheap']);
  });
});

test.each([
  ['a constant hasher', () => 0, 300],
  ['a sound hasher', (key) => Math.imul(Number(key.slice(3)), 0x9e3779b1) >>> 0, bySet(5000, 50_000)],
])('caches with %s save and load', async (_, hasher, count) => {
  const source = fill(newCache({ hasher }), count);
  for (const target of [newCache({ hasher }), newCache()]) {
    await copy(source, target);
    expect([target.len(), wrongKeys(target)]).toEqual([count, []]);
  }
});

test('caches with one hasher order their keys differently, or a load would take quadratic time', () => {
  const hasher = (key) => Number(key.slice(3));
  const [first, second] = [1, 2].map(() => [...fill(newCache({ hasher, shards: 1 }), 100).keys()]);
  expect(first).not.toEqual(second);
});

describe('the format', () => {
  test('a saved file is, byte for byte, what the documentation describes', async () => {
    const [path, cache] = [newPath(), newCache({ clock: () => 1000, maxCost: 10 })];
    const terms = { cost: 2.5, tags: ['é', '\udc00'] };
    await cache.getOrLoad('key', () => 'value', { ttl: 500, staleWhileRevalidate: 20, ...terms });
    await saveSnapshot(cache, path);
    const file = readFileSync(path);
    const block = encodeRecords([{ key: 'key', value: 'value', deadline: 1500, grace: 20, ...terms }]);
    expect(file).toEqual(encodeFile([block], { id: file.readBigUInt64LE(16) }));
  });

  test("an entry's own stale periods make it version 2, and a remembered absence is left out", async () => {
    const [path, cache] = [newPath(), newCache({ clock: () => 1000 })];
    const periods = { staleWhileRevalidate: 20, staleIfError: 70 };
    cache.set('key', 'value', { ttl: 500, ...periods });
    await cache.getOrLoad('none', () => undefined, { negativeTtl: 500 });
    await saveSnapshot(cache, path);
    const file = readFileSync(path);
    const block = encodeRecords([{ key: 'key', value: 'value', deadline: 1500, grace: 70, ...periods }]);
    expect(file).toEqual(encodeFile([block], { version: 2, id: file.readBigUInt64LE(16) }));
  });

  // Never make this file anew either. Its entries expired at 1,000,000.
  test('a version 2 file loads', async () => {
    const cache = newCache({ clock: () => 1_000_500, logger: { error() {} } });
    expect((await loadSnapshot(cache, fixture('version-2.snap'))).entries).toBe(4);
    const read = (key, loader, options) => cache.getOrLoad(key, loader, options).then(String, () => 'failed');
    const failing = () => Promise.reject(new Error('the source is down'));
    expect(cache.getString('plain')).toBe('value');
    expect(await read('while revalidating', () => 'fresh')).toBe('stale for 1,000');
    expect(await read('if error', failing)).toBe('stale for 2,000');
    expect(await read('if error', () => 'fresh')).toBe('fresh');
    expect(await read('never while revalidating', failing, { staleWhileRevalidate: 5000 })).toBe('stale on errors');
    expect(await read('never while revalidating', () => 'fresh', { staleWhileRevalidate: 5000 })).toBe('fresh');
  });

  // Never make this file anew: it stands for the files that users have.
  test('a version 1 file loads', async () => {
    const cache = newCache({ clock: () => 1_000_000, maxCost: 100 });
    expect(splitBlocks(readFileSync(fixture('version-1.snap'))).length).toBeGreaterThan(1);
    expect((await loadSnapshot(cache, fixture('version-1.snap'))).entries).toBe(8);
    expect(Object.fromEntries([...cache].map(([key, value]) => [key, value.toString('latin1')]))).toEqual({
      '': '',
      plain: 'value',
      'é😀': '\x00\xff\x80',
      '\0\ud800': 'lone surrogate',
      timed: 'until 2,000,000',
      dear: 'costs 12.5',
      tagged: 'a and a lone surrogate',
    });
    expect(cache.remainingCost()).toBe(100 - 12.5 - 7);
    expect(`${await cache.getOrLoad('stale', () => 'fresh', { staleWhileRevalidate: 2000 })}`).toBe('in its grace');
    expect([cache.ttl('timed'), cache.ttl('plain')]).toEqual([1_000_000, Number.POSITIVE_INFINITY]);
    cache.invalidateTags(['\udc00']);
    expect(cache.has('tagged')).toBe(false);
  });
});

heavyTest('a file of many entries loads whole into a large cache, and fills a small one', async () => {
  const source = fill(newCache(), 120_000, 8);
  expect((await copy(source, newCache())).len()).toBe(120_000);
  const small = await copy(source, newCache({ hardMaxCacheSize: 1 }));
  expect(small.stats().usedBytes).toBeGreaterThan(0.6 * MIB);
});
