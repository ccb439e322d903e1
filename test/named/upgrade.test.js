// Files that the release 1417570 wrote. Each fixture is the start of one, up to its last byte that is not zero.
import fs from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { observe } from '../../dist/lib/internal.js';
import { IS_LINUX, named, startProcess } from '../processes/support.js';
import { failure, POLICIES, range, recordingLogger } from '../support/caches.js';
import { checkInvariants } from '../support/invariants.js';
import { configFor, DEADLINE, ENTRIES, entryAt, isDeleted, isInvalidated } from './fixtures/contents.js';
import { fileIn } from './support.js';

const FILE_BYTES = 608_370_688;
const VERSION_AT = 16;

function released(policy) {
  const place = named(configFor(policy));
  const path = fileIn(place.directory);
  const start = gunzipSync(fs.readFileSync(new URL(`./fixtures/version-1-${policy}.gz`, import.meta.url)));
  fs.writeFileSync(path, start, { mode: 0o600 });
  fs.truncateSync(path, FILE_BYTES);
  return { ...place, path };
}

function versionOf(path) {
  const descriptor = fs.openSync(path);
  const field = Buffer.alloc(4);
  fs.readSync(descriptor, field, 0, 4, VERSION_AT);
  fs.closeSync(descriptor);
  return field.readUInt32LE();
}

function expectWhole(cache) {
  for (const number of range(ENTRIES)) {
    const { key, value, tags, cost, hasDeadline } = entryAt(number);
    const isGone = isDeleted(number) || isInvalidated(number);
    expect(cache.getString(key)).toBe(isGone ? undefined : value.toString());
    const expiresAt = hasDeadline ? expect.closeTo(DEADLINE, -2) : Infinity;
    expect(cache.inspect(key)).toEqual(isGone ? undefined : { bytes: value.length, cost, tags, expiresAt });
  }
  expect(['counter', 'log', 'expired'].map((key) => cache.getString(key))).toEqual(['41', 'one,two,', undefined]);
  expect(new Date(cache.inspect('by lifeWindow').expiresAt).getUTCFullYear()).toBe(2126);
}

// Only a folder in memory takes a file of another boot for a living cache.
describe.runIf(IS_LINUX)('a file of version 1', () => {
  test.each(POLICIES)('under %s opens whole, goes on working, and can be changed', async (policy) => {
    const { open, path } = released(policy);
    const { lines, logger } = recordingLogger();
    open({ logger }).close();
    const cache = open({ logger });
    expect([versionOf(path), lines, cache.info().config]).toMatchObject([2, [], configFor(policy)]);
    expectWhole(cache);
    checkInvariants(cache);
    await cache.reconfigure({ hardMaxCacheSize: 600 });
    expectWhole(cache);
    cache.invalidateTags(['all']);
    expect(cache.has(entryAt(4).key)).toBe(false);
    await cache.reconfigure({ hardMaxCacheSize: 4 });
    for (const number of range(30_000)) cache.set(`more:${number}`, Buffer.alloc(200));
    expect(fs.statSync(path).blocks * 512).toBeLessThan(4.2 * 2 ** 20);
    checkInvariants(cache);
  });

  test('is migrated and changed by one open', async () => {
    const { open, join } = released('fifo');
    await join(undefined, { hardMaxCacheSize: 32, reconfigure: true });
    expectWhole(open({ hardMaxCacheSize: 32 }));
  });

  test('is whole after a kill at each step of the migration', async () => {
    const hook = `import fs from 'node:fs';
      const real = fs.writeSync;
      fs.writeSync = (...args) => (globalThis.left-- === 0 ? process.kill(process.pid, 'SIGKILL') : real(...args));`;
    const versions = [];
    for (let isDone = false; !isDone; ) {
      const { open, join, path } = released('tinylfu');
      const peer = await startProcess({ nodeFlags: ['--import', `data:text/javascript,${encodeURIComponent(hook)}`] });
      await peer.run((_, left) => {
        globalThis.left = left;
      }, versions.length);
      isDone = await join(peer).then(Boolean, () => false);
      versions.push(versionOf(path));
      expectWhole(open());
    }
    expect(versions).toEqual([1, 1, 1, 2]);
  });

  test('is not migrated by a look inside', () => {
    const { directory, path } = released('fifo');
    const { cache, isOlder } = observe('test', directory);
    expectWhole(cache);
    cache.close();
    expect([isOlder, versionOf(path)]).toEqual([true, 1]);
  });

  test('that is damaged is refused, and left as it is', () => {
    const { open, path } = released('fifo');
    fs.truncateSync(path, FILE_BYTES / 2);
    expect(() => open()).toThrow(failure('ERR_CONFIG', 'damaged'));
    expect(versionOf(path)).toBe(1);
  });

  test('that the older release still holds gives way to a new cache like it', async () => {
    const { open, path, directory } = released('tinylfu');
    const holder = await startProcess();
    await holder.run(async (tools, directory) => {
      const { engineOf, observe } = await tools.load('../../dist/lib/internal.js');
      tools.cache = observe('test', directory).cache;
      // The lock by which every release shows that it has the cache open.
      engineOf(tools.cache).store.connection.named.file.lock('shared', 1);
    }, directory);
    const { lines, logger } = recordingLogger();
    const cache = open({ logger, hardMaxCacheSize: undefined, policy: undefined });
    expect([cache.len(), versionOf(path), cache.info().config]).toMatchObject([0, 2, configFor('tinylfu')]);
    expect(lines).toEqual([expect.stringContaining('an older release')]);
    expect(await holder.run(({ cache }) => cache.getString('counter'))).toBe('41');
  });
});
