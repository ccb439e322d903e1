// The same requests go to one server on Next.js's own cache and to two servers on ours. The answers must be the same.
import { randomUUID } from 'node:crypto';
import { cpSync, readdirSync, readFileSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { BigCache } from 'bigcache';
import { createCacheHandler } from 'bigcache/next';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { build, folderWith, layOut, PATIENCE, start, write } from './next-apps.js';

const HOUR = 3_600_000;
const AT_ONCE = { expire: 0 };

/** Sends each request to the next of the servers, and keeps the answers. Random values are numbered as they appear. */
function visitor(servers) {
  const answers = [];
  const values = [];
  let turn = 0;
  const next = () => servers[turn++ % servers.length];
  async function get(path, options) {
    const { value, ...answer } = await next().ask(path, options);
    if (!values.includes(value)) values.push(value);
    answers.push({ path, ...answer, value: values.indexOf(value) });
    return value;
  }
  return {
    answers,
    get,
    async twice(path, options) {
      await get(path, options);
      return get(path, options);
    },
    /** Gets a stale answer, and waits until the same server has renewed it. */
    async getAndWait(path) {
      const server = servers[turn % servers.length];
      const stale = await get(path);
      await expect.poll(() => server.read(path), PATIENCE).not.toBe(stale);
    },
    revalidate: (what) => next().revalidate(what),
    regenerate: (path) => next().read(`/api/regenerate?path=${path}`),
  };
}

/** Builds an app, and runs it on both caches for the tests of the current suite. */
function onBothCaches(version, fixture, config, afterBuild = () => {}) {
  const name = `next-test-${randomUUID()}`;
  const site = { name, own: [], ours: [] };
  beforeAll(async () => {
    site.app = await folderWith(version);
    layOut(site.app, 'next-common', fixture);
    write(site.app, {
      'next.config.mjs': `import { withBigCache } from 'bigcache/next';
        export default withBigCache(${JSON.stringify(config)}, { name: '${name}', hardMaxCacheSize: 16 });`,
    });
    await build(site.app);
    expect(BigCache.unlink(name), 'the build has opened the cache').toBe(false);
    afterBuild(site.app);

    // A copy without the handlers saves a second build.
    const copy = await folderWith(version);
    cpSync(site.app, copy, { recursive: true, preserveTimestamps: true, verbatimSymlinks: true });
    const manifest = JSON.parse(readFileSync(join(copy, '.next/required-server-files.json'), 'utf8'));
    Object.assign(manifest.config, { cacheHandler: undefined, cacheHandlers: {} });
    write(copy, {
      'next.config.mjs': `export default ${JSON.stringify(config)};`,
      '.next/required-server-files.json': JSON.stringify(manifest),
    });
    site.own.push(await start(copy));
    await site.own[0].read('/terms');
    expect(BigCache.unlink(name), "the server on Next.js's cache has opened ours").toBe(false);
    while (site.ours.length < 2) site.ours.push(await start(site.app));
  });
  afterAll(async () => {
    await Promise.all([...site.own, ...site.ours].map((server) => server.kill()));
    expect(BigCache.unlink(name)).toBe(true);
    expect(site.ours.flatMap((server) => server.complaints())).toEqual([]);
  });

  /** Makes a visit to each side, compares the answers, and returns them. */
  site.compare = async (visit) => {
    const [own, ours] = [visitor(site.own), visitor(site.ours)];
    await Promise.all([visit(own), visit(ours)]);
    expect(ours.answers).toEqual(own.answers);
    return ours.answers;
  };
  /** Fills the cache from outside until all that the servers have stored is evicted. */
  site.evictAll = () => {
    const cache = BigCache.open(name);
    for (let number = 0; number < 20_000; number++) cache.set(randomUUID(), Buffer.alloc(4096));
    expect([...cache.keys()].filter((key) => key.startsWith('next'))).toEqual([]);
    cache.close();
  };
  return site;
}

function testFirstAnswers(site, routes) {
  test.each(routes)('%s answers %i', async (path, status) => {
    const answers = await site.compare((visitor) => visitor.twice(path));
    expect(answers.map((answer) => answer.status)).toEqual([status, status]);
  });
}

function testRevalidations(site, routes) {
  describe.each(routes)('%s', (path, tag) => {
    // The first of these meets the page as the build rendered it.
    test('is stale once after revalidateTag with a profile', async () => {
      const answers = await site.compare(async (visitor) => {
        await visitor.twice(path);
        await visitor.revalidate({ tag, profile: 'max' });
        await visitor.getAndWait(path);
        await visitor.twice(path);
      });
      expect(answers.map(({ value }) => value)).toEqual([0, 0, 0, 1, 1]);
    });

    test('is new after revalidateTag and revalidatePath, and not after those of others', async () => {
      const others = [{ tag: 'other', profile: AT_ONCE }, { path: '/other' }];
      const answers = await site.compare(async (visitor) => {
        await visitor.get(path);
        for (const what of [{ tag, profile: AT_ONCE }, { path }, ...others]) {
          await visitor.revalidate(what);
          await visitor.twice(path);
        }
      });
      expect(answers.map(({ value }) => value)).toEqual([0, 1, 1, 2, 2, 2, 2, 2, 2]);
    });
  });
}

function testNavigation(site, paths) {
  test.each(paths)("%s answers the router's requests", async (path) => {
    const prefetch = { rsc: '1', 'next-router-prefetch': '1' };
    const answers = await site.compare(async (visitor) => {
      for (const headers of [{ rsc: '1' }, prefetch, { ...prefetch, 'next-router-segment-prefetch': '/_tree' }]) {
        await visitor.twice(path, { headers, redirect: 'follow' });
      }
    });
    for (const answer of [answers[0], answers.at(-1)]) expect(answer['content-type']).toBe('text/x-component');
  });
}

describe.each(['16.3', '16'])('Next.js %s', (version) => {
  describe('with both routers, middleware and an Edge route', () => {
    const site = onBothCaches(version, 'next-classic', {}, (app) => {
      const server = join(app, '.next/server');
      for (const [page, age] of Object.entries({ old: 2 * HOUR, ancient: 20_000 * HOUR })) {
        const file = readdirSync(server, { recursive: true }).find((name) => name.endsWith(`${page}.html`));
        utimesSync(join(server, file), new Date(), new Date(Date.now() - age));
      }
    });

    testFirstAnswers(site, [
      ...['/built', '/terms', '/props', '/closed/listed', '/item/1', '/post/listed', '/post/1', '/edge'].map((path) => [
        path,
        200,
      ]),
      ...['/closed/unlisted', '/item/gone', '/post/gone', '/post/draft', '/nowhere'].map((path) => [path, 404]),
      ['/post/moved', 307],
    ]);
    testNavigation(site, ['/built', '/item/2']);

    test('a fetch that the build made is not made again', async () => {
      const [own, ours] = await Promise.all([site.own[0].read('/same-fetch'), site.ours[0].read('/same-fetch')]);
      expect(ours).toBe(own);
    });

    test('a page is stale after its revalidate time, and rendered first after its expire time', async () => {
      const answers = await site.compare(async (visitor) => {
        await visitor.getAndWait('/closed/old');
        await visitor.twice('/closed/old');
        await visitor.twice('/closed/ancient');
      });
      expect(answers.map((answer) => answer['x-nextjs-cache']).slice(0, 3)).toEqual(['STALE', 'HIT', 'HIT']);
    });

    test('a page that one server rendered is still fresh to the other after a second', async () => {
      const answers = await site.compare(async (visitor) => {
        await visitor.get('/item/3');
        // Next.js gives a page one second if it does not know the page's lifetime.
        await new Promise((resolve) => setTimeout(resolve, 1100));
        await visitor.get('/item/3');
      });
      expect(answers.map((answer) => answer['x-nextjs-cache'])).toEqual(['MISS', 'HIT']);
    });

    test('a fallback page is served until its data has been asked for', async () => {
      const id = readFileSync(join(site.app, '.next/BUILD_ID'), 'utf8');
      const answers = await site.compare(async (visitor) => {
        await visitor.get('/shell/1');
        await visitor.twice(`/_next/data/${id}/shell/1.json`);
        await visitor.twice('/shell/1');
      });
      expect(answers.at(-1).value).not.toBe(answers[0].value);
    });

    test.each(['/props', '/post/draft'])('res.revalidate renews %s', async (path) => {
      const answers = await site.compare(async (visitor) => {
        await visitor.get(path);
        await visitor.regenerate(path);
        await visitor.twice(path);
      });
      expect(answers.map(({ value }) => value)).toEqual([0, 1, 1]);
    });

    test('revalidatePath reaches a page with dynamicParams = false', () =>
      site.compare(async (visitor) => {
        await visitor.get('/closed/renewed');
        await visitor.revalidate({ path: '/closed/renewed' });
        await visitor.twice('/closed/renewed');
      }));

    testRevalidations(site, [
      ['/', 'home'],
      ['/isr', 'isr'],
      ['/static', 'static'],
      ['/item/4', 'item'],
      ['/fetch', 'fetch'],
    ]);

    test("thousands of other revalidations expire none of the build's pages, even those that the cache lacks", async () => {
      site.evictAll();
      const cache = BigCache.open(site.name);
      onTestFinished(() => cache.close());
      const carts = Array.from({ length: 5000 }, (_, number) => [`cart:${number}`, `_N_T_/cart/${number}`]);
      await new (createCacheHandler(cache))().revalidateTag(carts.flat());
      const answers = await site.compare(async (visitor) => {
        for (const path of ['/built', '/terms', '/closed/listed']) await visitor.twice(path);
      });
      expect(answers.filter((answer) => answer['x-nextjs-cache'] !== 'HIT')).toEqual([]);
    });

    test("after an eviction, the build's pages are served, but none that was revalidated or replaced", async () => {
      const [one, other] = site.ours;
      const kept = await one.read('/closed/listed');
      const revalidated = await one.read('/isr');
      await one.revalidate({ tag: 'isr', profile: AT_ONCE });
      site.evictAll();
      expect(await other.read('/isr')).not.toBe(revalidated);
      expect(await other.read('/closed/listed')).toBe(kept);
      for (const path of ['/built', '/terms']) expect(await other.read(path)).toBe('from the build');
      const files = readdirSync(join(site.app, '.next/server'), { recursive: true }).filter((name) =>
        /\.(html|body)$/.test(name),
      );
      const built = files.map((name) => readFileSync(join(site.app, '.next/server', name), 'utf8')).join();
      expect(built).toContain(kept);
      for (const path of ['/', '/isr', '/static', '/props', '/post/draft', '/closed/old']) {
        expect(built, path).not.toContain(await other.read(path));
      }
    });
  });

  describe('with cache components and a proxy', () => {
    const site = onBothCaches(version, 'next-components', { cacheComponents: true });

    testFirstAnswers(
      site,
      ['/built', '/terms', '/partial', '/product/listed', '/brief'].map((path) => [path, 200]),
    );
    testNavigation(site, ['/partial', '/product/listed']);
    testRevalidations(site, [
      ['/', 'quote'],
      ['/partial', 'partial'],
      ['/remote', 'remote'],
      ['/product/1', 'product'],
      ['/function', 'function'],
      ['/fetch', 'fetch'],
    ]);

    test('updateTag in an action renews the page', async () => {
      const [action] = /\$ACTION_ID_\w+/.exec(await (await fetch(site.own[0].url)).text());
      const body = new FormData();
      body.set(action, '');
      const answers = await site.compare(async (visitor) => {
        await visitor.get('/');
        await visitor.get('/', { method: 'POST', body });
        await visitor.twice('/');
      });
      expect(answers.map(({ value }) => value === 0)).toEqual([true, false, false, false]);
    });

    test('the cache is warm after every server was killed', async () => {
      const readAll = () => Promise.all(['/', '/function', '/fetch'].map((path) => site.ours[0].read(path)));
      const before = await readAll();
      await Promise.all(site.ours.map((server) => server.kill()));
      site.ours.unshift(await start(site.app));
      expect(await readAll()).toEqual(before);
    });

    test('next dev caches and revalidates', async () => {
      const dev = await start(site.app, 'dev');
      onTestFinished(dev.kill);
      for (const path of ['/function', '/fetch']) {
        const old = await dev.read(path);
        expect(await dev.read(path), path).toBe(old);
        await dev.revalidate({ path });
        expect(await dev.read(path), path).not.toBe(old);
      }
      expect(dev.complaints()).toEqual([]);
    });
  });
});
