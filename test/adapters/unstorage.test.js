import driver from 'bigcache/unstorage';
import fc from 'fast-check';
import { createStorage } from 'unstorage';
import { expect, test, vi } from 'vitest';
import { failure, MiB, open } from '../support/caches.js';
import { cacheName, freezeTime, startFixture } from './support.js';

const storageOf = (options) => createStorage({ driver: driver(options) });

test("its answers are those of unstorage's memory driver", async () => {
  const [ours, theirs] = [storageOf({ cache: open() }), createStorage()];
  const key = fc.constantFrom('a', 'a:b', 'a/c', 'ab', 'é', `a:${'long'.repeat(1000)}`);
  const value = fc.constantFrom('', 'text', '\ud800', 0, null, true, { list: [1] }, undefined);
  const step = fc.oneof(
    fc.tuple(fc.constantFrom('getItem', 'getItemRaw', 'hasItem', 'removeItem', 'getMeta'), key),
    fc.tuple(fc.constant('setItem'), key, value),
    fc.tuple(fc.constant('setItemRaw'), key, fc.constantFrom('raw', Buffer.from([255, 0]), Uint16Array.of(7))),
    fc.tuple(fc.constant('setMeta'), key, fc.constant({ owner: 'ada' })),
    fc.tuple(fc.constant('getItems'), fc.array(key, { maxLength: 3 })),
    fc.tuple(fc.constantFrom('getKeys', 'getKeys', 'getKeys', 'clear'), fc.constantFrom(undefined, 'a')),
  );
  for (const [method, ...args] of fc.sample(step, { seed: 25, numRuns: 2000 })) {
    const answers = [await ours[method](...args), await theirs[method](...args)];
    if (method === 'getKeys') for (const keys of answers) keys.sort();
    expect(answers[0]).toEqual(answers[1]);
  }
});

test('two processes share the items, which outlast dispose', async () => {
  const name = cacheName();
  const storage = storageOf({ driver: 'bigcache/unstorage', name, hardMaxCacheSize: 8 });
  await storage.setItem('question', { number: 6 });
  expect((await startFixture('storage.js', name)).ready).toEqual({ number: 6 });
  const answer = await storage.getItemRaw('answer');
  expect([answer, answer.buffer.byteLength]).toEqual([Buffer.from([0, 255]), 2]);
  await storage.dispose();
  await expect(storage.getItem('question')).rejects.toEqual(failure('ERR_CLOSED'));
});

test("a ttl is in seconds, and without one the cache's lifeWindow applies", async () => {
  freezeTime();
  const storage = storageOf({ cache: open({ lifeWindow: 1000 }) });
  await storage.setItems([
    { key: 'own', value: 1, options: { ttl: 2 } },
    { key: 'zero', value: 1, options: { ttl: 0 } },
    { key: 'none', value: 1 },
  ]);
  vi.advanceTimersByTime(1999);
  expect(await storage.getKeys()).toEqual(['own']);
  vi.advanceTimersByTime(1);
  expect(await storage.getKeys()).toEqual([]);
});

test("clear and dispose leave other prefixes, other keys and the caller's cache alone", async () => {
  const cache = open();
  const [plain, shop] = [storageOf({ cache }), storageOf({ cache, prefix: 'shop:' })];
  cache.set('other', '');
  await Promise.all([plain.setItem('key', 1), shop.setItem('key', 2)]);
  await plain.clear();
  await plain.dispose();
  expect([...cache.keys()].sort()).toEqual(['other', 'shop:unstorage|key']);
});

test('bad input is an error, and the old value stays', async () => {
  const cache = open({ hardMaxCacheSize: 1 });
  expect(() => driver({})).toThrow(failure('ERR_CONFIG', 'name'));
  expect(() => driver({ cache, name: 'both' })).toThrow(failure('ERR_CONFIG', 'name'));
  expect(() => driver({ cache, prefix: 7 })).toThrow(failure('ERR_CONFIG', 'prefix'));
  expect(() => driver({ name: cacheName(), hardMaxCacheSze: 8 })).toThrow(failure('ERR_CONFIG', 'hardMaxCacheSize'));
  expect(() => driver({ cache: new Map() })).toThrow(TypeError);
  const storage = storageOf({ cache });
  await storage.setItem('key', 'old');
  await expect(storage.setItem('key', 'x'.repeat(MiB))).rejects.toEqual(failure('ERR_ENTRY_TOO_BIG'));
  await expect(storage.setItem('key', 'new', { ttl: '1m' })).rejects.toThrow(TypeError);
  expect(await storage.getItem('key')).toBe('old');
});
