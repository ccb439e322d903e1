import { BigCache, jsonCodec } from 'bigcache';
import { expect, test, vi } from 'vitest';
import { DOWN, failing, never, setUp, turn } from './support.js';

const texts = async (loading) => (await loading).map((value) => value?.toString());
const mapOf = (object) => new Map(Object.entries(object));
const echo = (keys) => new Map(keys.map((key) => [key, key]));

test("one call loads the missing keys, and the values come in the keys' order", async () => {
  const { cache } = setUp();
  cache.set('hit', 'cached');
  const loader = vi.fn((keys) => keys.reverse() && mapOf({ b: 'B', a: '', unasked: 'X' }));
  const values = await cache.getOrLoadMany(['a', 'hit', 'none', 'b', 'b'], loader, { ttl: 50 });
  values[3].fill('?');
  expect(await texts(values)).toEqual(['', 'cached', undefined, '?', 'B']);
  expect(loader.mock.calls.map(([keys]) => keys)).toEqual([['b', 'none', 'a']]);
  expect([[...cache.keys()].sort(), cache.ttl('b')]).toEqual([['a', 'b', 'hit'], 50]);
});

test('hits, remembered absences and no keys at all call no loader', async () => {
  const { cache } = setUp();
  await cache.getOrLoadMany(['a', 'none'], () => mapOf({ a: 'A' }), { negativeTtl: 50 });
  expect(await texts(cache.getOrLoadMany(new Set(['none', 'a']), failing))).toEqual([undefined, 'A']);
  expect(await cache.getOrLoadMany([], failing, { forceRefresh: true })).toEqual([]);
});

test('batches and single calls share their loads', async () => {
  const { cache, loader, calls } = setUp();
  const single = cache.getOrLoad('a', loader);
  const first = cache.getOrLoadMany(['a', 'b', 'c'], loader);
  const second = cache.getOrLoadMany(['d', 'c'], loader);
  const joiner = cache.getOrLoad('b', loader);
  expect(calls.map(({ asked }) => asked)).toEqual(['a', ['b', 'c'], ['d']]);
  for (const { asked, resolve } of calls) resolve(Array.isArray(asked) ? echo(asked) : asked);
  expect(await texts([await single, await joiner, ...(await first), ...(await second)])).toEqual([...'ababcdc']);
});

test('a write overtakes its own key alone', async () => {
  const { cache } = setUp();
  const loader = (keys) => cache.set('a', 'written') && echo(keys);
  expect(await texts(cache.getOrLoadMany(['a', 'b'], loader))).toEqual(['a', 'b']);
  expect([cache.getString('a'), cache.getString('b')]).toEqual(['written', 'b']);
});

test('stale keys are refreshed in the same call, which is waited for only where a key is missing', async () => {
  const { cache, time, loader, calls } = setUp();
  for (const key of 'abc') cache.set(key, `old ${key}`, { ttl: 10, staleWhileRevalidate: 100 });
  time.now += 10;
  expect(await texts(cache.getOrLoadMany(['a', 'b'], loader))).toEqual(['old a', 'old b']);
  const mixed = texts(cache.getOrLoadMany(['b', 'c', 'd'], loader));
  expect(calls.map(({ asked, context }) => [asked, [...context.stale].join(';')])).toEqual([
    [['a', 'b'], 'a,old a;b,old b'],
    [['c', 'd'], 'c,old c'],
  ]);
  for (const { asked, resolve } of calls) resolve(echo(asked));
  expect([await mixed, [...'abcd'].map((key) => cache.getString(key))]).toEqual([['old b', 'old c', 'd'], [...'abcd']]);
});

test('a failure gives stale values if every key has one, is then logged once, and otherwise rejects', async () => {
  const { cache, time, lines } = setUp();
  for (const key of 'ab') cache.set(key, key, { ttl: 10, staleIfError: 100 });
  time.now += 10;
  expect([await texts(cache.getOrLoadMany(['a', 'b'], failing)), lines.length]).toEqual([['a', 'b'], 1]);
  await expect(cache.getOrLoadMany(['c', 'a', 'd'], failing)).rejects.toBe(DOWN);
  expect(await texts(cache.getOrLoadMany(['c', 'd'], echo))).toEqual(['c', 'd']);
});

test('the signal fires only when nobody waits for any of the keys', async () => {
  const { cache, loader, calls } = setUp();
  const [batch, single] = [new AbortController(), new AbortController()];
  const settled = Promise.allSettled([
    cache.getOrLoadMany(['a', 'b'], loader, { signal: batch.signal }),
    cache.getOrLoad('b', loader, { signal: single.signal }),
  ]);
  batch.abort('batch');
  expect(calls[0].signal.aborted).toBe(false);
  single.abort('single');
  expect([calls[0].signal, ...(await settled)].map(({ reason }) => reason)).toEqual(['single', 'batch', 'single']);
});

test('keys that are cut off together are loaded again with one call', async () => {
  const { cache, time } = setUp();
  const starter = BigCache.attach(cache.handle, { clock: () => time.now });
  starter.getOrLoadMany(['a', 'b'], never).catch(() => {});
  const loader = vi.fn(echo);
  const waiting = texts(cache.getOrLoadMany(['a', 'b'], loader));
  starter.close();
  expect([await waiting, loader.mock.calls.length]).toEqual([['a', 'b'], 1]);
});

test.each([
  ['keys that are no array', 'ab', echo, 'keys'],
  ['a key that is no string', ['a', 5], echo, 'key'],
  ['a loader that is no function', ['a'], undefined, 'loader'],
  ['a result that is no Map', ['a'], () => ({ a: 'A' }), 'a Map'],
])('%s: an error, nothing stored and no key held', async (_, keys, loader, words) => {
  const { cache } = setUp();
  for (const view of [cache, cache.withCodec(jsonCodec)]) {
    for (const forceRefresh of [false, true]) {
      await expect(view.getOrLoadMany(keys, loader, { forceRefresh })).rejects.toThrow(words);
    }
  }
  await turn();
  expect([cache.len(), await texts(cache.getOrLoadMany(['a', 'b'], echo))]).toEqual([0, ['a', 'b']]);
});

test('a typed view encodes and decodes values and stale values', async () => {
  const { cache } = setUp();
  const typed = cache.withCodec(jsonCodec);
  typed.set('a', { n: 1 });
  const loader = (_, { stale, options }) => Object.assign(options, { ttl: 9 }) && mapOf({ a: [...stale], b: null });
  const values = await typed.getOrLoadMany(['a', 'b', 'c'], loader, { forceRefresh: true });
  expect([values, typed.get('b'), typed.ttl('a')]).toEqual([[[['a', { n: 1 }]], null, undefined], null, 9]);
});
