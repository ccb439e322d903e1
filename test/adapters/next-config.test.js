// withBigCache, without Next.js. test/heavy builds and runs apps with it.
import { execFileSync, spawn } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { BigCache } from 'bigcache';
import { createCacheHandler, withBigCache } from 'bigcache/next';
import { expect, onTestFinished, test } from 'vitest';
import { failure, MiB } from '../support/caches.js';
import { cacheName } from './support.js';

const OPTIONS = { name: 'shop', hardMaxCacheSize: 8 };
const require = createRequire(import.meta.url);

function folderOf(files) {
  const folder = mkdtempSync(join(tmpdir(), 'bigcache-config-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), text);
  }
  return folder;
}

const runIn = (cwd, code, env) =>
  execFileSync(process.execPath, ['-p', code], {
    cwd,
    env: { ...process.env, ...env },
    encoding: 'utf8',
    stdio: 'pipe',
  });

/** What withBigCache makes of a config in a project with these files. */
function configIn(files, config = {}) {
  const call = `withBigCache(${JSON.stringify(config)}, ${JSON.stringify(OPTIONS)})`;
  return JSON.parse(
    runIn(folderOf(files), `JSON.stringify(require(${JSON.stringify(require.resolve('bigcache/next'))}).${call})`),
  );
}

test('it sets every handler, keeps the rest, and opens no cache', () => {
  const name = cacheName();
  const given = Object.freeze({ basePath: '/shop', env: { A: 'b' }, cacheHandlers: { sessions: '/own.js' } });
  const config = withBigCache(given, { ...OPTIONS, name });
  expect(config).toMatchObject(given);
  const files = [config.cacheHandler, config.cacheHandlers.default, config.cacheHandlers.remote];
  expect(files.map((file) => existsSync(file))).toEqual([true, true, true]);
  expect(withBigCache(config, { ...OPTIONS, name })).toEqual(config);
  expect(withBigCache({ cacheHandlers: { remote: '/own.js' } }, OPTIONS).cacheHandlers.remote).toBe('/own.js');
  expect(BigCache.unlink(name)).toBe(false);
});

test('the config may be a promise, or a function that returns an object or a promise', async () => {
  const expected = withBigCache({ basePath: '/build/default' }, OPTIONS);
  const make = (phase, { defaultConfig }) => ({ basePath: `/${phase}/${defaultConfig}` });
  const args = ['build', { defaultConfig: 'default' }];
  expect(await withBigCache(Promise.resolve(make(...args)), OPTIONS)).toEqual(expected);
  expect(withBigCache(make, OPTIONS)(...args)).toEqual(expected);
  expect(await withBigCache(async (...given) => make(...given), OPTIONS)(...args)).toEqual(expected);
});

test.each([
  [{ hardMaxCacheSize: 8 }, 'ERR_CONFIG', 'name is required'],
  [{ name: 'a/b' }, 'ERR_INVALID_ARGUMENT', 'a/b'],
  [{ ...OPTIONS, prefix: 7 }, 'ERR_CONFIG', 'prefix'],
  [{ ...OPTIONS, hardMaxCacheSzie: 8 }, 'ERR_CONFIG', 'did you mean hardMaxCacheSize'],
  [{ ...OPTIONS, reconfigure: 'yes' }, 'ERR_CONFIG', 'reconfigure'],
  [{ ...OPTIONS, onRemove() {} }, 'ERR_CONFIG', 'only data, so not onRemove'],
  [{ ...OPTIONS, logger: console }, 'ERR_CONFIG', 'only data, so not logger'],
])('bad options are refused at once: %#', (options, code, words) => {
  expect(() => withBigCache(() => ({}), options)).toThrow(failure(code, words));
});

test('a config that cannot work is refused', () => {
  expect(() => withBigCache({})).toThrow(TypeError);
  expect(() => withBigCache(undefined, OPTIONS)).toThrow(TypeError);
  expect(() => withBigCache({ cacheHandler: '/own.js' }, OPTIONS)).toThrow(failure('ERR_CONFIG', '/own.js'));
  const config = { output: 'standalone', experimental: { runtimeServerDeploymentId: true } };
  expect(() => withBigCache(config, OPTIONS)).toThrow(failure('ERR_UNSUPPORTED', 'runtimeServerDeploymentId'));
});

test('it says which versions of Next.js it supports', () => {
  const under = (version) => configIn({ 'node_modules/next/package.json': JSON.stringify({ version }) });
  expect(under('16.10.0-canary.1').cacheHandler).toBeDefined();
  for (const version of ['16.2.12', '17.0.0']) {
    expect(() => under(version)).toThrow(`supports Next.js 16.3 and the later 16.x, and this is Next.js ${version}`);
  }
});

test("before 16.5, an app with an Edge route gets `cacheHandlers` only if it may have 'use cache'", () => {
  const files = (version) => ({
    'node_modules/next/package.json': JSON.stringify({ version }),
    'src/app/feed.js/route.ts': 'export const runtime: string = "edge";',
  });
  expect(configIn(files('16.4.0')).cacheHandlers).toBeUndefined();
  expect(configIn(files('16.4.0'), { experimental: { useCache: true } }).cacheHandlers).toBeDefined();
  expect(configIn(files('16.5.0')).cacheHandlers).toBeDefined();
});

test.each([
  ['a standalone server opens the cache with the options of its build', {}, true],
  ['the build does not', { NEXT_PHASE: 'phase-production-build' }, false],
  ['nor does the dev server', { NODE_ENV: 'development' }, false],
])('%s', (_, env, isOpened) => {
  const name = cacheName();
  const shared = { hardMaxCacheSize: 8, policy: 'tinylfu', lifeWindow: Infinity };
  const config = withBigCache({}, { name, prefix: 'shop:', reconfigure: true, ...shared });
  const folder = folderOf({ 'out/required-server-files.json': JSON.stringify({ config }) });
  runIn(
    folder,
    `new (require(${JSON.stringify(config.cacheHandler)}))({ serverDistDir: 'out/server' }).set('key', null)`,
    env,
  );
  const cache = BigCache.open(name, shared);
  onTestFinished(() => cache.close());
  expect([...cache.keys()].some((key) => /^shop:next\|.* key$/.test(key))).toBe(isOpened);
});

test('a deploy with `reconfigure` changes the cache, and keeps its entries and revalidations', async () => {
  const name = cacheName();
  const cache = BigCache.open(name, { hardMaxCacheSize: 8 });
  onTestFinished(() => cache.close());
  const pages = new (createCacheHandler(cache))();
  const route = (tag, bytes = 1) => ({
    kind: 'APP_ROUTE',
    body: Buffer.alloc(bytes),
    headers: { 'x-next-cache-tags': tag },
  });
  for (const key of ['kept', 'revalidated']) await pages.set(key, route(key));
  await pages.revalidateTag('revalidated');

  const changes = { hardMaxCacheSize: 128, policy: 'tinylfu', lifeWindow: 1 };
  const config = withBigCache({}, { name, reconfigure: true, ...changes });
  const folder = folderOf({ '.next/required-server-files.json': JSON.stringify({ config }) });
  const code = `new (require(${JSON.stringify(config.cacheHandler)}))(); process.stdin.resume()`;
  const server = spawn(process.execPath, ['-e', code], { cwd: folder });
  onTestFinished(() => void server.kill());
  await expect.poll(() => cache.info().config, { timeout: 30_000 }).toMatchObject(changes);
  // This waits for the change that is under way.
  await cache.reconfigure(changes);

  await pages.set('large', route('large', 8 * MiB));
  const hits = await Promise.all(['kept', 'revalidated', 'large'].map((key) => pages.get(key)));
  expect(hits.map((hit) => hit !== null)).toEqual([true, false, true]);
});

test('standalone output is told of each package of native code', () => {
  const { cacheHandler } = withBigCache({}, OPTIONS);
  const text = readFileSync(cacheHandler, 'utf8');
  for (const name of Object.keys(require('bigcache/package.json').optionalDependencies)) expect(text).toContain(name);
});
