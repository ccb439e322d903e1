// The ways in which an app is set up, built and shipped. next.test.js compares the answers themselves.
import { randomUUID } from 'node:crypto';
import { cpSync, existsSync, mkdtempSync, rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { BigCache } from 'bigcache';
import { expect, onTestFinished, test } from 'vitest';
import { build, copyPackage, folderWith, layOut, run, start, startStandalone, temporary, write } from './next-apps.js';

function cacheName() {
  const name = `next-test-${randomUUID()}`;
  onTestFinished(() => void BigCache.unlink(name));
  return name;
}

/** Moves the standalone output away from the app, which is removed, and returns its folder. */
function ship(app, distDir = '.next') {
  const image = mkdtempSync(join(temporary, 'image-'));
  cpSync(join(app, distDir, 'standalone'), image, { recursive: true, verbatimSymlinks: true });
  rmSync(app, { recursive: true });
  return image;
}

/** Starts two servers, which must serve the build's pages, and renew the page at `path` together. */
async function expectShared(startOne, path, tag) {
  const servers = [];
  while (servers.length < 2) {
    servers.push(await startOne());
    onTestFinished(servers.at(-1).kill);
  }
  const [one, other] = servers;
  expect([await one.read('/built'), await other.read('/terms')]).toEqual(['from the build', 'from the build']);
  // Twice, so that the other server has rendered the page itself before the last revalidation.
  for (const _ of [1, 2]) {
    const old = await one.read(path);
    await one.revalidate({ tag, profile: { expire: 0 } });
    const renewed = await other.read(path);
    expect(renewed).not.toBe(old);
    expect(await one.read(path)).toBe(renewed);
  }
  expect(servers.flatMap((server) => server.complaints())).toEqual([]);
}

test('standalone output of pnpm, with a proxy, a distDir, and a function in next.config.ts', async () => {
  const tools = mkdtempSync(join(temporary, 'pnpm-'));
  const app = join(tools, 'app');
  const directory = mkdtempSync(join(temporary, 'memory-'));
  rmSync(directory, { recursive: true });
  layOut(app, 'next-common', 'next-components');
  rmSync(join(app, 'next.config.mjs'));
  copyPackage(join(app, 'package'));
  const options = { name: 'shop', hardMaxCacheSize: 16, directory };
  write(app, {
    'package.json': '{ "private": true }',
    'next.config.ts': `import { withBigCache } from 'bigcache/next';
      const config = { output: 'standalone', distDir: 'out', cacheComponents: true, outputFileTracingRoot: __dirname };
      export default withBigCache(async (phase: string) => config, ${JSON.stringify(options)});`,
  });
  await run(tools, 'npm', 'install', '--prefix', '.', '--no-audit', '--no-fund', 'pnpm@10');
  const packages = ['next@16', 'react@19', 'react-dom@19', 'file:package'];
  await run(app, process.execPath, join(tools, 'node_modules/pnpm/bin/pnpm.cjs'), 'add', ...packages);
  // The cache's folder is not there yet, so the build would fail if it needed any room in it.
  await build(app);
  const image = ship(app, 'out');
  write(directory, { other: '' });
  await expectShared(() => startStandalone(image), '/remote', 'remote');
  expect(existsSync(join(directory, 'bigcache-shop'))).toBe(true);
});

test.each([
  ['--turbopack', 'proxy'],
  ['--webpack', 'middleware'],
])('standalone output of 16.3 with %s, %s and an Edge route', async (flag, file) => {
  const app = await folderWith('16.3');
  layOut(app, 'next-common', 'next-classic');
  rmSync(join(app, 'next.config.mjs'));
  rmSync(join(app, 'middleware.js'));
  write(app, {
    [`${file}.js`]: `export function ${file}() {}`,
    'next.config.js': `const { withBigCache } = require('bigcache/next');
      module.exports = withBigCache({ output: 'standalone' }, { name: '${cacheName()}', hardMaxCacheSize: 16 });`,
  });
  await build(app, flag);
  const image = ship(app);
  await expectShared(() => startStandalone(join(image, basename(app))), '/isr', 'isr');
});

test("handlers in files of the app's own, with none for 'use cache: remote'", async () => {
  const app = await folderWith('16.3');
  const handlerFile = (create) => `import { BigCache } from 'bigcache';
    import { ${create} } from 'bigcache/next';
    export default ${create}(BigCache.open('${name}', { hardMaxCacheSize: 16 }));`;
  const name = cacheName();
  layOut(app, 'next-common', 'next-components');
  rmSync(join(app, 'proxy.js'));
  const handlers = { cacheHandler: join(app, 'pages.mjs'), cacheHandlers: { default: join(app, 'functions.mjs') } };
  write(app, {
    'pages.mjs': handlerFile('createCacheHandler'),
    'functions.mjs': handlerFile('createUseCacheHandler'),
    'next.config.mjs': `export default ${JSON.stringify({ cacheComponents: true, ...handlers })};`,
  });
  await build(app);
  await expectShared(() => start(app), '/remote', 'remote');
});
