import { BigCache, RemoveReason } from 'bigcache';
import { Piscina } from 'piscina';
import { expect, onTestFinished, test, vi } from 'vitest';
import { keyOf, versionOf } from '../../build/scripts/soak/values.js';
import { open, openObserved, range } from '../support/caches.js';
import { until } from '../support/flags.js';
import { shardOf } from '../support/insides.js';
import { openPool } from '../support/pools.js';
import { sharedInts } from '../support/threads.js';

const TASKS = new URL('../support/pool-tasks.cjs', import.meta.url);

function startPool(threads) {
  const pool = openPool(TASKS, threads);
  return { pool, run: (name, task, signal) => pool.run(task, { name, signal }) };
}

test('tasks share the cache, and their removals arrive though the workers then idle', async () => {
  const { cache, removals } = openObserved({ clock: undefined });
  const { run } = startPool(2);
  const call = (member, ...args) => run('call', { handle: cache.handle, member, args });
  await Promise.all(range(600).map((id) => call('set', `key${id}`, `value${id}`)));
  expect([cache.len(), await call('getString', 'key5'), await call('delete', 'key5')]).toEqual([600, 'value5', true]);
  await cache.flush();
  expect(removals).toEqual([['key5', 'value5', RemoveReason.Deleted]]);
});

test('aborting tasks in mid-write hangs nobody and tears nothing', async () => {
  const cache = open({ shards: 1 });
  const { run } = startPool(1);
  for (const _ of range(5)) {
    const [flags, controller] = [sharedInts(1), new AbortController()];
    const writing = run('writeForever', { handle: cache.handle, flags }, controller.signal);
    await until(flags, 0);
    controller.abort();
    await expect(writing).rejects.toThrow(/abort/);
    expect(cache.set('key', 'value')).toBe(true);
    const whole = range(8).filter((id) => cache.has(keyOf(id)) && versionOf(id, cache.get(keyOf(id))) === 1);
    expect(whole.length).toBeGreaterThanOrEqual(7);
  }
});

test("tasks in several workers share one load, with Piscina's default options", async () => {
  const { handle } = open();
  // One worker to a pool: each has answered, so none is still starting when the test ends.
  const run = (name, task) => {
    const pool = new Piscina({ filename: TASKS.href, minThreads: 1, maxThreads: 1 });
    onTestFinished(() => pool.destroy());
    return pool.run(task, { name });
  };
  const flags = sharedInts(2);
  const values = await Promise.all(range(3).map(() => run('load', { handle, flags, callers: 3 })));
  expect([values, flags[0]]).toEqual([range(3).map(() => 'from the pool'), 1]);
});

test('a refresh stranded in an idle worker holds nobody up for good', async () => {
  const cache = open({ cleanWindow: 0 });
  const { run } = startPool(1);
  const options = { ttl: 1, staleWhileRevalidate: 3_600_000 };
  await cache.getOrLoad('key', () => 'old', options);
  await expect.poll(() => cache.has('key')).toBe(false);
  const flags = sharedInts(2);
  expect(await run('load', { handle: cache.handle, flags, callers: Infinity, options })).toBe('old');
  await until(flags, 0);
  await vi.waitFor(async () => expect(`${await cache.getOrLoad('key', () => 'new', options)}`).toBe('new'), 50_000);
});

test.each(['idles', 'exits'])('expiry and reuse of space go on when the creator is a worker that %s', async (end) => {
  const { pool, run } = startPool(1);
  const handle = await run('create', { lifeWindow: 100, cleanWindow: 5, shards: 1, maxEntriesInWindow: 1 });
  if (end === 'exits') await pool.destroy();
  let now = Date.now();
  const cache = BigCache.attach(handle, { clock: () => now });
  onTestFinished(() => cache.close());
  const write = (first) => {
    for (let id = first; id < first + 10_000; id++, now++) cache.set(`key${id}`, Buffer.alloc(100));
    // capacity() would also count the removals that wait for the idle creator's callback.
    return shardOf(cache).arena.allocatedBytes;
  };
  const early = write(0);
  expect(write(10_000)).toBe(early);
  now += 100;
  expect(cache.has('key19999')).toBe(false);
  await vi.waitFor(() => expect(cache.len()).toBe(0), 30_000);
});
