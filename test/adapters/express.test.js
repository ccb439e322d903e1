import { AsyncLocalStorage } from 'node:async_hooks';
import { promisify } from 'node:util';
import { BigCache } from 'bigcache';
import { RateLimitStore, SessionStore } from 'bigcache/express';
import express from 'express';
import { rateLimit } from 'express-rate-limit';
import session from 'express-session';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { failure, MiB, open, range } from '../support/caches.js';
import { heavyTest } from '../support/sets.js';
import { runNode } from '../tools/run.js';
import { browser, cacheName, freezeTime, gate, interrupt, listen, startFixture } from './support.js';

const twoShops = (name) => Promise.all(range(2).map(() => startFixture('shop.js', name)));

describe('RateLimitStore', () => {
  function limiter(cache, options) {
    const store = new RateLimitStore(cache, options);
    store.init({ windowMs: 5000 });
    return store;
  }

  test('two servers let exactly the limit through, and number each request once', async () => {
    const shops = await twoShops(cacheName());
    const responses = await Promise.all(range(160).map((number) => fetch(`${shops[number % 2].ready}/limited`)));
    const numbers = await Promise.all(responses.filter(({ ok }) => ok).map((response) => response.json()));
    expect(numbers.sort((a, b) => a - b)).toEqual(range(101).slice(1));
    expect(responses.filter(({ status }) => status === 429)).toHaveLength(60);
  });

  test('two processes that count and take back at once lose nothing', async () => {
    const name = cacheName();
    const cache = BigCache.open(name, { hardMaxCacheSize: 16 });
    onTestFinished(() => cache.close());
    await Promise.all(range(2).map(() => startFixture('count.js', name)));
    expect((await new RateLimitStore(cache).get('client')).totalHits).toBe(20_000);
  });

  test("the window runs from the first request, whatever comes later and whatever the cache's lifeWindow", async () => {
    freezeTime();
    const store = limiter(open({ lifeWindow: 1000 }));
    const resetTime = new Date(Date.now() + 5000);
    expect(await store.increment('client')).toEqual({ totalHits: 1, resetTime });
    vi.advanceTimersByTime(4999);
    expect(await store.increment('client')).toEqual({ totalHits: 2, resetTime });
    await store.decrement('client');
    expect(await store.get('client')).toEqual({ totalHits: 1, resetTime });
    vi.advanceTimersByTime(1);
    expect(await store.get('client')).toBeUndefined();
    expect(await store.increment('client')).toEqual({ totalHits: 1, resetTime: new Date(Date.now() + 5000) });
  });

  test('taking back earns no credit, at 0 or when the window ends meanwhile', async () => {
    freezeTime();
    for (let call = 0, isReached = true; isReached; call++) {
      const cache = open({ hardMaxCacheSize: 1 });
      const store = limiter(cache);
      await store.increment('client');
      isReached = await interrupt(
        cache,
        call,
        () => vi.advanceTimersByTime(5000),
        () => store.decrement('client'),
      );
      await store.decrement('client');
      expect((await store.increment('client')).totalHits).toBe(1);
    }
  });

  test('resets reach one client, or one prefix, and no other key', async () => {
    const cache = open();
    const stores = [undefined, 'api:', 'api:login:'].map((prefix) => limiter(cache, { prefix }));
    const long = 'x'.repeat(70_000);
    const counts = (client) => Promise.all(stores.map(async (store) => (await store.get(client))?.totalHits));
    cache.set('api:other', '');
    for (const store of stores) await Promise.all([store.increment(7), store.increment(long)]);
    await stores[0].resetKey(7);
    await stores[1].resetAll();
    expect([await counts(7), await counts(long)]).toEqual([
      [undefined, undefined, 1],
      [1, undefined, 1],
    ]);
    await stores[0].resetAll();
    expect([cache.has('api:other'), cache.size]).toEqual([true, 3]);
  });

  test('two limiters with their own prefixes on one route raise no complaint', async () => {
    const cache = open();
    const complain = vi.spyOn(console, 'error');
    onTestFinished(() => complain.mockRestore());
    const limiters = ['a:', 'b:'].map((prefix) =>
      rateLimit({ limit: 1, store: new RateLimitStore(cache, { prefix }) }),
    );
    const url = await listen(express().use(limiters, (_, response) => response.end()));
    expect([(await fetch(url)).status, (await fetch(url)).status]).toEqual([200, 429]);
    expect(complain).not.toHaveBeenCalled();
  });

  test.each([0, -1, Number.NaN, Infinity, '1m', '', null])(
    'a window of %s is refused, and so is each request',
    async (windowMs) => {
      const store = new RateLimitStore(open());
      expect(() => store.init({ windowMs })).toThrow(failure('ERR_CONFIG', 'windowMs'));
      await expect(store.increment('client')).rejects.toEqual(failure('ERR_CONFIG', 'windowMs'));
    },
  );

  test('a request whose counter the cache refuses fails', async () => {
    const store = new RateLimitStore(open({ maxCost: 1, cost: () => 2 }));
    const url = await listen(express().use(rateLimit({ store }), (_, response) => response.end()));
    expect((await fetch(url)).status).toBe(500);
  });

  test('a window may be a number as text', async () => {
    freezeTime();
    const store = new RateLimitStore(open());
    store.init({ windowMs: '900000' });
    expect((await store.increment('client')).resetTime).toEqual(new Date(Date.now() + 900_000));
  });

  test('taking back leaves the end of the window, though the clock moves between any two calls', async () => {
    let now = 1_000_000;
    const cache = open({ clock: () => now++ });
    const store = limiter(cache);
    await store.increment('client');
    const { expiresAt } = cache.getWithInfo('rate-limit|client');
    for (const _ of range(100)) await Promise.all([store.increment('client'), store.decrement('client')]);
    expect(cache.getWithInfo('rate-limit|client')).toMatchObject({ expiresAt, value: Buffer.from('1') });
  });

  test.each([3_600_000, Infinity])('a stored window of %d is cut to the one that is asked for now', async (ttl) => {
    freezeTime();
    const cache = open();
    cache.set('rate-limit|client', '7', { ttl });
    const store = limiter(cache);
    expect(await store.increment('client')).toEqual({ totalHits: 8, resetTime: new Date(Date.now() + 5000) });
    vi.advanceTimersByTime(5000);
    expect((await store.increment('client')).totalHits).toBe(1);
  });
});

describe.each([
  ['SessionStore', () => new SessionStore(open({ lifeWindow: 1000 }))],
  ["express-session's own store", () => new session.MemoryStore()],
])('%s', (_, makeStore) => {
  async function serve() {
    freezeTime();
    const store = makeStore();
    const app = express()
      .use(session({ secret: 'test', resave: false, saveUninitialized: false, cookie: { maxAge: 5000 }, store }))
      .get('/login', (request, response) => response.json(Object.assign(request.session, { user: 'é' }).id))
      .get('/', ({ session }, response) => response.json([session.user, session.cookie.maxAge]))
      .get('/regenerate', (request, response) => request.session.regenerate(() => response.json(request.session.id)))
      .get('/reload', (request, response) => {
        request.session.user = 'unsaved';
        request.session.reload(() => response.json(request.session.user));
      });
    const url = await listen(app);
    const get = browser();
    const call = (method, ...args) => promisify(store[method]).apply(store, args);
    return { call, id: await get(`${url}/login`), get: (path) => get(url + path) };
  }

  test('each request renews the session, which ends with its cookie', async () => {
    const { get } = await serve();
    for (const _ of range(3)) {
      vi.advanceTimersByTime(4000);
      expect(await get('/')).toEqual(['é', 1000]);
    }
    vi.advanceTimersByTime(5000);
    expect(await get('/')).toEqual([null, 5000]);
  });

  test("load and reload give sessions of express-session's classes, and regenerate ends the old one", async () => {
    const { get, call, id } = await serve();
    const loaded = await call('load', id);
    expect([loaded instanceof session.Session, loaded.cookie instanceof session.Cookie]).toEqual([true, true]);
    expect([loaded.id, loaded.user, await get('/reload')]).toEqual([id, 'é', 'é']);
    expect(await get('/regenerate')).not.toBe(id);
    expect(await call('load', id)).toBeUndefined();
  });

  test('all, length and clear', async () => {
    const { call, id } = await serve();
    expect([await call('length'), await call('all')]).toEqual([1, { [id]: await call('get', id) }]);
    await call('clear');
    expect(await call('length')).toBe(0);
  });
});

describe('SessionStore', () => {
  const lasting = (milliseconds, more) => ({ cookie: { expires: new Date(Date.now() + milliseconds) }, ...more });
  function callerOf(cache, options) {
    const store = new SessionStore(cache, options);
    return (method, ...args) => promisify(store[method]).apply(store, args);
  }

  heavyTest('a session follows its user from server to server, and outlives them all', async () => {
    const name = cacheName();
    const get = browser();
    const [a, b] = await twoShops(name);
    expect([await get(`${a.ready}/visit`), await get(`${b.ready}/visit`), await get(`${a.ready}/visit`)]).toEqual([
      1, 2, 3,
    ]);
    await Promise.all([a.kill(), b.kill()]);
    const [c, d] = await twoShops(name);
    expect([await get(`${c.ready}/visit`), await get(`${d.ready}/logout`), await get(`${c.ready}/visit`)]).toEqual([
      4, 0, 1,
    ]);
  });

  test("without an expiry, a session lives for the cache's lifeWindow after its last request", async () => {
    freezeTime();
    const call = callerOf(open({ lifeWindow: 1000 }));
    const data = { cookie: { expires: null } };
    await call('set', 'id', data);
    vi.advanceTimersByTime(999);
    await call('touch', 'id', data);
    vi.advanceTimersByTime(999);
    expect(await call('get', 'id')).toEqual(data);
    vi.advanceTimersByTime(1);
    expect(await call('get', 'id')).toBeNull();
  });

  test.each(['set', 'touch'])('%s with a cookie that expires now removes the session', async (method) => {
    freezeTime();
    const call = callerOf(open());
    await call('set', 'id', lasting(1000));
    await call(method, 'id', lasting(0));
    expect(await call('get', 'id')).toBeNull();
  });

  test.each([
    ['logout', ['destroy', 'id'], undefined],
    ['change', ['set', 'id', { cookie: {}, user: 'new' }], 'new'],
  ])('a touch never undoes a %s by another request', async (_, args, user) => {
    for (const callNumber of range(2)) {
      const cache = open();
      const call = callerOf(cache);
      const old = lasting(60_000, { user: 'old' });
      await call('set', 'id', old);
      await interrupt(
        cache,
        callNumber,
        () => call(...args),
        () => call('touch', 'id', old),
      );
      expect((await call('get', 'id'))?.user).toBe(user);
    }
  });

  /** An app whose /slow waits at a gate. Each route first assigns the `data` and `cookie` of its query, as JSON. */
  async function slowApp(options) {
    freezeTime();
    const store = new SessionStore(open());
    const slow = gate();
    const app = express()
      .use(
        session({
          secret: 'test',
          resave: false,
          saveUninitialized: false,
          cookie: { maxAge: 5000 },
          store,
          ...options,
        }),
      )
      .use(({ session, query }, _, next) => {
        Object.assign(session, JSON.parse(query.data ?? '{}'));
        Object.assign(session.cookie, JSON.parse(query.cookie ?? '{}'));
        next();
      })
      .get('/', ({ session }, response) => response.json(session.user ?? null))
      .get('/slow', async (_, response) => response.json(await slow.pass()))
      .get('/logout', ({ session }, response) => session.destroy(() => response.json(null)))
      .get('/regenerate', ({ session }, response) => session.regenerate(() => response.json(null)))
      .get('/clear', (_, response) => store.clear(() => response.json(null)));
    const [url, visit] = [await listen(app), browser()];
    const get = (path) => visit(url + path);
    await get('/?data={"user":"ada"}');
    return { get, store, during: (path, meanwhile) => slow.hold(get(path), meanwhile) };
  }

  test.each([
    ['/logout', 0],
    ['/logout', 6000],
    ['/regenerate', 0],
    ['/clear', 0],
  ])('after %s, a request that saves %d ms later does not bring the session back', async (path, delay) => {
    const { get, during, store } = await slowApp();
    await during('/slow?data={"cart":1}', async () => {
      await get(path);
      vi.advanceTimersByTime(delay);
    });
    expect(await get('/')).toBeNull();
    expect(Object.values(await promisify(store.all).call(store)).filter(({ user }) => user)).toEqual([]);
  });

  test('a request that merely outlasts its session saves it', async () => {
    const { get, during } = await slowApp();
    await during('/slow?data={"cart":1}', () => vi.advanceTimersByTime(6000));
    expect(await get('/')).toBe('ada');
  });

  test('a new session may have the id of a destroyed one', async () => {
    const { get } = await slowApp({ genid: () => 'same' });
    await get('/logout');
    await get('/?data={"user":"bo"}');
    expect(await get('/')).toBe('bo');
  });

  test.each([
    ['another request extends', '/slow', '/?cookie={"maxAge":60000}', 60_000],
    ['another request shortens', '/slow', '/?cookie={"maxAge":1000}', 1000],
    ['it extends itself', '/slow?cookie={"maxAge":60000}', '/', 60_000],
    ['it shortens itself', '/slow?cookie={"maxAge":1000}', '/', 1000],
  ])('a touch keeps a lifetime that %s', async (_, slowPath, otherPath, maxAge) => {
    const { get, during, store } = await slowApp();
    const length = () => promisify(store.length).call(store);
    await during(slowPath, () => get(otherPath));
    vi.advanceTimersByTime(maxAge - 1);
    expect(await length()).toBe(1);
    vi.advanceTimersByTime(1);
    expect(await length()).toBe(0);
  });

  test("load works before any request, and calls none of the app's functions", async () => {
    freezeTime();
    const cache = open();
    const stored = { cookie: { originalMaxAge: 5000, expires: new Date(Date.now() + 1000) }, user: 'ada' };
    cache.set('session|id', JSON.stringify(stored));
    const [store, spy] = [new SessionStore(cache), vi.fn()];
    session({ secret: 'test', resave: false, saveUninitialized: false, store, genid: spy, cookie: spy });
    const loaded = await promisify(store.load).call(store, 'id');
    const call = (method) => promisify(loaded[method]).call(loaded);
    expect([loaded.id, loaded.user, loaded.cookie.maxAge]).toEqual(['id', 'ada', 1000]);
    loaded.touch().user = 'bo';
    await call('save');
    await call('reload');
    expect([loaded.req.session.user, cache.ttl('session|id')]).toEqual(['bo', 5000]);
    await call('destroy');
    await call('save');
    await expect(call('reload')).rejects.toThrow('failed to load');
    expect(spy).not.toHaveBeenCalled();
  });

  test('an entry that is no JSON is no session', async () => {
    const cache = open();
    cache.set('session|id', '{');
    expect(await callerOf(cache)('get', 'id')).toBeNull();
  });

  test('a session that cannot be stored is an error', async () => {
    const call = callerOf(open({ hardMaxCacheSize: 1, maxCost: 100, cost: (value) => Math.min(value.length, 101) }));
    await expect(call('set', 'id', { cookie: {}, cart: 'x'.repeat(100) })).rejects.toEqual(
      failure('ERR_OUT_OF_MEMORY'),
    );
    await expect(callerOf(open({ hardMaxCacheSize: 1 }))('set', 'id', { cart: 'x'.repeat(MiB) })).rejects.toEqual(
      failure('ERR_ENTRY_TOO_BIG'),
    );
    await expect(call('set', 'id', { cookie: {}, user: 7n })).rejects.toThrow(TypeError);
    await expect(call('get', undefined)).rejects.toThrow(TypeError);
  });

  test('clear leaves other keys and prefixes alone', async () => {
    const cache = open();
    const [plain, admin] = [callerOf(cache), callerOf(cache, { prefix: 'admin:' })];
    for (const number of range(5000)) cache.set(`${number}`, '');
    await Promise.all([plain('set', 'id', lasting(60_000)), admin('set', 'id', lasting(60_000))]);
    await plain('clear');
    expect([await plain('length'), await admin('length'), cache.size]).toEqual([0, 1, 5001]);
  });

  test("a callback runs later, in its call's context", async () => {
    const context = new AsyncLocalStorage();
    const seen = [];
    context.run('request', () => new SessionStore(open()).get('id', () => seen.push(context.getStore())));
    expect(seen).toEqual([]);
    await expect.poll(() => seen).toEqual(['request']);
  });
});

test("the stores fit their frameworks' types", () => {
  const flags = ['--ignoreConfig', '--noEmit', '--strict', '--skipLibCheck', '--module', 'nodenext', '--types', 'node'];
  const { status, stdout } = runNode('node_modules/typescript/bin/tsc', ...flags, 'test/adapters/fixtures/types.ts');
  expect({ status, stdout }).toEqual({ status: 0, stdout: '' });
});
