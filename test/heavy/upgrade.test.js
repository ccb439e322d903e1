// An upgrade from the real release 1417570, which is built from the repository's history, at gigabytes.
import { execFileSync, spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { isChanging, takenMiB } from '../named/support.js';
import { IS_LINUX, named, startProcess, startProcesses, until } from '../processes/support.js';
import { POLICIES, recordingLogger } from '../support/caches.js';

const RELEASE = '1417570';
const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const ENTRIES = 2_000_000;
const hasRelease = spawnSync('git', ['cat-file', '-e', `${RELEASE}^{commit}`], { cwd: ROOT }).status === 0;
if (!hasRelease)
  process.stderr.write(`SKIPPED: the test of an upgrade needs the commit ${RELEASE}; fetch the whole history\n`);

describe.runIf(IS_LINUX && hasRelease)(`from ${RELEASE}`, () => {
  let folder;
  beforeAll(() => {
    folder = mkdtempSync(join(tmpdir(), 'bigcache-release-'));
    execFileSync('git', ['archive', '--output', join(folder, 'source.tar'), RELEASE], { cwd: ROOT });
    execFileSync('tar', ['-xf', 'source.tar'], { cwd: folder });
    symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'));
    execFileSync(process.execPath, ['scripts/bundle.mjs'], { cwd: folder });
  });
  afterAll(() => rmSync(folder, { recursive: true, force: true }));

  /** A process of the release that has made the cache, and written so many entries of 1,000 bytes. */
  async function startRelease(config, entries) {
    const peer = await startProcess();
    const fill = async (tools, library, config, entries) => {
      tools.cache = (await tools.load(library)).BigCache.open('test', config);
      const value = Buffer.alloc(1000);
      for (let number = 0; number < entries; number++) {
        value.writeUInt32LE(number);
        tools.cache.set(`key:${number}`, value, number % 100 === 0 ? { tags: ['some'], cost: 3, ttl: 1e7 } : undefined);
      }
    };
    await peer.run(fill, pathToFileURL(join(folder, 'dist/lib/index.mjs')).href, config, entries);
    return peer;
  }

  test.each(POLICIES)('a cache of 2 GiB under %s opens whole in 16 processes that start together', async (policy) => {
    const config = { hardMaxCacheSize: 2560, policy };
    const { directory, open } = named(config);
    await (await startRelease({ ...config, directory }, ENTRIES)).kill();
    const peers = await startProcesses(16);
    const join = ({ BigCache }, config, start) => {
      while (Date.now() < start);
      const cache = BigCache.open('test', config);
      cache.increment('joined');
      return cache.get('key:1999999').readUInt32LE();
    };
    const wanted = { ...config, hardMaxCacheSize: 5000, reconfigure: true, directory };
    const start = Date.now() + 200;
    expect(await Promise.all(peers.map((peer) => peer.run(join, wanted, start)))).toEqual(peers.map(() => ENTRIES - 1));

    const cache = open();
    await until(() => !isChanging(cache));
    let wrong = 0;
    for (let number = 0; number < ENTRIES; number++) if (cache.get(`key:${number}`)?.readUInt32LE() !== number) wrong++;
    expect([wrong, cache.getString('joined'), cache.info().config.hardMaxCacheSize]).toEqual([0, '16', 5000]);
    expect(cache.inspect('key:100')).toMatchObject({ cost: 3, tags: ['some'] });
    expect(takenMiB(directory)).toBeLessThan(2200);
  });

  test('the new release starts beside one that still runs', async () => {
    const { directory, open } = named();
    const old = await startRelease({ hardMaxCacheSize: 16, directory }, 10);
    const { lines, logger } = recordingLogger();
    const cache = open({ logger });
    cache.set('key:1', 'new');
    expect([cache.len(), lines]).toEqual([1, [expect.stringContaining('an older release')]]);
    expect(await old.run(({ cache }) => [cache.len(), cache.get('key:1').length])).toEqual([10, 1000]);
  });
});
