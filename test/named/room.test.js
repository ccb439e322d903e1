// The cap is the cap, and a full folder is a full cache. Sizes are those that the system reports for the file.
import { describe, expect, test } from 'vitest';
import { IS_LINUX, named, permitted, startProcess, until, withTmpfs } from '../processes/support.js';
import { MiB, POLICIES, range } from '../support/caches.js';
import { bySet, heavyTest } from '../support/sets.js';
import { takenMiB } from './support.js';

const fill = (cache, count) =>
  range(count).map((number) => cache.set(`key:${number}`, Buffer.alloc(1000), { tags: ['a'] }));

/** Has another process wait for the loads of so many large values, and blocks it until they have ended. */
async function shareLoads(cache, peer, count) {
  let finish;
  const gate = new Promise((resolve) => (finish = resolve));
  const keys = range(count).map((number) => `page:${number}`);
  const loads = keys.map((key) => cache.getOrLoad(key, () => gate));
  await peer.run((tools, keys) => {
    tools.waiting = Promise.all(keys.map((key) => tools.cache.getOrLoad(key, () => 'its own')));
  }, keys);
  await peer.stop();
  finish(Buffer.alloc(200_000));
  await Promise.all(loads);
}

describe.runIf(IS_LINUX)('the file', () => {
  test.each([1, 5, 48])('of a full cache of %d MiB takes no more than that, and capacity() counts it all', (cap) => {
    const { directory, open } = named({ hardMaxCacheSize: cap });
    const cache = open({ cleanWindow: 0 });
    fill(cache, cap * 1200);
    for (const number of range(cap * 200)) cache.invalidateTags([`tag:${number}`]);
    expect(takenMiB(directory)).toBeLessThanOrEqual(cache.capacity() / MiB);
    expect(cache.capacity() / MiB).toBeLessThanOrEqual(cap);
    expect(takenMiB(directory)).toBeGreaterThan(0.9 * cap);
  });

  test.each(['SIGCONT', 'SIGKILL'])('gives back the memory of messages when their waiter gets %s', async (signal) => {
    const { directory, open, join } = named({ cleanWindow: 0 });
    const [cache, peer] = [open(), await join()];
    fill(cache, 20_000);
    await shareLoads(cache, peer, 60);
    expect(takenMiB(directory)).toBeGreaterThan(24);
    expect(cache.capacity() / MiB).toBeGreaterThanOrEqual(takenMiB(directory));
    const start = performance.now();
    peer.child.kill(signal);
    await until(() => takenMiB(directory) <= 16);
    // A message that nobody reads goes after ten seconds in any case.
    expect(performance.now() - start).toBeLessThan(9000);
  });

  test('gives back the memory of removals once they are delivered', async () => {
    const { directory, open, join } = named({ cleanWindow: 0 });
    const [cache, listener] = [open(), await join()];
    await listener.run((tools) => {
      tools.cache = tools.BigCache.open('test', { ...tools.config, onRemove() {} });
    });
    await listener.stop();
    fill(cache, 50_000);
    expect(takenMiB(directory)).toBeGreaterThan(40);
    listener.child.kill('SIGCONT');
    await until(() => takenMiB(directory) <= 16);
    expect(cache.capacity() / MiB).toBeLessThanOrEqual(16);
  });

  test('gives back what invalidations took beyond a smaller cap', async () => {
    const { directory, open } = named({ hardMaxCacheSize: 512, cleanWindow: 0 });
    const cache = open();
    cache.set('tagged', 'x', { tags: ['tag:7'] });
    for (const number of range(20_000)) cache.invalidateTags([`tag:${number}`]);
    await cache.reconfigure({ hardMaxCacheSize: 2 });
    fill(cache, 3000);
    await until(() => takenMiB(directory) <= 2);
    cache.invalidateTags(['a']);
    expect([...cache.keys()]).toEqual([]);
  });
});

heavyTest.runIf(IS_LINUX)('a cache from create gives back the memory of removals too', async () => {
  const peer = await startProcess();
  const [peak, after, freed] = await peer.run(
    async ({ BigCache, Worker }, library) => {
      const cache = BigCache.create({ hardMaxCacheSize: 8, onRemove() {} });
      const code = `import(${JSON.stringify(library)}).then(({ BigCache }) => {
      const cache = BigCache.attach(require('node:worker_threads').workerData);
      for (let i = 0; i < 50000; i++) cache.set('key:' + i, Buffer.alloc(1000));
      cache.set('done', '');
    })`;
      new Worker(code, { eval: true, workerData: cache.handle });
      // Each call gives free pages back, so a second one could show less than the first.
      let peak = 0;
      while (!cache.has('done') && peak < 40 * 2 ** 20) peak = cache.capacity();
      while (!cache.has('done') || cache.capacity() > 8 * 2 ** 20)
        await new Promise((resolve) => setTimeout(resolve, 20));
      const overflow = new Uint8Array(cache.handle.buffers.at(-1), 2 ** 20, 30 * 2 ** 20);
      return [peak, cache.capacity(), overflow.every((byte) => byte === 0)];
    },
    new URL('../../dist/lib/index.mjs', import.meta.url).href,
  );
  expect([peak >= 40 * MiB, after <= 8 * MiB, freed]).toEqual([true, true, true]);
});

describe.runIf(IS_LINUX && permitted(...withTmpfs('/dev/shm', '8m'), 'true'))(
  'in a folder that others have filled',
  () => {
    /** A process with a cache of 12 MiB in a folder of 16, of which another file then leaves it so many. */
    async function crowded(config, leftMiB) {
      const { directory, join } = named({ hardMaxCacheSize: 12, ...config });
      const peer = await join(startProcess({ under: withTmpfs(directory, '16m') }));
      await peer.run((tools, leftMiB) => {
        const { fs, config } = tools;
        const { bavail, bsize } = fs.statfsSync(config.directory);
        fs.writeFileSync(`${config.directory}/other`, Buffer.alloc(bavail * bsize - leftMiB * 2 ** 20));
        tools.lines = [];
        tools.first = tools.cache;
        tools.cache = tools.BigCache.open('test', { ...config, logger: { warn: (line) => tools.lines.push(line) } });
      }, leftMiB);
      return peer;
    }

    test.each(bySet(['tinylfu'], POLICIES))(
      '%s evicts within what it has, says so once, and grows when there is room again',
      async (policy) => {
        const peer = await crowded({ policy }, 4);
        const fillIt = ({ cache, lines }, from) => {
          const pairs = Array.from({ length: 20_000 }, (_, number) => [`key:${from + number}`, Buffer.alloc(1000)]);
          const stored = cache.setMany(pairs, { tags: ['all'] }).filter(Boolean).length;
          return { stored, held: cache.len(), lines };
        };
        const first = await peer.run(fillIt, 0);
        expect(first).toMatchObject({ stored: 20_000, lines: [expect.stringContaining('evicts within what it has')] });
        expect(first.held).toBeGreaterThan(3000);
        const invalidate = ({ cache }) => {
          for (let number = 0; number < 3000; number++) cache.invalidateTags([`${number}`.padEnd(200)]);
          cache.invalidateTags(['all']);
          return [...cache.keys()];
        };
        expect(await peer.run(invalidate)).toEqual([]);
        await peer.run(({ fs, config }) => fs.rmSync(`${config.directory}/other`));
        await until(async () => (await peer.run(fillIt, 1e6)).held > 10_000);
        expect(await peer.run(({ lines }) => lines.length)).toBe(1);
      },
    );

    test('a value that cannot fit in what it has is an error, and evicts nothing', async () => {
      const peer = await crowded({}, 0.5);
      await peer.run(({ cache }) => void cache.setMany(Array.from({ length: 100 }, (_, n) => [`${n}`, 'x'])));
      await expect(peer.run(({ cache }) => cache.set('7', Buffer.alloc(700_000)))).rejects.toMatchObject({
        code: 'ERR_OUT_OF_MEMORY',
      });
      expect(await peer.run(({ cache }) => [cache.len(), cache.getString('7')])).toEqual([100, 'x']);
    });

    test('a change keeps its entries although the folder fills up once it has begun', async () => {
      const peer = await crowded({ hardMaxCacheSize: 4 }, 14);
      const [held, isStored] = await peer.run(async ({ cache, fs, config }) => {
        for (let number = 0; number < 20_000; number++) cache.set(`key:${number}`, Buffer.alloc(100));
        const done = cache.reconfigure({ hardMaxCacheSize: 8 });
        const { bavail, bsize } = fs.statfsSync(config.directory);
        fs.writeFileSync(`${config.directory}/more`, Buffer.alloc(bavail * bsize));
        await done;
        return [cache.len(), cache.set('one more', 'x')];
      });
      expect(held).toBeGreaterThan(19_000);
      expect(isStored).toBe(true);
    });

    test('a cache that has been changed leaves the last of the folder free', async () => {
      const peer = await crowded({ hardMaxCacheSize: 4 }, 14);
      const free = await peer.run(async ({ cache, fs, config }) => {
        await cache.reconfigure({ hardMaxCacheSize: 8 });
        const freeBytes = () => fs.statfsSync(config.directory).bavail * fs.statfsSync(config.directory).bsize;
        fs.writeFileSync(`${config.directory}/more`, Buffer.alloc(freeBytes() - 2 ** 21));
        for (let number = 0; number < 5000; number++) cache.set(`key:${number}`, Buffer.alloc(1000));
        return freeBytes() / 1024;
      });
      expect(free).toBeGreaterThanOrEqual(256);
      expect(free).toBeLessThan(300);
    });

    test('a holder that has not followed a change can close the cache', async () => {
      const peer = await crowded({ hardMaxCacheSize: 2, cleanWindow: 0 }, 14);
      const closed = await peer.run(async ({ cache, first, fs, config, load }) => {
        const { observe } = await load('../../dist/lib/internal.js');
        const { execFileSync } = await load('node:child_process');
        await cache.reconfigure({ hardMaxCacheSize: 3 });
        const resize = ['dist/lib/server/bin.js', 'resize', 'test', '4MiB', '--directory', config.directory];
        execFileSync(process.execPath, resize, { stdio: 'ignore' });
        const { bavail, bsize } = fs.statfsSync(config.directory);
        fs.writeFileSync(`${config.directory}/more`, Buffer.alloc(bavail * bsize));
        for (const each of [cache, first]) each.close();
        return observe('test', config.directory).cache.info();
      });
      expect(closed).toMatchObject({ holders: [], config: { hardMaxCacheSize: 4 } });
    });

    test('a change that has no room for the entries twice is refused', async () => {
      const peer = await crowded({}, 14);
      await peer.run(
        ({ cache }) => void cache.setMany(Array.from({ length: 12_000 }, (_, n) => [`${n}`, Buffer.alloc(1000)])),
      );
      const change = ({ cache }, hardMaxCacheSize) => cache.reconfigure({ hardMaxCacheSize }).then(() => cache.len());
      await expect(peer.run(change, 8)).rejects.toMatchObject({
        code: 'ERR_OUT_OF_MEMORY',
        message: expect.stringContaining('a further'),
      });
      expect(await peer.run(change, 1.5)).toBeGreaterThan(1000);
    });
  },
);
