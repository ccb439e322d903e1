// The two handlers, called as Next.js calls them. test/heavy runs them under Next.js itself.
import { AsyncLocalStorage } from 'node:async_hooks';
import { createHash, randomBytes } from 'node:crypto';
import { mkdirSync, mkdtempSync, rmSync, utimesSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { buffer, text } from 'node:stream/consumers';
import { serialize } from 'node:v8';
import { createCacheHandler, createUseCacheHandler } from 'bigcache/next';
import { beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { failure, KiB, MiB, open, range } from '../support/caches.js';
import { freezeTime } from './support.js';

const HOUR = { revalidate: 3600, expire: 7200 };
const now = () => performance.timeOrigin + performance.now();
const tick = (milliseconds = 1) => vi.advanceTimersByTime(milliseconds);
const page = (html, tags = ['tag']) => ({ kind: 'APP_PAGE', html, headers: { 'x-next-cache-tags': tags.join() } });
const fetched = (body) => ({ kind: 'FETCH', data: { headers: {}, body, url: '', status: 200 }, revalidate: 60 });
const result = async (value, more) => ({
  value: value instanceof ReadableStream ? value : new Blob([value]).stream(),
  ...{ tags: ['tag'], timestamp: now(), stale: 30, ...HOUR, ...more },
});

function setUp(config, options) {
  const cache = open(config);
  const Handler = createCacheHandler(cache, options);
  return { cache, Handler, pages: new Handler({}), functions: createUseCacheHandler(cache, options) };
}

beforeEach(freezeTime);

describe('createCacheHandler', () => {
  const bytes = randomBytes(100);
  test.each([
    { ...page('<p>é😀'), rscData: bytes, status: 200, postponed: 'x', segmentData: new Map([['/_tree', bytes]]) },
    { ...page(''), rscData: undefined, segmentData: undefined },
    { kind: 'APP_ROUTE', body: Buffer.alloc(0), status: 204, headers: { 'set-cookie': ['a', 'b'] } },
    { kind: 'PAGES', html: '<p>', pageData: { pageProps: { a: [1, null] } }, headers: undefined, status: undefined },
    { kind: 'IMAGE', buffer: bytes, etag: 'e', upstreamEtag: 'u', extension: 'webp', revalidate: 60 },
    { kind: 'REDIRECT', props: { to: '/' } },
    ...[bytes.toString('base64'), '{"a":"é"}', '1234', '12345', '', undefined].map(fetched),
    null,
  ])('gives back value %# as it was', async (value) => {
    const { Handler } = setUp();
    await new Handler({}).set('key', value, { cacheControl: HOUR });
    expect(await new Handler({}).get('key', {})).toEqual({ value, lastModified: now(), cacheControl: HOUR });
  });

  test('bodies are stored as their bytes', async () => {
    const { cache, pages } = setUp();
    const body = randomBytes(10 * KiB);
    const html = '"😀"'.repeat(1000);
    await pages.set('page', { ...page(html), segmentData: new Map([['/', body]]) }, {});
    await pages.set('fetch', fetched(body.toString('base64')), { fetchCache: true });
    const holding = (part) => [...cache].filter(([, value]) => value.includes(part)).length;
    expect([holding(body), holding(html)]).toEqual([2, 1]);
  });

  test("a fetch answers to the writer's tags, the reader's and the soft ones", async () => {
    for (const tag of ['written', 'read', 'soft']) {
      const { pages } = setUp();
      const context = { kind: 'FETCH', tags: ['read'], softTags: ['soft'] };
      await pages.set('key', fetched(''), { fetchCache: true, tags: ['written'] });
      expect(await pages.get('key', context)).not.toBeNull();
      tick();
      await pages.revalidateTag(tag);
      expect(await pages.get('key', context)).toBeNull();
    }
  });

  test.each([
    ['a page', page('old'), HOUR, 3600],
    ['a page without a lifetime', page('old'), { revalidate: false }, 1],
  ])(
    '%s that is stale looks just older than its lifetime, until it expires',
    async (_, value, cacheControl, seconds) => {
      const { pages } = setUp();
      await pages.set('key', value, { cacheControl });
      tick();
      await pages.revalidateTag(['tag'], { expire: 10 });
      tick(9999);
      const hit = await pages.get('key', {});
      expect(hit.value).toEqual(value);
      expect(now() - hit.lastModified).toBeGreaterThan(seconds * 1000);
      expect(now() - hit.lastModified).toBeLessThanOrEqual(seconds * 1000 + 10_000);
      expect(hit.cacheControl.revalidate).toBe(seconds);
      tick();
      expect(await pages.get('key', {})).toBeNull();
    },
  );

  test('a stale fetch is given a lifetime that has run out', async () => {
    const { pages } = setUp();
    const context = { tags: ['tag'], revalidate: 300 };
    await pages.set('key', fetched(''), { fetchCache: true });
    tick();
    await pages.revalidateTag(['tag'], { expire: 10 });
    expect([(await pages.get('key', context)).value.revalidate, context.revalidate]).toEqual([-1, -1]);
  });

  test.each(['missing', 'past its lifetime'])(
    'a page that was %s, and revalidated while it rendered, is not served',
    async (why) => {
      const { Handler } = setUp();
      if (why !== 'missing') await new Handler({}).set('key', page('oldest'), { cacheControl: HOUR });
      tick(3601_000);
      const slowRequest = new Handler({});
      await slowRequest.get('key', {});
      tick();
      await new Handler({}).revalidateTag('tag');
      tick();
      await slowRequest.set('key', page('old'), {});
      expect(await new Handler({}).get('key', {})).toBeNull();
    },
  );

  test("an entry lives until it expires, whatever the cache's lifeWindow", async () => {
    const { pages } = setUp({ lifeWindow: 1000 });
    await pages.set('for two hours', page(''), { cacheControl: HOUR });
    await pages.set('for ever', page(''), { cacheControl: { revalidate: false } });
    tick(7199_999);
    expect(await pages.get('for two hours', {})).not.toBeNull();
    tick();
    expect(await pages.get('for two hours', {})).toBeNull();
    expect(await pages.get('for ever', {})).not.toBeNull();
  });

  test('an entry that is too large removes the one before it, with one warning', async () => {
    const { pages } = setUp({ hardMaxCacheSize: 1 });
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    onTestFinished(() => warn.mockRestore());
    await pages.set('key', page('old'), {});
    for (const _ of range(2)) await pages.set('key', page('x'.repeat(2 * MiB)), {});
    expect(await pages.get('key', {})).toBeNull();
    expect(warn).toHaveBeenCalledOnce();
  });
});

describe('createUseCacheHandler', () => {
  test('each get has its own stream of the same bytes', async () => {
    const { functions } = setUp();
    const body = randomBytes(100 * KiB);
    await functions.set('key', result(body, { expire: Infinity }));
    for (const { value, ...rest } of [await functions.get('key', []), await functions.get('key', [])]) {
      expect((await buffer(value)).equals(body)).toBe(true);
      expect(rest).toEqual({ tags: ['tag'], timestamp: now(), stale: 30, revalidate: 3600, expire: Infinity });
    }
  });

  test('a get waits for the latest set, even after an earlier one has ended', async () => {
    const { functions } = setUp();
    let finish;
    const first = functions.set('key', result('first'));
    functions.set('key', new Promise((resolve) => (finish = resolve)));
    await first;
    const got = functions.get('key', []);
    setImmediate(() => finish(result('second')));
    expect(await text((await got).value)).toBe('second');
  });

  test('a failed call or a stream that breaks off stores nothing, and leaves nobody waiting', async () => {
    const { functions } = setUp();
    const breaksOff = ReadableStream.from(
      (async function* () {
        yield Buffer.from('half');
        throw new Error('lost');
      })(),
    );
    const sets = [functions.set('a', Promise.reject(new Error('failed'))), functions.set('b', result(breaksOff))];
    expect(await Promise.all([functions.get('a', []), functions.get('b', [])])).toEqual([undefined, undefined]);
    await Promise.all(sets);
  });

  test('an entry ends `expire` seconds after its call began, and `expire: 0` is not for ever', async () => {
    const { functions } = setUp();
    await functions.set('old', result('', { timestamp: now() - 9000, expire: 10 }));
    await functions.set('dynamic', result('', { expire: 0 }));
    expect(await functions.get('dynamic', [])).toBeUndefined();
    tick(999);
    expect(await functions.get('old', [])).toBeDefined();
    tick();
    expect(await functions.get('old', [])).toBeUndefined();
  });

  test('a result ends after its `revalidate` time, as in the cache of Next.js', async () => {
    const { functions } = setUp();
    await functions.set('key', result('', { revalidate: 10 }));
    tick(9999);
    expect(await functions.get('key', [])).toBeDefined();
    tick();
    expect(await functions.get('key', [])).toBeUndefined();
  });

  test('a stream may use one buffer for all its pieces', async () => {
    const { functions } = setUp();
    const scratch = Buffer.alloc(3);
    const words = ['one', 'two'];
    const pull = (controller) => (words.length ? controller.enqueue(scratch.fill(words.shift())) : controller.close());
    await functions.set('key', result(new ReadableStream({ pull }, { highWaterMark: 0 })));
    expect(await text((await functions.get('key', [])).value)).toBe('onetwo');
  });

  test('pages that were never seen before share an entry, also after other revalidations', async () => {
    const { functions } = setUp();
    await functions.set('key', result(''));
    tick();
    await functions.updateTags(range(2000).map(String));
    for (const number of range(20)) expect(await functions.get('key', [`_N_T_/${number}`])).toBeDefined();
  });

  test('thousands of revalidations of other tags leave an entry alone', async () => {
    const { functions } = setUp();
    await functions.get('key', ['soft']);
    await functions.set('key', result(''));
    tick();
    await functions.updateTags(range(5000).map(String));
    expect(await functions.get('key', ['soft'])).toBeDefined();
  });

  test('keys and tags may be of any length and number', async () => {
    const { functions } = setUp();
    const long = (end) => 'x'.repeat(70_000) + end;
    const tags = [...range(300).map(String), long('a')];
    await functions.set(long('\ud800'), result('', { tags }));
    expect(await functions.get(long('\ud801'), [])).toBeUndefined();
    tick();
    await functions.updateTags([long('b')]);
    expect((await functions.get(long('\ud800'), [])).tags).toEqual(tags);
    await functions.updateTags([long('a')]);
    expect(await functions.get(long('\ud800'), [])).toBeUndefined();
  });

  test('a revalidation by a process whose own clock has fallen behind still counts', async () => {
    const { functions } = setUp();
    // The writer started after the machine had slept for a minute, and the revalidator before.
    const writersClock = vi.spyOn(performance, 'now').mockReturnValue(performance.now() + 60_000);
    await functions.set('key', result(''));
    writersClock.mockRestore();
    expect((await functions.get('key', [])).timestamp).toBe(now());
    tick();
    await functions.updateTags(['tag']);
    expect(await functions.get('key', [])).toBeUndefined();
  });
});

describe('builds', () => {
  function project() {
    const root = mkdtempSync(join(tmpdir(), 'bigcache-build-'));
    onTestFinished(() => rmSync(root, { recursive: true }));
    const write = (file, content) => {
      mkdirSync(dirname(join(root, file)), { recursive: true });
      writeFileSync(join(root, file), content);
    };
    const distDir = join(root, '.next');
    const cache = open();
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    onTestFinished(() => warn.mockRestore());
    return {
      cache,
      warn,
      write,
      build(id, time) {
        write('.next/BUILD_ID', id);
        write('.next/build-manifest.json', '{}');
        utimesSync(join(distDir, 'build-manifest.json'), new Date(time), new Date(time));
      },
      start() {
        const Handler = createCacheHandler(cache);
        const functions = createUseCacheHandler(cache, { distDir });
        const pages = () => new Handler({ serverDistDir: join(distDir, 'server') });
        return {
          pages,
          store: () => Promise.all([pages().set('key', page(''), {}), functions.set('key', result(''))]),
          finds: async () => [!!(await pages().get('key', {})), !!(await functions.get('key', []))],
        };
      },
    };
  }

  test.each([
    ['another id', 'b', 1000],
    ['the same id', 'a', 2000],
  ])("a new build with %s sees none of the old one's entries, and revalidates them", async (_, id, time) => {
    const { build, start } = project();
    build('a', 1000);
    const old = start();
    await old.store();
    expect(await start().finds()).toEqual([true, true]);
    build(id, time);
    await old.store();
    expect([await old.finds(), await start().finds()]).toEqual([
      [true, true],
      [false, false],
    ]);
    tick();
    await start().pages().revalidateTag('tag');
    expect(await old.finds()).toEqual([false, false]);
  });

  test.each(['required-server-files.json', 'server/chunks/code.js', 'server/app/index.html'])(
    'builds with the same id and the same file times are told apart by %s',
    async (file) => {
      const { build, start, write } = project();
      build('a', 1000);
      write(`.next/${file}`, 'one');
      await start().store();
      expect(await start().finds()).toEqual([true, true]);
      write(`.next/${file}`, 'two');
      expect(await start().finds()).toEqual([false, false]);
    },
  );

  test('an entry in the format of version 0.1.0 is read', async () => {
    const { build, start, cache } = project();
    build('a', 1000);
    const facts = JSON.stringify(['a', 1000, process.versions.v8]);
    const id = createHash('sha256').update(facts).digest('base64url').slice(0, 16);
    const value = { rest: { ...page(''), html: undefined }, html: Buffer.from('old') };
    cache.set('next-tag|tag', Buffer.alloc(24));
    cache.set(`next|${id} key`, serialize({ begunAt: now(), tags: ['tag'], content: { storedAt: now(), value } }));
    tick();
    expect((await start().pages().get('key', {})).value).toEqual(page('old'));
  });

  test.each([
    ['15.5.0', true],
    ['16.2.12', true],
    ['16.3.0', false],
    ['17.0.0', true],
  ])('whether the handler warns that Next.js %s is not supported: %s', (version, isWarned) => {
    const { write, start, warn } = project();
    write('node_modules/next/package.json', JSON.stringify({ version }));
    start().pages();
    const problem = `bigcache/next supports Next.js 16.3 and the later 16.x, and this is Next.js ${version}`;
    expect(warn.mock.calls.flat().includes(problem)).toBe(isWarned);
  });

  test.each(['rebuilt since it started', 'a dev server'])('a process that is %s shares nothing', async (kind) => {
    const { build, start } = project();
    tick(5000);
    build('a', kind === 'a dev server' ? 1000 : Date.now() - 1000);
    if (kind === 'a dev server') vi.stubEnv('NODE_ENV', 'development');
    onTestFinished(() => void vi.unstubAllEnvs());
    const server = start();
    await server.store();
    expect([await server.finds(), await start().finds()]).toEqual([
      [true, true],
      [false, false],
    ]);
  });

  test.each([
    ['16.3.8', false],
    ['16.4.0', true],
    ['16.10.0', true],
  ])(
    'where the modules of Next.js %s cannot be loaded, whether a page without a lifetime is served stale: %s',
    async (version, isServed) => {
      const { write, start } = project();
      write('node_modules/next/package.json', JSON.stringify({ version }));
      const server = start();
      await server.store();
      tick();
      await server.pages().revalidateTag('tag', { expire: 60 });
      expect(await server.finds()).toEqual([isServed, true]);
    },
  );
});

test("the cache's clock is never read in a request's context, where a prerender would fail for it", async () => {
  const request = new AsyncLocalStorage();
  const contexts = new Set();
  const { pages, functions } = setUp({ clock: () => contexts.add(request.getStore()) && Date.now() });
  await request.run('request', async () => {
    await pages.set('key', page(''), { cacheControl: HOUR });
    await functions.set('key', result(''));
    await Promise.all([pages.get('key', {}), functions.get('key', [])]);
    await Promise.all([pages.revalidateTag('a'), functions.updateTags(['b'])]);
  });
  expect([...contexts]).toEqual([undefined]);
});

test("no bytes that a handler returns share their memory with another entry's", async () => {
  const { cache, pages, functions } = setUp();
  cache.set('token', 'private');
  await pages.set('key', { kind: 'APP_ROUTE', body: Buffer.from('abc') }, {});
  await functions.set('key', result('abc'));
  cache.get('token');
  const { body } = (await pages.get('key', {})).value;
  const { value: piece } = await (await functions.get('key', [])).value.getReader().read();
  expect([Buffer.from(body.buffer).includes('private'), piece.buffer.byteLength]).toEqual([false, 3]);
});

test.each([Buffer.from('no entry'), serialize(null), serialize({})])(
  'what cannot be read is a miss (%#)',
  async (junk) => {
    const { cache, pages, functions } = setUp();
    const store = () => Promise.all([pages.set('key', page(''), {}), functions.set('key', result(''))]);
    const finds = async () => [!!(await pages.get('key', {})), !!(await functions.get('key', []))];
    await store();
    for (const key of [...cache.keys()]) cache.set(key, junk);
    expect(await finds()).toEqual([false, false]);
    tick();
    await store();
    expect(await finds()).toEqual([true, true]);
  },
);

test('prefixes keep entries and revalidations apart', async () => {
  const { cache, pages } = setUp({}, { prefix: 'shop:' });
  await pages.set('key', page(''), {});
  expect([...cache.keys()].filter((key) => !key.startsWith('shop:'))).toEqual([]);
  const other = new (createCacheHandler(cache, { prefix: 'blog:' }))({});
  tick();
  await other.revalidateTag('tag');
  expect([await other.get('key', {}), (await pages.get('key', {})).value]).toEqual([null, page('')]);
});

test.each([createCacheHandler, createUseCacheHandler])('%o checks its arguments', (create) => {
  expect(() => create(new Map())).toThrow('cache must be a BigCache');
  expect(() => create(open(), 'shop:')).toThrow(TypeError);
  expect(() => create(open(), { prefix: 7 })).toThrow(failure('ERR_CONFIG', 'prefix'));
  expect(() => create(open(), { keyPrefix: '' })).toThrow(failure('ERR_CONFIG', 'keyPrefix'));
});
