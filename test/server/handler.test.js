import { randomBytes } from 'node:crypto';
import { BigCache } from 'bigcache';
import * as entryPoint from 'bigcache/server';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { ENTRY, head, mount } from './support.js';

const { createHandler } = entryPoint;

async function serve(config = {}, options = undefined) {
  const cache = BigCache.create({ hardMaxCacheSize: 16, cleanWindow: 0, ...config });
  onTestFinished(() => cache.close());
  return { cache, ...(await mount(createHandler(cache, options))) };
}

const fakeLogger = () => ({ info: vi.fn(), warn: vi.fn(), error: vi.fn() });

test('the entry point exports two functions', () => {
  expect(Object.keys(entryPoint).sort()).toEqual(['createHandler', 'prometheusMetrics']);
});

describe('entries', () => {
  test.each([0, 1, 1000, 16_385, 900_000])('%d bytes come back as they were stored', async (length) => {
    const { cache, put, get, send } = await serve();
    const value = randomBytes(length);
    expect((await put('k', value, { headers: { 'content-type': 'text/html' } })).status).toBe(201);
    expect(cache.get('k').equals(value)).toBe(true);

    const headers = {
      'content-type': 'application/octet-stream',
      'x-content-type-options': 'nosniff',
      'content-length': `${length}`,
    };
    const answer = await get('k');
    expect(answer).toMatchObject({ status: 200, headers });
    expect(answer.bytes.equals(value)).toBe(true);
    expect(await send('HEAD', `${ENTRY}k`)).toMatchObject({ status: 200, headers, text: '' });
  });

  test.each([
    ['GET', `${ENTRY}absent`, 404],
    ['HEAD', `${ENTRY}absent`, 404],
    ['DELETE', `${ENTRY}absent`, 404],
    ['GET', ENTRY, 400],
    ['PUT', ENTRY, 400],
    ['DELETE', ENTRY, 404],
    ['GET', `${ENTRY}k?ignored=%zz`, 200],
    ['GET', `http://localhost${ENTRY}k`, 200],
    ['DELETE', '/api/v1/tags/', 400],
    ['GET', '/', 404],
    ['GET', '/api/v1/cache', 404],
    ['GET', '/healthz', 200],
    ['HEAD', '/metrics', 200],
  ])('%s %s is %d and changes nothing', async (method, path, expected) => {
    const { cache, status } = await serve();
    cache.set('k', 'v');
    cache.set('', 'empty');
    expect(await status(method, path)).toBe(expected);
    expect([cache.len(), cache.getString('k'), cache.getString('')]).toEqual([2, 'v', 'empty']);
  });

  test.each([
    ['POST', `${ENTRY}k`, 'GET, HEAD, PUT, DELETE'],
    ['PATCH', `${ENTRY}k`, 'GET, HEAD, PUT, DELETE'],
    ['GET', `${ENTRY}clear`, 'DELETE, POST'],
    ['HEAD', `${ENTRY}clear`, 'DELETE, POST'],
    ['PUT', `${ENTRY}clear`, 'DELETE, POST'],
    ['GET', '/api/v1/tags/t', 'DELETE, POST'],
    ['POST', '/api/v1/stats', 'GET, HEAD'],
    ['DELETE', '/metrics', 'GET, HEAD'],
    ['PUT', '/healthz', 'GET, HEAD'],
  ])('%s %s is 405', async (method, path, allow) => {
    const { cache, send } = await serve();
    cache.set('k', 'v', { tags: ['t'] });
    expect(await send(method, path)).toMatchObject({ status: 405, headers: { allow } });
    expect(cache.getString('k')).toBe('v');
  });

  test.each(['DELETE', 'POST'])('%s clears', async (method) => {
    const { cache, status } = await serve();
    cache.set('k', 'v');
    expect(await status(method, `${ENTRY}clear`)).toBe(200);
    expect(cache.len()).toBe(0);
  });

  test('pipelined requests take effect in the order they were sent', async () => {
    const { cache, connect } = await serve();
    const put = (value) => head('PUT', `${ENTRY}k`, `Content-Length: ${value.length}`) + value;
    const [get, remove] = [head('GET', `${ENTRY}k`), head('DELETE', `${ENTRY}k`)];
    const { socket, closed } = await connect();
    socket.write(get + put('one') + get + put('two') + get + remove + head('GET', `${ENTRY}k`, 'Connection: close'));
    const answers = [...(await closed).matchAll(/HTTP\/1.1 (\d+) .*?\r\n\r\n([a-z]*)/gs)];
    expect(answers.map(([, status, body]) => status + body).join(' ')).toBe('404 201 200one 201 200two 200 404');
    expect(cache.len()).toBe(0);
  });

  test('a write that the policy refuses is not called stored', async () => {
    const { cache, put } = await serve();
    vi.spyOn(cache, 'set').mockReturnValue(false);
    expect(await put('k', 'v')).toMatchObject({ status: 507, text: expect.stringContaining('Not stored') });
  });
});

describe('keys', () => {
  test.each([
    ['a/b//c/', 'a/b//c/'],
    ['..', '..'],
    ['a/../clear', 'a/../clear'],
    ['a+b%20c', 'a+b c'],
    ['%2541', '%41'],
    ['%63lear', 'clear'],
    ['a%3Fb%0A%00', 'a?b\n\0'],
    ['%F0%9F%8E%88', '🎈'],
    ['%EF%BB%BFk', '\ufeffk'],
  ])('%s names %j', async (path, key) => {
    const { cache, put } = await serve();
    await put(path, 'v');
    expect([...cache.keys()]).toEqual([key]);
  });

  test('any text survives encodeURIComponent', async () => {
    const { cache, get } = await serve();
    const keys = fc.string({ unit: 'binary', minLength: 1 }).filter((key) => key !== 'clear');
    const property = fc.asyncProperty(keys, async (key) => {
      cache.set(key, key);
      expect((await get(encodeURIComponent(key))).text).toBe(key);
    });
    await fc.assert(property, { seed: 1, numRuns: 50 });
  });

  test.each(['%', '%zz<script>', '%E0%A4%A', '%FF', '%ED%A0%80'])('%s is a 400 in plain text', async (path) => {
    const { cache, send } = await serve();
    for (const method of ['GET', 'PUT', 'DELETE']) {
      const { status, headers, text } = await send(method, ENTRY + path);
      expect(status).toBe(400);
      expect(headers).toMatchObject({
        'content-type': 'text/plain; charset=utf-8',
        'x-content-type-options': 'nosniff',
      });
      expect(text).not.toContain('<');
    }
    expect(cache.len()).toBe(0);
  });
});

describe('lifetimes and tags', () => {
  test('an entry ends with its ttl, or else with the lifeWindow', async () => {
    let now = 0;
    const { put, get } = await serve({ lifeWindow: 100, clock: () => now });
    await put('default', 'v');
    await put('own?ttl=1.5s', 'v');
    await put('never?ttl=0', 'v');
    const statusesAt = (time) => {
      now = time;
      return Promise.all(['default', 'own', 'never'].map(async (key) => (await get(key)).status));
    };
    expect(await statusesAt(99)).toEqual([200, 200, 200]);
    expect(await statusesAt(100)).toEqual([404, 200, 200]);
    expect(await statusesAt(1499)).toEqual([404, 200, 200]);
    expect(await statusesAt(1500)).toEqual([404, 404, 200]);
  });

  test.each(['ttl=60', 'ttl=-1s', 'ttl=', 'ttl=%zz', 'tag=', 'tags=a,,b'])('?%s is a 400', async (query) => {
    const { cache, put } = await serve();
    cache.set('k', 'old');
    expect((await put(`k?${query}`, 'new')).status).toBe(400);
    expect(cache.getString('k')).toBe('old');
  });

  test('blank space around the commas of a list is no part of a tag', async () => {
    const { put, get, status } = await serve();
    await put('listed?tags=a,%20new+york%09,+c', 'v');
    await put('exact?tag=%20new+york', 'v');
    await status('DELETE', '/api/v1/tags/new%20york');
    expect([(await get('listed')).status, (await get('exact')).status]).toEqual([404, 200]);
  });

  test('a tag removes its entries and no others', async () => {
    const { cache, put, status } = await serve();
    await put('list?tags=a,b', 'v');
    await put(`encoded?${new URLSearchParams({ tags: ['c', 'b'] })}`, 'v');
    await put(`single?${new URLSearchParams({ tag: 'x, y/z=' })}&tag=d`, 'v');
    await put('plain?tags=', 'v');

    expect(await status('DELETE', '/api/v1/tags/b')).toBe(200);
    expect([...cache.keys()].sort()).toEqual(['plain', 'single']);
    expect(await status('POST', `/api/v1/tags/${encodeURIComponent('x, y/z=')}`)).toBe(200);
    expect([...cache.keys()]).toEqual(['plain']);
  });
});

describe('uploads', () => {
  test('the limit is exact, and a refused value leaves the old one', async () => {
    const { cache, put } = await serve({}, { maxBodyBytes: 10 });
    for (const headers of [{}, { 'transfer-encoding': 'chunked' }]) {
      expect((await put('k', 'x'.repeat(10), { headers })).status).toBe(201);
      const answer = await put('k', 'y'.repeat(11), { headers });
      expect(answer).toMatchObject({ status: 413, text: expect.stringContaining('10 bytes') });
      expect(cache.getString('k')).toBe('x'.repeat(10));
    }
  });

  test('by default the limit is what the cache can hold', async () => {
    const { put } = await serve({ hardMaxCacheSize: 1 });
    const limit = Number(/(\d+) bytes/.exec((await put('k', Buffer.alloc(2 ** 20))).text)[1]);
    expect((await put('k', Buffer.alloc(limit))).status).toBe(201);
    expect((await put('k', Buffer.alloc(limit + 1))).status).toBe(413);
  });

  test.each([
    ['a declared length', 'Content-Length: 99999999999', ''],
    ['an endless chunked body', 'Transfer-Encoding: chunked', `b\r\n${'x'.repeat(11)}\r\n`],
  ])('%s is refused without waiting for the rest', async (_, header, body) => {
    const { connect } = await serve({}, { maxBodyBytes: 10 });
    const { socket, closed } = await connect();
    socket.write(head('PUT', `${ENTRY}k`, header) + body);
    expect(await closed).toMatch(/^HTTP\/1.1 413 /);
  });

  test('a client that is still sending gets to see the 413', async () => {
    const { url } = await serve({}, { maxBodyBytes: 10 });
    const answer = await fetch(`${url}${ENTRY}k`, { method: 'PUT', body: Buffer.alloc(8 * 2 ** 20) });
    expect(answer.status).toBe(413);
  });

  test('thousands of tiny chunks are joined in order', async () => {
    const { cache, connect } = await serve();
    const pieces = Array.from({ length: 3000 }, (_, index) => `${index},`);
    const body = [...pieces, ''].map((piece) => `${piece.length}\r\n${piece}\r\n`).join('');
    const { socket, received } = await connect();
    socket.write(head('PUT', `${ENTRY}k`, 'Transfer-Encoding: chunked') + body);
    await received.waitFor(/ 201 /);
    expect(cache.getString('k')).toBe(pieces.join(''));
  });

  test.each([
    ['Content-Length: 100', 'part'],
    ['Transfer-Encoding: chunked', '4\r\npart\r\n'],
  ])('an aborted one stores nothing (%s)', async (header, body) => {
    const { cache, connect, get } = await serve();
    cache.set('k', 'old');
    const { socket, closed } = await connect();
    socket.end(head('PUT', `${ENTRY}k`, header) + body);
    await closed;
    expect((await get('k')).text).toBe('old');
  });

  test('a body that other code has read is an error, not an empty value or a hang', async () => {
    const logger = fakeLogger();
    const { cache } = await serve({ logger });
    const handler = createHandler(cache);
    const { put } = await mount((request, response) => request.resume().on('end', () => handler(request, response)));
    expect((await put('k', 'v')).status).toBe(500);
    expect(cache.len()).toBe(0);
    expect(String(logger.error.mock.calls[0])).toContain('body parser');
  });
});

describe('the token', () => {
  const bearer = (authorization) => ({ headers: { authorization } });

  test('guards every route but the health check', async () => {
    const { cache, send, status } = await serve({}, { token: 'sesame' });
    cache.set('k', 'v', { tags: ['t'] });
    const paths = [`${ENTRY}k`, `${ENTRY}clear`, '/api/v1/tags/t', '/api/v1/stats', '/metrics', '/healthz/', '/nope'];
    for (const path of paths) {
      for (const method of ['GET', 'HEAD', 'PUT', 'DELETE']) {
        expect(await send(method, path)).toMatchObject({ status: 401, headers: { 'www-authenticate': 'Bearer' } });
      }
    }
    expect(cache.getString('k')).toBe('v');
    expect(await status('GET', '/healthz')).toBe(200);
  });

  test('must match whole', async () => {
    const { status } = await serve({}, { token: 'sesame' });
    for (const wrong of ['Bearer', 'Bearer sesam', 'Bearer sesamE', 'Bearer sesame1', 'Bearer sesaé', 'sesame']) {
      expect(await status('GET', '/metrics', bearer(wrong)), wrong).toBe(401);
    }
    expect(await status('GET', '/metrics', bearer('Bearer sesame'))).toBe(200);
    expect(await status('GET', '/metrics', bearer('bearer  sesame'))).toBe(200);
  });
});

describe('failures', () => {
  test('a closed cache is a 503, for the health check too', async () => {
    const { cache, get, put, status } = await serve();
    cache.close();
    expect([(await get('k')).status, (await put('k', 'v')).status, await status('GET', '/healthz')]).toEqual([
      503, 503, 503,
    ]);
  });

  test('an unexpected error goes to the logger and not to the client', async () => {
    const logger = fakeLogger();
    const error = new Error('private detail');
    const { cache, get } = await serve({ logger });
    vi.spyOn(cache, 'get').mockImplementation(() => {
      throw error;
    });
    expect(await get('k')).toMatchObject({ status: 500, text: expect.not.stringContaining('private') });
    expect(logger.error.mock.calls[0]).toContain(error);
  });

  test.each([
    [{ tokne: 'x' }, 'unknown field tokne'],
    [{ token: '' }, 'token must be'],
    [{ token: 'a\n' }, 'one line'],
    [{ token: 5 }, TypeError],
    [{ maxBodyBytes: Number.NaN }, 'above 0'],
    [{ maxBodyBytes: '1' }, TypeError],
    [null, TypeError],
  ])('options %j are refused', (options, error) => {
    const cache = BigCache.create({ hardMaxCacheSize: 1 });
    onTestFinished(() => cache.close());
    expect(() => createHandler(cache, options)).toThrow(error);
  });

  test('anything but a cache is refused', () => {
    expect(() => createHandler(new Map())).toThrow(TypeError);
  });
});
