// A system call that fails must be reported as what it is, and must not be taken for an answer.
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { describe, expect, test } from 'vitest';
import { IS_LINUX, named, permitted, startProcess, withTmpfs } from '../processes/support.js';
import { inProcess } from '../support/process.js';
import { bySet } from '../support/sets.js';

const MiB = 2 ** 20;
const FAILING_CALL = fileURLToPath(new URL('./failing-call.cjs', import.meta.url));

/** A process in which a function of the C library fails, once `failing` is set. */
async function withFailure(failing) {
  const peer = await startProcess({ nodeFlags: ['--require', FAILING_CALL] });
  await peer.run((_, failing) => void Object.assign(globalThis, { failing }), failing);
  return peer;
}

describe.runIf(IS_LINUX)('open', () => {
  const F_OFD_SETLK = 37;
  test.each([
    [{ name: 'fcntl', second: F_OFD_SETLK, code: 'ENOLCK' }, 'ERR_UNSUPPORTED'],
    [{ name: 'fcntl', second: F_OFD_SETLK, code: 'EINVAL' }, 'ERR_UNSUPPORTED'],
    [{ name: 'fcntl', code: 'EMFILE' }, 'ERR_CONFIG'],
    [{ name: 'mmap', code: 'ENODEV' }, 'ERR_UNSUPPORTED'],
    [{ name: 'fallocate', code: 'EDQUOT' }, 'ERR_OUT_OF_MEMORY'],
  ])('names the cause when %o', async (failing, code) => {
    const message = expect.stringContaining(failing.code);
    await expect(named().join(withFailure(failing))).rejects.toMatchObject({ code, message });
  });

  test.each([
    { name: 'fcntl', second: F_OFD_SETLK, code: 'EINTR', times: 3 },
    { name: 'fallocate', code: 'EINTR', times: 3 },
    { name: 'fallocate', code: 'EPERM' },
  ])('works when %o', async (failing) => {
    const shop = named();
    const peer = await shop.join(withFailure(failing));
    await peer.run(({ cache }) => cache.set('key', 'value'));
    expect(shop.open().getString('key')).toBe('value');
  });
});

test('a cache is made and found again where the uptime is denied', async () => {
  const shop = named();
  const deny = 'data:text/javascript,import os from "node:os"; os.uptime = () => { throw new Error("EPERM") }';
  for (const count of [1, 2]) {
    const peer = await shop.join(startProcess({ nodeFlags: ['--import', deny] }));
    expect(await peer.run(({ cache }) => cache.increment('starts'))).toBe(count);
    await peer.kill();
  }
});

test('unlink throws where it may not look', () => {
  const shop = named();
  shop.open();
  const model = process.allowedNodeEnvironmentFlags.has('--permission') ? '--permission' : '--experimental-permission';
  const unlink = `({ BigCache }) => BigCache.unlink('test', ${JSON.stringify({ directory: shop.directory })})`;
  const { stderr } = inProcess(unlink, model, `--allow-fs-read=${fileURLToPath(new URL('../../*', import.meta.url))}`);
  expect(stderr).toMatch(/BigCacheError: cannot use .*bigcache-test.*restricted/);
});

test('neither unlink nor open fails when one removes the cache that the other is making anew', async () => {
  const shop = named();
  const [maker, remover] = await Promise.all([shop.join(), shop.join()]);
  await remover.run(({ cache }) => cache.close());
  const finished = join(shop.directory, 'finished');
  const remove = ({ BigCache, fs, config: { directory } }, finished) => {
    let removed = 0;
    while (!fs.existsSync(finished)) removed += BigCache.unlink('test', { directory });
    return removed;
  };
  const remake = ({ BigCache, cache, config }, rounds) => {
    cache.close();
    for (let round = 0; round < rounds; round++) {
      BigCache.open('test', { ...config, hardMaxCacheSize: 1 + (round % 2), logger: { warn() {} } }).close();
    }
  };
  const making = maker.run(remake, IS_LINUX ? bySet(100, 300) : 50).finally(() => fs.writeFileSync(finished, ''));
  const [removed] = await Promise.all([remover.run(remove, finished), making]);
  expect(removed).toBeGreaterThan(0);
});

test.runIf(permitted(...withTmpfs('/dev/shm', '8m'), 'true'))(
  'a copy with holes is no crash in a full folder',
  async () => {
    const shop = named({ hardMaxCacheSize: 8 });
    const peer = await shop.join(startProcess({ under: withTmpfs(shop.directory, '20m') }));
    const copyAndFill = async ({ cache, fs, load }, path, bytes) => {
      cache.set('zeros', Buffer.alloc(400_000));
      cache.close();
      (await load('node:child_process')).execFileSync('cp', ['--sparse=always', '--preserve', path, `${path}.copy`]);
      fs.renameSync(`${path}.copy`, path);
      fs.writeFileSync(`${path}.other`, Buffer.alloc(bytes));
    };
    const path = join(shop.directory, 'bigcache-test');
    await expect(peer.run(copyAndFill, path, 20 * MiB)).rejects.toMatchObject({ code: 'ENOSPC' });
    const read = ({ BigCache, config }) => BigCache.open('test', config).get('zeros').length;
    await expect(peer.run(read)).rejects.toMatchObject({ code: 'ERR_OUT_OF_MEMORY' });
    await peer.run(({ fs }, path) => fs.rmSync(`${path}.other`), path);
    expect(await peer.run(read)).toBe(400_000);
  },
);

const WITH_OUTER_PROC = ['unshare', '--map-root-user', '--pid', '--fork', '--kill-child'];

test.runIf(permitted(...WITH_OUTER_PROC, 'true'))(
  "a dead thread is found where /proc is another namespace's",
  async () => {
    const peer = await startProcess({ under: WITH_OUTER_PROC });
    const terminateWriters = async ({ BigCache, Worker }) => {
      const cache = BigCache.create({ hardMaxCacheSize: 16, shards: 1 });
      const writer = `const { parentPort, workerData } = require('node:worker_threads');
      const [cache, value] = [require('bigcache').BigCache.attach(workerData), Buffer.alloc(1e6)];
      for (parentPort.postMessage('writing'); ; ) cache.set('key', value);`;
      while (cache.stats().recoveries === 0) {
        const worker = new Worker(writer, { eval: true, workerData: cache.handle });
        await new Promise((resolve) => worker.once('message', () => setTimeout(resolve, 10)));
        await worker.terminate();
        cache.set('key', 'repaired');
      }
      return cache.getString('key');
    };
    expect(await peer.run(terminateWriters)).toBe('repaired');
  },
);

test('a process that exits waits for a worker that is loading the native code', () => {
  const { directory } = named();
  const loaded = join(directory, 'loaded');
  // The worker tells the main thread to exit just before it loads koffi, and is then slow to do so.
  const worker = `const { parentPort, workerData } = require('node:worker_threads');
    const { dlopen } = process;
    process.dlopen = (...parameters) => {
      parentPort.postMessage('loading');
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 50);
      dlopen(...parameters);
      require('node:fs').writeFileSync(${JSON.stringify(loaded)}, '');
    };
    require('bigcache').BigCache.attach(workerData);`;
  const main = `const { handle } = require('bigcache').BigCache.open('test', ${JSON.stringify({ directory, hardMaxCacheSize: 1 })});
    new worker_threads.Worker(${JSON.stringify(worker)}, { eval: true, workerData: handle }).on('message', () => process.exit(7));`;
  expect([spawnSync(process.execPath, ['--eval', main]).status, fs.existsSync(loaded)]).toEqual([7, true]);
});
