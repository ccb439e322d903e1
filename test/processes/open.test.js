import fs from 'node:fs';
import { BigCache } from 'bigcache';
import { describe, expect, onTestFinished, test } from 'vitest';
import { failure, MiB, range, recordingLogger } from '../support/caches.js';
import { bySet } from '../support/sets.js';
import {
  IS_LINUX,
  named,
  permitted,
  scratchFolder,
  startProcess,
  startProcesses,
  startWorker,
  withTmpfs,
} from './support.js';

test('a cache outlives its processes, until it is unlinked', async () => {
  const shop = named();
  const { directory } = shop;
  const maker = await shop.join();
  await maker.run(({ cache }) => cache.set('key', 'value'));
  await maker.kill();
  const cache = BigCache.open('test', { directory });
  onTestFinished(() => cache.close());
  expect(cache).toBeInstanceOf(BigCache);
  expect(cache.getString('key')).toBe('value');

  expect([BigCache.unlink('test', { directory }), BigCache.unlink('test', { directory })]).toEqual([true, false]);
  expect(shop.open().has('key')).toBe(false);
  expect(cache.getString('key')).toBe('value');
  // Only on Linux can another thread still attach to it.
  if (!IS_LINUX) return;
  const thread = await startWorker();
  await thread.run(({ BigCache }, handle) => BigCache.attach(handle).append('key', '!'), cache.handle);
  expect(cache.getString('key')).toBe('value!');
});

test.runIf(IS_LINUX)('without a directory it lies in the shared memory of the system', () => {
  const name = `test-${crypto.randomUUID()}`;
  onTestFinished(() => BigCache.unlink(name));
  BigCache.open(name, { hardMaxCacheSize: 1 }).close();
  expect(fs.statSync(`/dev/shm/bigcache-${name}`).mode & 0o777).toBe(0o600);
});

test('processes that start together get one cache', async () => {
  const [peers, directory] = [await startProcesses(3), scratchFolder()];
  const race = ({ BigCache }, directory, start) => {
    while (Date.now() < start);
    return Array.from({ length: 20 }, (_, n) =>
      BigCache.open(`n${n}`, { hardMaxCacheSize: 1, directory }).increment('n'),
    );
  };
  const start = Date.now() + 50;
  const counts = await Promise.all(peers.map((peer) => peer.run(race, directory, start)));
  for (const n of range(20)) expect(counts.map((each) => each[n]).sort()).toEqual([1, 2, 3]);
});

describe('config', () => {
  test('making takes a cap, and a failure leaves no file', () => {
    const directory = scratchFolder();
    expect(() => BigCache.open('test', { directory })).toThrow(failure('ERR_CONFIG', 'hardMaxCacheSize'));
    expect(() => BigCache.open('test', { directory, hardMaxCacheSize: 1, polcy: 1 })).toThrow(failure('ERR_CONFIG'));
    expect(fs.readdirSync(directory)).toEqual([]);
  });

  test('a joiner takes what it leaves out from the cache', async () => {
    const shop = named({ lifeWindow: 3_600_000, maxCost: 500, policy: 'tinylfu' });
    await shop.join();
    const cache = BigCache.open('test', { directory: shop.directory });
    onTestFinished(() => cache.close());
    cache.set('key', 'value');
    expect([cache.maxCost(), Math.round(cache.ttl('key') / 3_600_000)]).toEqual([500, 1]);
  });

  test.each([
    ['hardMaxCacheSize', 16, 24, 'reconfigure'],
    ['policy', 'fifo', 'tinylfu', 'reconfigure'],
    ['shards', 2, 4, 'unlink'],
    ['statsEnabled', false, true, 'unlink'],
  ])('another %s is refused while the cache is open, and makes it anew after', async (field, old, wanted, advice) => {
    const shop = named({ [field]: old });
    const holder = await shop.join();
    await holder.run(({ cache }) => cache.set('key', 'value'));
    for (const word of [field, old, wanted, advice]) {
      expect(() => shop.open({ [field]: wanted })).toThrow(failure('ERR_CONFIG', String(word)));
    }
    expect(await holder.run(({ cache }) => cache.has('key'))).toBe(true);
    await holder.kill();
    const { logger, lines } = recordingLogger();
    expect(shop.open({ [field]: wanted, logger }).has('key')).toBe(false);
    expect(lines).toEqual([expect.stringContaining(field)]);
  });

  test('a joiner without the hasher of the cache is refused', () => {
    const shop = named();
    shop.open({ hasher: (key) => key.length }).set('key', 'value');
    expect(() => shop.open()).toThrow(failure('ERR_CONFIG', 'hasher'));
    expect(shop.open({ hasher: (key) => key.length }).has('key')).toBe(true);
  });
});

test('closing one of two in a thread leaves the other open', () => {
  const shop = named();
  const [one, two] = [shop.open(), shop.open()];
  one.set('key', 'value');
  one.close();
  expect(() => one.get('key')).toThrow(failure('ERR_CLOSED'));
  expect(two.getString('key')).toBe('value');
});

test('an iterator or a callback that outlasts close does no harm', () => {
  const shop = named();
  const other = shop.open();
  other.setMany(range(100).map((n) => [`key${n}`, 'value']));
  const cache = shop.open({ onRemove: () => cache.close() });
  const iterator = cache.entries();
  iterator.next();
  cache.delete('key0');
  cache.close();
  expect(() => [...iterator]).toThrow(failure('ERR_CLOSED'));
  expect([other.size, other.set('key1', 'new')]).toEqual([99, true]);
});

test.runIf(IS_LINUX)('many rounds of open and close leave no descriptor and no mapping', async () => {
  const shop = named();
  const peer = await shop.join();
  const usage = () => ({
    descriptors: fs.readdirSync(`/proc/${peer.child.pid}/fd`).length,
    mappings: fs.readFileSync(`/proc/${peer.child.pid}/maps`, 'latin1').split(shop.directory).length - 1,
  });
  await peer.run(({ cache }) => cache.close());
  const { descriptors } = usage();
  const rounds = bySet(300, 10_000);
  const last = await peer.run(({ BigCache, config }, rounds) => {
    for (let round = 1; ; round++) {
      const cache = BigCache.open('test', config);
      const count = cache.increment('rounds');
      cache.close();
      if (round === rounds) return count;
    }
  }, rounds);
  expect([last, usage()]).toEqual([rounds, { descriptors, mappings: 0 }]);
});

test.runIf(IS_LINUX)('joining a cache of 8 GiB touches next to none of it', async ({ skip }) => {
  const shop = named({ hardMaxCacheSize: 8192 });
  const { bavail, bsize } = fs.statfsSync(shop.directory);
  skip(bavail * bsize < 8200 * MiB, 'the shared memory of this machine is too small');
  shop.open().setMany(range(2000).map((n) => [`key${n}`, Buffer.alloc(50_000, n)]));
  const peer = await shop.join();
  const status = fs.readFileSync(`/proc/${peer.child.pid}/status`, 'latin1');
  expect(Number(status.match(/RssShmem:\s+(\d+) kB/)[1])).toBeLessThan(8 * 1024);
  expect(await peer.run(({ cache }) => cache.get('key7').at(-1))).toBe(7);
});

test.runIf(permitted(...withTmpfs('/dev/shm', '8m'), 'true'))(
  'a folder that is too small is an error, and one that fills up is a full cache',
  async () => {
    const shop = named();
    const starting = startProcess({ under: withTmpfs(shop.directory, '12m') });
    const tooSmall = { code: 'ERR_OUT_OF_MEMORY', message: expect.stringContaining('--shm-size') };
    await expect(shop.join(starting)).rejects.toMatchObject(tooSmall);

    const peer = await shop.join(starting, { hardMaxCacheSize: 8 });
    const fill = ({ cache, config, fs, record }) => {
      try {
        fs.writeFileSync(`${config.directory}/other`, Buffer.alloc(12 * 2 ** 20));
      } catch {
        fs.truncateSync(`${config.directory}/other`, 9 * 2 ** 20);
      }
      for (let id = 0; id < 20_000; id++) cache.set(`${id}`, record(id, 1, 1000));
      return cache.stats().keysEvicted;
    };
    // The 3 MiB that are left hold about 3,000 entries.
    expect(await peer.run(fill)).toBeGreaterThan(16_000);
    const recover = ({ cache, config, fs, versionOf }) => {
      const versions = new Set([...cache].map(([key, value]) => versionOf(Number(key), value)));
      fs.rmSync(`${config.directory}/other`);
      return [...versions, cache.set('large', Buffer.alloc(100_000))];
    };
    expect(await peer.run(recover)).toEqual([1, true]);
  },
);
