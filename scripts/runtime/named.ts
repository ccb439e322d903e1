// The checks of `BigCache.open`, which is where systems differ most.
import assert from 'node:assert/strict';
import { type ChildProcess, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, statfsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { BigCache, type OpenConfig } from 'bigcache';
import { checkAfterWriter, inFolder, ONE_LOCK, roundTrip, start, terminateWriters, untilRepaired } from './support.js';
import { ENTRIES, type Job, monotonicNow } from './worker.js';

const MiB = 2 ** 20;
const WORKER = fileURLToPath(new URL('./worker.js', import.meta.url));
const COMMAND = fileURLToPath(new URL('./server/bin.js', import.meta.resolve('bigcache')));
/** The machine's own Node, which may differ from the runtime under trial. Under Wine there is no other. */
const NODE = process.platform === 'win32' ? process.execPath : 'node';
const SILENT = { warn() {} };

type Open = (config?: OpenConfig, name?: string) => BigCache;

/** Runs `use` with a folder and a way to open caches in it, and closes them afterwards. */
function withCaches(use: (open: Open, directory: string) => unknown, parent?: string): Promise<void> {
  return inFolder(async (directory) => {
    const opened: BigCache[] = [];
    const open: Open = (config = { hardMaxCacheSize: 64 }, name = 'shared') => {
      opened.push(BigCache.open(name, { ...config, directory }));
      return opened.at(-1)!;
    };
    try {
      await use(open, directory);
    } finally {
      for (const cache of opened) cache.close();
    }
  }, parent);
}

/** Starts a job in a process of its own, on the cache named `shared`. */
function startProcess(program: string, job: Job, directory: string): ChildProcess {
  return spawn(program, [WORKER, job, directory], { stdio: ['ignore', 'ignore', 'inherit'] });
}

const succeeds = async (child: ChildProcess): Promise<void> => assert.deepEqual(await once(child, 'exit'), [0, null]);

export const NAMED_CHECKS: Record<string, () => unknown> = {
  'open: workers and processes contend for one lock': () =>
    withCaches(async (open, directory) => {
      const cache = open();
      const workers = [1, 2].map(() => once(start('append', cache), 'exit'));
      const processes = [NODE, process.execPath].map((program) => succeeds(startProcess(program, 'append', directory)));
      await Promise.all([...workers, ...processes]);
      assert.equal(cache.getString('log'), '.'.repeat(8000));
    }),

  'open: a Node.js process reads the same clock': () =>
    withCaches(async (open, directory) => {
      const [cache, before] = [open(), monotonicNow()];
      await succeeds(startProcess(NODE, 'tellTime', directory));
      const time = Number(cache.getString('time'));
      assert.ok(before < time && time < monotonicNow());
    }),

  'open: a writer is terminated': () => withCaches((open) => terminateWriters(open(ONE_LOCK), false)),

  'open: a writing process is killed': () =>
    withCaches((open, directory) => {
      const cache = open(ONE_LOCK);
      return untilRepaired(cache, async (round) => {
        cache.delete('writing');
        const child = startProcess(process.execPath, 'writeForever', directory);
        const ended = once(child, 'exit');
        while (!cache.has('writing')) await setTimeout(5);
        await setTimeout(20);
        child.kill('SIGKILL');
        checkAfterWriter(cache, round);
        await ended;
      });
    }),

  "open: a Node.js process's removals reach the callback": () =>
    withCaches(async (open, directory) => {
      let removed = 0;
      const cache = open({ hardMaxCacheSize: 1, onRemove: () => void removed++ });
      await succeeds(startProcess(NODE, 'fill', directory));
      await cache.flush();
      assert.ok(removed > 0);
      assert.equal(removed + cache.len(), ENTRIES);
    }),

  'open: a cache outlives its processes, and is made anew for another config': () =>
    withCaches(async (open, directory) => {
      open().close();
      await succeeds(startProcess(process.execPath, 'fill', directory));
      const cache = open();
      assert.equal(cache.getString('key:7'), 'value:7');
      assert.throws(() => open(ONE_LOCK), { code: 'ERR_CONFIG' });
      cache.close();
      assert.equal(open({ ...ONE_LOCK, logger: SILENT }).len(), 0);
    }),

  'open: a cache is reconfigured while it is in use': () =>
    withCaches(async (open, directory) => {
      const cache = open();
      await once(start('fill', cache), 'exit');
      const readers = [NODE, process.execPath].map((program) => succeeds(startProcess(program, 'verify', directory)));
      while (cache.info().holders.length < 3) await setTimeout(10);
      await cache.reconfigure({ hardMaxCacheSize: 256, policy: 'tinylfu' });
      await cache.reconfigure({ hardMaxCacheSize: 32 });
      cache.set('finish', '');
      await Promise.all(readers);
      assert.ok(Number(cache.getString('reads')) > 0);
      cache.close();
      const reopened = open({});
      assert.deepEqual(
        [reopened.info().config.hardMaxCacheSize, reopened.info().holders],
        [32, [{ pid: process.pid }]],
      );
      for (let n = 0; n < ENTRIES; n++) assert.equal(reopened.getString(`key:${n}`), `value:${n}`);
    }),

  'open: a cache is unlinked while it is in use': () =>
    withCaches((open, directory) => {
      const old = open();
      old.set('key', 'old');
      assert.deepEqual(
        [BigCache.unlink('shared', { directory }), BigCache.unlink('shared', { directory })],
        [true, false],
      );
      assert.deepEqual([open().getString('key'), old.getString('key')], [undefined, 'old']);
      old.close();
      assert.deepEqual(readdirSync(directory), ['bigcache-shared']);
    }),

  'open: the command': () =>
    withCaches((open, directory) => {
      const bigcache = (expected: number, ...words: string[]): string => {
        const options = { encoding: 'utf8', stdio: 'pipe' } as const;
        const { status, stdout, stderr } = spawnSync(
          process.execPath,
          [COMMAND, ...words, '--directory', directory],
          options,
        );
        assert.equal(status, expected, stderr);
        return stdout;
      };
      const cache = open();
      for (const key of ['a:1', 'b:2']) cache.set(key, `value of ${key}`);
      assert.deepEqual(JSON.parse(bigcache(0, 'ls', '--json'))[0].holders, [{ pid: process.pid }]);
      assert.equal(JSON.parse(bigcache(0, 'info', 'shared', '--json')).entries, 2);
      assert.equal(JSON.parse(bigcache(0, 'top', 'shared', '--json', '--seconds', '0.1')).biggest.length, 2);
      assert.equal(bigcache(0, 'keys', 'shared', 'a'), 'a:1\n');
      bigcache(0, 'resize', 'shared', '32');
      bigcache(0, 'del', 'shared', 'a:1');
      assert.equal(bigcache(0, 'get', 'shared', 'b:2'), 'value of b:2');
      assert.deepEqual([cache.info().config.hardMaxCacheSize, cache.has('a:1')], [32, false]);
      bigcache(1, 'unlink', 'shared');
      bigcache(0, 'unlink', 'shared', '--force');
      assert.equal(BigCache.unlink('shared', { directory }), false);
    }),

  'open: the default folder'() {
    const name = `runtime-${crypto.randomUUID()}`;
    BigCache.open(name, ONE_LOCK).close();
    assert.ok(BigCache.unlink(name));
  },

  'open: a file that others can use is refused': () =>
    withCaches((open, directory) => {
      // On Windows the file gets the permissions of its folder, which under Wine let everybody read it.
      writeFileSync(join(directory, 'bigcache-shared'), '', { mode: 0o666 });
      assert.throws(() => open(), { code: 'ERR_CONFIG', message: /open to others/ });
    }),

  'open: a full folder is no crash'() {
    if (!process.env.SMALL_FOLDER) return 'skipped';
    return withCaches((open, directory) => {
      assert.throws(() => open(), { code: 'ERR_OUT_OF_MEMORY' });
      const cache = open({ hardMaxCacheSize: 24, logger: SILENT });
      const { bavail, bsize } = statfsSync(directory);
      writeFileSync(join(directory, 'other'), Buffer.alloc(bavail * bsize - 4 * MiB, 1));
      const textOf = (n: number): string => `value:${n}`.repeat(1000);
      for (let n = 0; n < 3000; n++) {
        try {
          cache.set(`key:${n}`, textOf(n));
        } catch (error) {
          assert.equal((error as { code?: string }).code, 'ERR_OUT_OF_MEMORY');
        }
      }
      assert.ok(cache.len() > 0 && cache.capacity() < 8 * MiB);
      for (const [key, value] of cache) assert.equal(value.toString(), textOf(Number(key.slice(4))));
    }, process.env.SMALL_FOLDER);
  },

  'open: a cache is closed with work under way': () =>
    withCaches(async (open) => {
      const cache = open({ hardMaxCacheSize: 64, cleanWindow: 1, onRemove() {} });
      for (let n = 0; n < 1000; n++) cache.set(`key:${n}`, 'value', { ttl: 1 + (n % 50) });
      const keys = cache.keys();
      keys.next();
      const load = cache.getOrLoad('slow', () => setTimeout(20, 'late'));
      cache.close();
      await assert.rejects(load, { code: 'ERR_CLOSED' });
      assert.throws(() => [...keys], { code: 'ERR_CLOSED' });
      await setTimeout(100);
      assert.equal(String(await open().getOrLoad('slow', () => 'anew')), 'anew');
    }),

  'open: a snapshot': () => withCaches((open, folder) => roundTrip(open(), open(undefined, 'loaded'), folder)),
};
