import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { finished, pipeline } from 'node:stream/promises';
import { BigCache } from 'bigcache';
import { BigCacheStore } from 'bigcache/undici';
import fc from 'fast-check';
import { Agent, cacheStores, fetch, interceptors, request } from 'undici';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { failure, KiB, MiB, open, range } from '../support/caches.js';
import { bySet } from '../support/sets.js';
import { cacheName, freezeTime, gate, interrupt, listen, startFixture } from './support.js';

function clientOf(store, options) {
  const dispatcher = new Agent().compose(interceptors.cache({ store, ...options }));
  onTestFinished(() => dispatcher.destroy());
  return dispatcher;
}

const read = async (dispatcher, url, options) => (await fetch(url, { dispatcher, ...options })).text();

/** An origin that answers with the number of the request, or with 304 to its one ETag. `seen` lists the statuses. */
async function counting(headers) {
  const seen = [];
  const url = await listen((request, response) => {
    response.sendDate = false;
    seen.push(request.headers['if-none-match'] === '"1"' ? 304 : 200);
    response.writeHead(seen.at(-1), { 'cache-control': 'max-age=10', ...headers }).end(`${seen.length}`);
  });
  return { url, seen };
}

describe.each([
  ['BigCacheStore', () => new BigCacheStore(open({ lifeWindow: 1000 }))],
  ["undici's own store", () => new cacheStores.MemoryCacheStore()],
])('%s', (_, makeStore) => {
  test('serves a response while it is fresh, and then revalidates it', async () => {
    freezeTime();
    const client = clientOf(makeStore());
    const { url, seen } = await counting({ etag: '"1"' });
    await read(client, url);
    vi.advanceTimersByTime(9000);
    expect([await read(client, url), seen]).toEqual(['1', [200]]);
    vi.advanceTimersByTime(2000);
    expect([await read(client, url), seen]).toEqual(['1', [200, 304]]);
  });

  test('renews a stale response in the background, and keeps its body', async () => {
    freezeTime();
    const store = makeStore();
    const client = clientOf(store);
    const { url, seen } = await counting({ etag: '"1"', 'cache-control': 'max-age=10, stale-while-revalidate=60' });
    await read(client, url);
    vi.advanceTimersByTime(20_000);
    expect(await read(client, url)).toBe('1');
    await expect.poll(() => store.get({ origin: url, method: 'GET', path: '/' }).staleAt > Date.now()).toBe(true);
    expect([await read(client, url), seen]).toEqual(['1', [200, 304]]);
  });

  test('keeps variants apart, and a POST removes them all', async () => {
    const client = clientOf(makeStore());
    const { url } = await counting({ vary: 'X-Language' });
    const readAll = async () => [
      await read(client, url, { headers: { 'x-language': 'en' } }),
      await read(client, url, { headers: { 'x-language': 'de' } }),
      await read(client, url),
    ];
    expect([await readAll(), await readAll()].join()).toBe('1,2,3,1,2,3');
    await read(client, url, { method: 'POST' });
    expect(await readAll()).toEqual(['5', '6', '7']);
  });

  test('stores nothing of a response that breaks off', async () => {
    const store = makeStore();
    const origin = await listen((_, response) => {
      response.writeHead(200, { 'cache-control': 'max-age=10' }).write('half', () => response.destroy());
    });
    await expect(read(clientOf(store), origin)).rejects.toThrow();
    expect(store.get({ origin, method: 'GET', path: '/' })).toBeUndefined();
  });
});

test.each([
  ['its URL, before the headers', '/', false, 'new'],
  ['its URL, during the body', '/', true, 'new'],
  ['another URL', '/other', true, 'old'],
])('a response that is under way during a write to %s', async (_, path, sendsHeaders, expected) => {
  // Ports vary, and one pair of URLs in 1,024 shares a token. So the stores are shown a fixed origin.
  const cache = open();
  const [reader, writer] = range(2).map(() => {
    const dispatcher = new Agent().compose(
      (dispatch) => (options, handler) => dispatch({ ...options, origin: url }, handler),
      interceptors.cache({ store: new BigCacheStore(cache) }),
    );
    onTestFinished(() => dispatcher.destroy());
    return dispatcher;
  });
  const slow = gate();
  let state = 'old';
  const url = await listen(async ({ method }, response) => {
    if (method === 'PUT') state = 'new';
    const text = state;
    response.setHeader('cache-control', 'max-age=60');
    if (sendsHeaders) response.flushHeaders();
    if (text === 'old') await slow.pass();
    response.end(text);
  });
  const origin = 'http://127.0.0.1';
  await slow.hold(read(reader, origin), () => read(writer, origin + path, { method: 'PUT' }));
  expect(await read(reader, origin)).toBe(expected);
  state = 'newer';
  expect(await read(reader, origin)).toBe(expected);
});

test.each([{}, { vary: 'X-Language' }])('a response can be kept for ever, with the headers %o', async (headers) => {
  const client = clientOf(new BigCacheStore(open()), { cacheByDefault: Infinity });
  let requests = 0;
  const url = await listen((_, response) => response.writeHead(200, headers).end(`${++requests}`));
  expect([await read(client, url), await read(client, url)]).toEqual(['1', '1']);
});

test('two processes share responses, variants and invalidations', async () => {
  const name = cacheName();
  const cache = BigCache.open(name, { hardMaxCacheSize: 16 });
  onTestFinished(() => cache.close());
  const client = clientOf(new BigCacheStore(cache));
  const { url } = await counting({ vary: 'X-Language' });
  const here = (language) => read(client, url, { headers: { 'x-language': language } });
  const there = async (...args) => (await startFixture('fetch.js', name, url, ...args)).ready;
  expect([await here('en'), await there('GET', 'en'), await there('GET', 'de'), await here('de')].join()).toBe(
    '1,1,2,2',
  );
  await there('POST', 'en');
  expect([await here('en'), await here('de')]).toEqual(['4', '5']);
});

test.each([
  ['under every limit', { hardMaxCacheSize: 64 }, {}, 1],
  ['over maxEntrySize', { hardMaxCacheSize: 64 }, { maxEntrySize: 2 * MiB - 1 }, 2],
  ["over the cache's limit", { hardMaxCacheSize: 1 }, {}, 2],
])('a body %s arrives whole', async (_, config, options, expectedRequests) => {
  const client = clientOf(new BigCacheStore(open(config), options));
  const body = randomBytes(2 * MiB);
  const origin = vi.fn((_, response) => response.writeHead(200, { 'cache-control': 'max-age=60' }).end(body));
  const url = await listen(origin);
  for (const _ of range(2))
    expect(body.equals(await (await request(url, { dispatcher: client })).body.bytes())).toBe(true);
  expect(origin).toHaveBeenCalledTimes(expectedRequests);
});

test('a huge body is not held, by the store or for a reader that has paused', async () => {
  const client = clientOf(new BigCacheStore(open(), { maxEntrySize: 256 * KiB }));
  const piece = Buffer.alloc(MiB);
  const url = await listen((_, response) => {
    response.setHeader('cache-control', 'max-age=60');
    pipeline(Array(128).fill(piece), response).catch(() => {});
  });
  const { body } = await request(url, { dispatcher: client });
  let received = 0;
  let longest = 0;
  for await (const { length } of body) {
    received += length;
    longest = Math.max(longest, length);
    if (received === 128 * MiB) {
      gc();
      gc();
      expect(process.memoryUsage().arrayBuffers).toBeLessThan(64 * MiB);
    }
    await new Promise(setImmediate);
  }
  expect([received, longest < MiB]).toEqual([128 * MiB, true]);
});

describe('called directly', () => {
  const keyOf = (more) => ({ origin: 'http://origin', method: 'GET', path: '/', headers: {}, ...more });
  const textOf = (store, key) => store.get(key)?.body.join('');
  const headOf = (vary, ttl = 1000) => ({
    ...{ statusCode: 200, statusMessage: 'OK', headers: { é: ['a', 'b'] }, vary, etag: '"e"' },
    ...{ cacheControlDirectives: { public: true }, cachedAt: 1, staleAt: 2, deleteAt: Date.now() + ttl },
  });
  const write = (store, key, text, head = headOf()) => finished(store.createWriteStream(key, head).end(text));
  const writeVariant = (store, value, ttl) =>
    write(store, keyOf({ headers: { a: value } }), value, headOf({ a: value }, ttl));
  const variants = (store, ...values) => values.map((value) => textOf(store, keyOf({ headers: { a: value } })));

  test("its answers are those of undici's own store", async () => {
    freezeTime();
    const value = fc.constantFrom(undefined, 'x', '', 'x,y', ['x', 'y'], 'null');
    const step = fc.record({
      name: fc.constantFrom('get', 'get', 'get', 'write', 'write', 'delete', 'wait'),
      method: fc.constantFrom('GET', 'HEAD'),
      path: fc.constantFrom('/', '/varied', `/${'long'.repeat(20_000)}`),
      headers: fc.record({ a: value, b: fc.constantFrom(undefined, 'x') }),
      ttl: fc.constantFrom(0, 1000, 3000),
    });
    const property = fc.asyncProperty(fc.array(step, { minLength: 60, maxLength: 100 }), async (steps) => {
      const cache = open({ hardMaxCacheSize: 4 });
      const stores = [new BigCacheStore(cache), new cacheStores.MemoryCacheStore()];
      for (const [number, { name, ttl, ...request }] of steps.entries()) {
        const key = keyOf(request);
        const vary = key.path === '/varied' ? { a: key.headers.a ?? null, b: key.headers.b ?? null } : undefined;
        if (name === 'wait') vi.advanceTimersByTime(500);
        for (const store of stores) {
          if (name === 'write') await write(store, key, `${number}`, headOf(vary, ttl));
          if (name === 'delete') store.delete(key);
        }
        expect(stores[0].get(key)).toEqual(stores[1].get(key));
      }
      cache.close();
    });
    await fc.assert(property, { seed: 16, numRuns: bySet(12, 40) });
  });

  test('responses that vary by different headers stand side by side', async () => {
    const store = new BigCacheStore(open());
    await writeVariant(store, 'x');
    await write(store, keyOf({ headers: { b: 'y' } }), 'by b', headOf({ b: 'y' }));
    expect([...variants(store, 'x'), textOf(store, keyOf({ headers: { b: 'y' } }))]).toEqual(['x', 'by b']);
  });

  test('a short-lived variant does not end a long-lived one', async () => {
    freezeTime();
    const store = new BigCacheStore(open());
    await writeVariant(store, 'long', 5000);
    await writeVariant(store, 'short', 1000);
    vi.advanceTimersByTime(1000);
    expect(variants(store, 'long', 'short')).toEqual(['long', undefined]);
  });

  test('variants do not come back if their index was evicted before the delete', async () => {
    const cache = open();
    const store = new BigCacheStore(cache);
    await writeVariant(store, 'old');
    expect(cache.deleteMany([...cache.keys()].filter((key) => key.startsWith('undici|')))).toBe(1);
    store.delete(keyOf());
    await writeVariant(store, 'new');
    expect(variants(store, 'old', 'new')).toEqual([undefined, 'new']);
  });

  test('a delete between any two calls of a writer removes the earlier variants', async () => {
    for (let call = 0, isReached = true; isReached; call++) {
      const cache = open({ hardMaxCacheSize: 1 });
      const store = new BigCacheStore(cache);
      await writeVariant(store, 'old');
      isReached = await interrupt(
        cache,
        call,
        () => store.delete(keyOf()),
        () => writeVariant(store, 'new'),
      );
      expect(variants(store, 'old')).toEqual([isReached ? undefined : 'old']);
    }
  });

  test('a write between any two calls of a response under way keeps it out', async () => {
    for (let call = 0, isReached = true; isReached; call++) {
      const cache = open({ hardMaxCacheSize: 1 });
      const store = new BigCacheStore(cache);
      const stream = store.createWriteStream(keyOf(), headOf());
      const put = () => store.delete(keyOf({ method: 'PUT' }));
      isReached = await interrupt(cache, call, put, () => finished(stream.end('old')));
      expect(textOf(store, keyOf())).toBe(isReached ? undefined : 'old');
    }
  });

  test('a request that deletes its unusable response may store the next', async () => {
    const [store, key] = [new BigCacheStore(open()), keyOf()];
    store.get(key);
    store.delete(key);
    await write(store, key, 'new');
    expect(textOf(store, key)).toBe('new');
  });

  test("a body's buffer holds no other entry, and a record that cannot be read is a miss", async () => {
    const cache = open();
    const store = new BigCacheStore(cache);
    await write(store, keyOf(), 'body');
    expect(Buffer.from(store.get(keyOf()).body[0].buffer).toString()).toBe('body');
    cache.set('undici|GET http://origin /', 'x');
    expect(store.get(keyOf())).toBeUndefined();
  });

  test('a response that is too large or refused still replaces the old one', async () => {
    const store = new BigCacheStore(open({ maxCost: 1000, cost: (value) => value.length }), { maxEntrySize: 2000 });
    for (const length of [1500, 2001]) {
      await write(store, keyOf(), 'old');
      expect(textOf(store, keyOf())).toBe('old');
      await write(store, keyOf(), 'x'.repeat(length));
      expect(textOf(store, keyOf())).toBeUndefined();
    }
  });

  test('it leaves other keys and prefixes alone, and a delete leaves no response', async () => {
    const cache = open();
    const [shop, blog] = ['shop:', 'blog:'].map((prefix) => new BigCacheStore(cache, { prefix }));
    cache.set('other', '');
    await writeVariant(shop, 'x');
    blog.delete(keyOf());
    expect([variants(shop, 'x'), variants(blog, 'x')]).toEqual([['x'], [undefined]]);
    shop.delete(keyOf({ method: 'POST' }));
    expect([...cache.keys()].filter((key) => !key.startsWith('blog:undici-token|'))).toEqual(['other']);
  });

  test('a response may end or fail after the cache was closed', async () => {
    const cache = open();
    const store = new BigCacheStore(cache);
    const stream = store.createWriteStream(keyOf(), headOf());
    cache.close();
    await once(stream.end('late'), 'finish');
    expect(() => store.delete(keyOf())).not.toThrow();
    expect(() => store.get(keyOf())).toThrow(failure('ERR_CLOSED'));
  });

  test('it checks its arguments', () => {
    expect(() => new BigCacheStore(open(), { maxEntrySize: '1MB' })).toThrow(failure('ERR_CONFIG', 'maxEntrySize'));
    expect(() => new BigCacheStore(open()).get({ path: '/' })).toThrow(TypeError);
    expect(() => new BigCacheStore(open()).createWriteStream(keyOf())).toThrow(TypeError);
  });
});
