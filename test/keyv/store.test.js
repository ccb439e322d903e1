import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { Worker } from 'node:worker_threads';
import { BigCache } from 'bigcache';
import { KeyvBigCache } from 'bigcache/keyv';
import { createCache } from 'cache-manager';
import Keyv from 'keyv';
import { describe, expect, onTestFinished, test, vi } from 'vitest';

/** Only the cache reads this clock. Keyv's own expiry check goes by the real one, so it cannot hide a lost TTL. */
function setUp(config) {
  const clock = { now: 1000 };
  const cache = BigCache.create({ hardMaxCacheSize: 16, cleanWindow: 0, clock: () => clock.now, ...config });
  onTestFinished(() => cache.close());
  const keyvWith = (options) => new Keyv({ store: new KeyvBigCache(cache), ...options });
  return { cache, clock, keyvWith, keyv: keyvWith() };
}

async function collect(keyv) {
  const pairs = [];
  for await (const pair of keyv.iterator()) pairs.push(pair);
  return pairs.sort();
}

const HOUR = 3_600_000;

describe('lifetimes', () => {
  test('a TTL is relative and ends on the millisecond', async () => {
    const { keyv, clock } = setUp();
    await keyv.set('key', 'value', HOUR);
    clock.now += HOUR - 1;
    expect([await keyv.get('key'), await keyv.has('key')]).toEqual(['value', true]);
    clock.now += 1;
    expect([await keyv.get('key'), await keyv.has('key'), await collect(keyv)]).toEqual([undefined, false, []]);
  });

  test("each write of a batch has its own TTL, or Keyv's default", async () => {
    const { keyvWith, clock } = setUp();
    const keyv = keyvWith({ ttl: 2 * HOUR });
    await keyv.setMany([
      { key: 'short', value: 1, ttl: HOUR },
      { key: 'default', value: 2 },
      { key: 'long', value: 3, ttl: 3 * HOUR },
    ]);
    clock.now += HOUR;
    expect(await keyv.getMany(['short', 'default', 'long'])).toEqual([undefined, 2, 3]);
    clock.now += HOUR;
    expect(await keyv.hasMany(['short', 'default', 'long'])).toEqual([false, false, true]);
  });

  test('writes with one TTL reach the cache as one batch, and the last write of a key wins', async () => {
    const { keyv, cache } = setUp();
    const setMany = vi.spyOn(cache, 'setMany');
    const writes = [
      ['a', HOUR],
      ['b', HOUR],
      ['c', HOUR],
      ['b', -1],
      ['a', 2 * HOUR],
      ['a', HOUR],
    ];
    expect(await keyv.setMany(writes.map(([key, ttl], value) => ({ key, value, ttl })))).toEqual(
      writes.map(() => true),
    );
    expect(setMany.mock.calls.map(([entries]) => entries.length)).toEqual([3, 1, 1]);
    expect(await keyv.getMany(['a', 'b', 'c'])).toEqual([5, undefined, 2]);
    expect([await keyv.setMany([]), await keyv.getMany([])]).toEqual([[], []]);
  });

  test('a TTL that arrives as text counts as its number', async () => {
    const { keyvWith, clock } = setUp();
    const keyv = keyvWith({ ttl: ' 2500\n' });
    await keyv.set('default', 1);
    await keyv.setMany([{ key: 'own', value: 2, ttl: '1e4' }]);
    clock.now += 2499;
    expect(await keyv.getMany(['default', 'own'])).toEqual([1, 2]);
    clock.now += 1;
    expect(await keyv.getMany(['default', 'own'])).toEqual([undefined, 2]);
    clock.now += 7500;
    expect(await keyv.get('own')).toBeUndefined();
  });

  test.each([undefined, null, 0, '0', ''])("with a TTL of %s the cache's lifeWindow applies", async (ttl) => {
    const { cache, clock } = setUp({ lifeWindow: HOUR });
    const store = new KeyvBigCache(cache);
    await store.set('key', 'value', ttl);
    clock.now += HOUR - 1;
    expect(await store.get('key')).toBe('value');
    clock.now += 1;
    expect(await store.get('key')).toBeUndefined();
  });

  test('a negative TTL replaces the old value with nothing', async () => {
    const { keyv, cache } = setUp();
    await keyv.set('key', 'old');
    expect(await keyv.set('key', 'new', -5)).toBe(true);
    expect(cache.len()).toBe(0);
  });
});

describe.each([true, false])('namespaces with useKeyPrefix %s', (useKeyPrefix) => {
  const names = ['a', 'a:b', 'a%3Ab', 'ab', undefined];

  test.each(names)('clearing %s leaves the others and the keys of the cache itself', async (cleared) => {
    const { cache, keyvWith } = setUp();
    const all = names.map((namespace) => keyvWith({ namespace, useKeyPrefix }));
    for (const [index, keyv] of all.entries()) {
      await keyv.set('b:c', index);
      await keyv.set('c', index);
    }
    cache.set('a:c', 'direct');

    await all[names.indexOf(cleared)].clear();

    for (const [index, keyv] of all.entries()) {
      const expected = names[index] === cleared ? undefined : index;
      expect(await keyv.getMany(['b:c', 'c'])).toEqual([expected, expected]);
    }
    expect(cache.getString('a:c')).toBe('direct');
    expect(cache.len()).toBe(2 * (names.length - 1) + 1);
  });

  test('iteration gives the keys as they were set', async () => {
    const { keyvWith } = setUp();
    const keyv = keyvWith({ namespace: 'users', useKeyPrefix });
    await keyv.set('x:y', 1);
    await keyvWith({ namespace: 'users2', useKeyPrefix }).set('z', 2);
    expect(await collect(keyv)).toEqual([['x:y', 1]]);
  });
});

describe('one store', () => {
  test('for two namespaces warns, keeps their keys apart, and refuses to clear', async () => {
    const warn = vi.fn();
    const carts = setUp({ logger: { warn } }).keyvWith({ namespace: 'carts', throwOnErrors: true });
    await carts.set('7', 'cart');
    const users = new Keyv(carts.store, { namespace: 'users' });
    expect(warn).toHaveBeenCalledExactlyOnceWith(expect.stringMatching(/each Keyv its own/));
    await users.set('7', 'user');
    await expect(carts.clear()).rejects.toMatchObject({ code: 'ERR_CONFIG' });
    expect([await carts.get('7'), await users.get('7')]).toEqual(['cart', 'user']);
  });

  test('for two namespaces refuses keys that do not say whose they are', async () => {
    const options = { useKeyPrefix: false, throwOnErrors: true };
    const carts = setUp({ logger: { warn() {} } }).keyvWith({ namespace: 'carts', ...options });
    await new Keyv(carts.store, { namespace: 'users' }).set('7', 'user');
    await expect(carts.set('7', 'cart')).rejects.toThrow(/each Keyv its own/);
    await expect(carts.get('7')).rejects.toThrow(/each Keyv its own/);
  });

  test('serves two Keyvs with the same namespace', async () => {
    const { keyv } = setUp();
    await new Keyv(keyv.store).set('key', 1);
    expect(await keyv.get('key')).toBe(1);
  });

  test('follows a Keyv that changes its namespace', async () => {
    const { keyv, cache } = setUp();
    keyv.namespace = 'users';
    await keyv.set('key', 1);
    expect([...cache.keys()]).toEqual(['keyv:users:users:key']);
    await keyv.clear();
    expect(cache.len()).toBe(0);
  });
});

test('clearing many keys lets the event loop run', async () => {
  const { cache } = setUp();
  const store = new KeyvBigCache(cache);
  await store.setMany(Array.from({ length: 10_000 }, (_, index) => ({ key: `${index}`, value: 'v' })));
  let leftAtNextTurn;
  setImmediate(() => {
    leftAtNextTurn = cache.len();
  });
  await store.clear();
  expect(leftAtNextTurn).toBeGreaterThan(0);
  expect(cache.len()).toBe(0);
});

describe('values', () => {
  test.each([[''], ['ÿ'], ['\ufeffmark'], ['lone \ud800'], [Buffer.of(0xff, 0)], [null], [0]])(
    '%j comes back as it went in',
    async (value) => {
      const store = new KeyvBigCache(setUp().cache);
      await store.set('key', value);
      expect(await store.get('key')).toEqual(value);
    },
  );

  test("objects are cloned when Keyv's serializer is off", async () => {
    const keyv = setUp().keyvWith({ serialize: undefined, deserialize: undefined });
    const value = { at: new Date(5), ids: new Set([1n]) };
    await keyv.set('key', value);
    expect(await keyv.get('key')).toEqual(value);
  });
});

describe('failures', () => {
  test('a value that is too big fails alone in its batch, and Keyv hears why', async () => {
    const { keyv } = setUp({ hardMaxCacheSize: 1 });
    const errors = [];
    keyv.on('error', (error) => errors.push(error.code));
    const big = 'x'.repeat(2 ** 21);
    const batch = ['a', big, 'c'].map((value, index) => ({ key: `${index}`, value }));
    expect(await keyv.setMany(batch)).toEqual([true, false, true]);
    expect(await keyv.set('0', big)).toBe(false);
    expect(await keyv.getMany(['0', '1', '2'])).toEqual(['a', undefined, 'c']);
    expect(errors).toEqual(['ERR_ENTRY_TOO_BIG', 'ERR_ENTRY_TOO_BIG']);
  });

  test('deleting a batch goes on past a missing key', async () => {
    const { keyv } = setUp();
    await keyv.set('there', 1);
    expect(await keyv.deleteMany(['missing', 'there'])).toBe(false);
    expect(await keyv.has('there')).toBe(false);
  });

  test('wrong arguments are refused', async () => {
    const store = new KeyvBigCache(setUp().cache);
    expect(() => new KeyvBigCache(new Map())).toThrow(TypeError);
    await expect(store.get({})).rejects.toThrow(TypeError);
    await expect(store.set('key', 'value', '5m')).rejects.toThrow(TypeError);
    await expect(store.set('key', 'value', Number.NaN)).rejects.toThrow(/ttl/);
  });

  test('disconnecting leaves the cache open, and a closed cache rejects', async () => {
    const { keyv, cache } = setUp();
    await keyv.set('key', 1);
    await keyv.disconnect();
    expect(await keyv.get('key')).toBe(1);
    cache.close();
    await expect(keyv.store.get('key')).rejects.toMatchObject({ code: 'ERR_CLOSED' });
  });
});

describe('cache-manager', () => {
  test('wrap loads once, and again when the TTL has passed', async () => {
    const { keyv, clock } = setUp();
    const manager = createCache({ stores: [keyv] });
    const load = vi.fn(async () => ({ version: load.mock.calls.length }));
    const wrap = () => manager.wrap('user', load, HOUR);

    expect(await Promise.all([wrap(), wrap()])).toEqual([{ version: 1 }, { version: 1 }]);
    expect(await wrap()).toEqual({ version: 1 });
    clock.now += HOUR;
    expect(await wrap()).toEqual({ version: 2 });
  });

  test('its batch methods and clear work', async () => {
    const manager = createCache({ stores: [setUp().keyv] });
    await manager.mset(['a', 'b', 'c'].map((key) => ({ key, value: key })));
    await manager.mdel(['b']);
    expect(await manager.mget(['a', 'b', 'c'])).toEqual(['a', undefined, 'c']);
    await manager.clear();
    expect(await manager.get('a')).toBeUndefined();
  });
});

test('a Keyv in another thread sees the same entries', async () => {
  const { keyv, cache } = setUp({ clock: undefined });
  await keyv.set('question', 21);
  await once(new Worker(new URL('fixtures/double.js', import.meta.url), { workerData: cache.handle }), 'exit');
  expect(await keyv.get('answer')).toBe(42);
});

test("the store's type is a KeyvStoreAdapter", () => {
  const path = (relative) => fileURLToPath(new URL(relative, import.meta.url));
  const flags = ['--ignoreConfig', '--noEmit', '--strict', '--skipLibCheck', '--module', 'nodenext', '--types', 'node'];
  const tsc = spawnSync(process.execPath, [
    path('../../node_modules/typescript/bin/tsc'),
    ...flags,
    path('fixtures/types.ts'),
  ]);
  expect({ status: tsc.status, output: `${tsc.stdout}` }).toEqual({ status: 0, output: '' });
});
