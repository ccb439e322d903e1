import cookie from '@fastify/cookie';
import rateLimit from '@fastify/rate-limit';
import session from '@fastify/session';
import { createRateLimitStore, SessionStore } from 'bigcache/fastify';
import fc from 'fast-check';
import fastify from 'fastify';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { failure, open, range } from '../support/caches.js';
import { browser, cacheName, freezeTime, gate, startFixture } from './support.js';

test('two servers let exactly the limit through, and share their sessions', async () => {
  const name = cacheName();
  const [a, b] = (await Promise.all(range(2).map(() => startFixture('fastify-shop.js', name)))).map(
    ({ ready }) => ready,
  );
  const responses = await Promise.all(range(160).map((number) => fetch(`${number % 2 ? a : b}/limited`)));
  const remaining = responses.filter(({ ok }) => ok).map(({ headers }) => Number(headers.get('x-ratelimit-remaining')));
  expect(remaining.sort((x, y) => x - y)).toEqual(range(100));
  expect(responses.filter(({ status }) => status === 429)).toHaveLength(60);

  const get = browser();
  const visits = [];
  for (const url of [`${a}/visit`, `${b}/visit`, `${a}/logout`, `${b}/visit`]) visits.push(await get(url));
  expect(visits).toEqual([1, 2, 0, 1]);
});

describe('createRateLimitStore', () => {
  async function limited(options) {
    const app = fastify();
    await app.register(rateLimit, { max: 2, timeWindow: 5000, ...options });
    const check = app.createRateLimit({ max: 3, timeWindow: 3000 });
    const unlimited = { config: { rateLimit: false } };
    const own = { config: { rateLimit: { max: 1, timeWindow: '2 seconds' } } };
    for (const path of ['/a', '/b']) app.get(path, async () => 0).get(`${path}/own`, own, async () => 0);
    app.get('/count', unlimited, (request) => check(request));
    app.get('/read', unlimited, (request) => check(request, { increment: false }));
    app.get('/refund', unlimited, (request) => check(request, { refund: true }));
    return async (url, remoteAddress) => {
      const { statusCode, headers, body } = await app.inject({ url, remoteAddress });
      return [statusCode, Number(headers['x-ratelimit-reset']), headers['x-ratelimit-remaining'], body];
    };
  }

  test.each([{}, { continueExceeding: true }, { ban: 1 }])(
    "with %o, its answers are those of the plugin's own store",
    async (options) => {
      freezeTime();
      const [ours, theirs] = [
        await limited({ ...options, store: createRateLimitStore(open()) }),
        await limited(options),
      ];
      const url = fc.constantFrom('/a', '/b', '/a/own', '/b/own', '/count', '/count', '/read', '/refund');
      const step = fc.tuple(url, fc.constantFrom('127.0.0.1', '127.0.0.2'), fc.constantFrom(0, 0, 0, 500));
      for (const [path, client, wait] of fc.sample(step, { seed: 25, numRuns: 300 })) {
        vi.advanceTimersByTime(wait);
        expect(await ours(path, client)).toEqual(await theirs(path, client));
      }
    },
  );

  test('a backoff doubles the wait, and holds the client for all of it', async () => {
    freezeTime();
    const get = await limited({ exponentialBackoff: true, store: createRateLimitStore(open()) });
    const waits = [];
    for (const _ of range(5)) waits.push((await get('/a'))[1]);
    vi.advanceTimersByTime(19_999);
    expect([...waits, (await get('/a'))[1]]).toEqual([5, 5, 5, 10, 20, 40]);
  });

  test('a shorter window takes effect, and another prefix counts apart', async () => {
    freezeTime();
    const cache = open();
    const deploy = (timeWindow, prefix) =>
      limited({ max: 1, timeWindow, store: createRateLimitStore(cache, { prefix }) });
    await (await deploy('1 hour'))('/a');
    const get = await deploy(1000);
    expect((await get('/a')).slice(0, 2)).toEqual([429, 1]);
    expect((await (await deploy(1000, 'other:'))('/a'))[0]).toBe(200);
    vi.advanceTimersByTime(1000);
    expect((await get('/a'))[0]).toBe(200);
  });

  test('a window of 0 or a refused counter fails the request, and a bad option the call', async () => {
    const get = await limited({ timeWindow: 0, store: createRateLimitStore(open()) });
    expect((await get('/a'))[0]).toBe(500);
    const refusing = await limited({ store: createRateLimitStore(open({ maxCost: 1, cost: () => 2 })) });
    expect((await refusing('/a'))[0]).toBe(500);
    expect(() => createRateLimitStore(open(), { prefx: '' })).toThrow(failure('ERR_CONFIG', 'prefix'));
    expect(() => createRateLimitStore({})).toThrow(TypeError);
  });
});

describe('SessionStore', () => {
  /** An app whose /slow waits at a gate. Each route first takes `user` and `maxAge` from its query. */
  async function serve() {
    freezeTime();
    const slow = gate();
    const app = fastify({ forceCloseConnections: true });
    onTestFinished(() => app.close());
    await app.register(cookie);
    await app.register(session, {
      secret: 'x'.repeat(32),
      cookie: { secure: false, maxAge: 5000 },
      store: new SessionStore(open()),
    });
    app.addHook('preHandler', async ({ session, query }) => {
      if (query.user) session.user = query.user;
      if (query.maxAge) session.cookie.maxAge = Number(query.maxAge);
    });
    app.get('/', async ({ session }) => [session.user]);
    app.get('/slow', () => slow.pass());
    app.get('/destroy', ({ session }) => session.destroy().then(() => 0));
    app.get('/regenerate', ({ session }) => session.regenerate().then(() => 0));
    const [url, visit] = [await app.listen({ port: 0, host: '127.0.0.1' }), browser()];
    const get = (path) => visit(url + path);
    await get('/?user=ada');
    return { get, during: (path, meanwhile) => slow.hold(get(path), meanwhile) };
  }

  test('each request renews the session, which ends with its cookie', async () => {
    const { get } = await serve();
    for (const path of ['/', '/', '/?maxAge=1000']) {
      vi.advanceTimersByTime(4999);
      expect(await get(path)).toEqual(['ada']);
    }
    vi.advanceTimersByTime(1000);
    expect(await get('/')).toEqual([null]);
  });

  test.each([
    ['/slow', '/destroy'],
    ['/slow?user=bo', '/destroy'],
    ['/slow?user=bo', '/regenerate'],
  ])('%s does not bring the session back after %s', async (slowPath, path) => {
    const { get, during } = await serve();
    await during(slowPath, () => get(path));
    expect(await get('/')).toEqual([null]);
  });

  test("a slow request that changes nothing undoes neither another's data nor its lifetime", async () => {
    const { get, during } = await serve();
    await during('/slow', () => get('/?user=bo&maxAge=60000'));
    vi.advanceTimersByTime(59_999);
    expect(await get('/')).toEqual(['bo']);
  });
});
