import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readdirSync } from 'node:fs';
import { dirname } from 'node:path';
import { Worker } from 'node:worker_threads';
import { BigCache } from 'bigcache';
import { loadSnapshot, saveSnapshot } from 'bigcache/snapshot';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { bySet, heavyTest } from '../support/sets.js';
import { fill, fixture, MIB, newCache, newPath, valueFor, wrongKeys } from './support.js';

/** More than all the threads of a pool take in one step each. */
const LARGE = { count: 640, bytes: MIB / 16 };
const largeCache = (config) => fill(newCache(config), LARGE.count, LARGE.bytes);

async function largeFile() {
  const path = newPath();
  await saveSnapshot(largeCache(), path);
  return path;
}

test('a save beside a writing thread has each steady entry once, and no torn one', async () => {
  const steady = bySet(8000, 30_000);
  const [source, target, path] = [fill(newCache({ shards: 2 }), steady), newCache(), newPath()];
  const stop = new Int32Array(new SharedArrayBuffer(4));
  const writer = new Worker(fixture('churn.js'), { workerData: { handle: source.handle, stop } });
  await once(writer, 'message');
  const saved = await saveSnapshot(source, path).finally(() => Atomics.store(stop, 0, 1));
  await once(writer, 'exit');

  // A load counts only what it stores, so an entry that was saved twice would show here.
  expect(await loadSnapshot(target, path)).toEqual(saved);
  const churned = [...target].filter(([key]) => key.startsWith('churn'));
  expect(churned.length).toBeGreaterThan(0);
  expect(churned.filter(([key, value]) => !value.equals(valueFor(`${key},${value.length}`, value.length)))).toEqual([]);
  for (const [key] of churned) target.delete(key);
  expect([target.len(), wrongKeys(target)]).toEqual([steady, []]);
});

test('writes during a load win', async () => {
  const [path, cache] = [await largeFile(), newCache()];
  let next = 0;
  const onProgress = () => {
    for (const end = next + 50; next < end; next++) cache.set(`key${next}`, 'newer');
  };
  await loadSnapshot(cache, path, { onProgress });
  expect(next).toBeGreaterThan(100);
  for (let id = 0; id < next; id++) expect(cache.getString(`key${id}`)).toBe('newer');
});

const FULL = [{ hardMaxCacheSize: 1 }, { hardMaxCacheSize: 1, policy: 'tinylfu' }, { maxCost: 1000 }];

test.each(bySet(FULL.slice(1, 2), FULL))(
  'a load into %j evicts nothing, so no older value takes the place of a held one',
  async (config) => {
    const [path, onRemove] = [newPath(), vi.fn()];
    const cache = newCache({ ...config, onRemove });
    await saveSnapshot(fill(newCache(), 20_000), path);
    const held = Array.from({ length: 100 }, (_, id) => `key${id}`);
    for (const key of held) cache.set(key, 'newer');
    const { entries } = await loadSnapshot(cache, path);
    await cache.flush();
    expect(held.filter((key) => cache.getString(key) !== 'newer')).toEqual([]);
    expect(entries).toBeGreaterThanOrEqual(900);
    expect([cache.len(), onRemove.mock.calls.length]).toEqual([entries + held.length, 0]);
  },
);

test('a held value stays, although the saved one would fit in its place', async () => {
  const [source, target, path] = [newCache(), newCache(), newPath()];
  source.set('key', 'older');
  target.set('key', 'newer');
  await saveSnapshot(source, path);
  expect([(await loadSnapshot(target, path)).entries, target.getString('key')]).toEqual([0, 'newer']);
});

test('a load takes the room of deleted and expired entries', async () => {
  let [now, removed] = [0, 0];
  const cache = newCache({ hardMaxCacheSize: 1, clock: () => now, onRemove: () => removed++ });
  const path = newPath();
  await saveSnapshot(fill(newCache(), 4000), path);
  for (let id = 0; removed === 0; id++) cache.set(`old${id}`, Buffer.alloc(100), { ttl: 10 });
  for (const key of [...cache.keys()].filter((_, index) => index % 2)) cache.delete(key);
  now = 10;
  expect((await loadSnapshot(cache, path)).entries).toBe(4000);
});

describe('progress', () => {
  function expectSteady(calls, total) {
    expect(calls.length).toBeGreaterThan(4);
    expect(calls[0].entries).toBe(0);
    expect(calls.at(-1)).toEqual({ done: total, total, entries: LARGE.count });
    expect(new Set(calls.map((call) => call.total))).toEqual(new Set([total]));
    const done = calls.map((call) => call.done);
    expect(done).toEqual(done.toSorted((a, b) => a - b));
  }

  test('rises to the total, even within one shard', async () => {
    const [path, saving, loading] = [newPath(), [], []];
    const { bytes } = await saveSnapshot(largeCache({ shards: 1 }), path, { onProgress: (call) => saving.push(call) });
    await loadSnapshot(newCache(), path, { onProgress: (call) => loading.push(call) });
    expectSteady(saving, LARGE.count);
    expectSteady(loading, bytes);
  });
});

describe.each([
  ['on the pool', {}],
  ['on this thread', { clock: () => 0 }],
])('a load %s', (_, config) => {
  test('stops at an abort, and leaves right entries', async () => {
    const [cache, controller] = [newCache(config), new AbortController()];
    const onProgress = ({ entries }) => entries > 0 && controller.abort();
    const loading = loadSnapshot(cache, await largeFile(), { onProgress, signal: controller.signal });
    await expect(loading).rejects.toMatchObject({ name: 'AbortError' });
    expect(cache.len()).toBeGreaterThan(0);
    expect(cache.len()).toBeLessThan(LARGE.count);
    expect([wrongKeys(cache, LARGE.bytes), cache.stats().recoveries]).toEqual([[], 0]);
  });

  test('stops when the cache is closed', async () => {
    const cache = newCache(config);
    const onProgress = ({ entries }) => entries > 0 && cache.close();
    await expect(loadSnapshot(cache, await largeFile(), { onProgress })).rejects.toMatchObject({ code: 'ERR_CLOSED' });
  });
});

test('a load on this thread lets the event loop run within a block', async () => {
  const path = newPath();
  await saveSnapshot(fill(newCache({ shards: 1 }), 200), path);
  const sleeper = new Int32Array(new SharedArrayBuffer(4));
  const slowHasher = (key) => Atomics.wait(sleeper, 0, 0, 0.2) && key.length;
  const [cache, lengths] = [newCache({ hasher: slowHasher }), new Set()];
  const timer = setInterval(() => lengths.add(cache.len()));
  await loadSnapshot(cache, path).finally(() => clearInterval(timer));
  expect([...lengths].filter((length) => length > 0 && length < 200).length).toBeGreaterThan(1);
});

heavyTest('a named cache saves and loads on the pool, also once it is unlinked', async () => {
  const [directory, path, lines] = [dirname(newPath()), newPath(), []];
  const config = { directory, hardMaxCacheSize: 128, verbose: true, logger: { info: (line) => lines.push(line) } };
  const [source, target, joiner] = ['source', 'target', 'target'].map((name) => BigCache.open(name, config));
  for (const cache of [source, target, joiner]) onTestFinished(() => cache.close());
  for (const name of ['source', 'target']) BigCache.unlink(name, { directory });
  await saveSnapshot(fill(source, LARGE.count, LARGE.bytes), path);
  await loadSnapshot(target, path);
  expect([joiner.len(), wrongKeys(joiner, LARGE.bytes), joiner.stats().recoveries]).toEqual([LARGE.count, [], 0]);
  // Elsewhere no other thread can reach a cache that is unlinked, so this one does the work.
  if (process.platform === 'linux') expect(lines.join()).not.toMatch(/slower/);
});

test('a worker thread can save and load', async () => {
  const [source, target] = [fill(newCache(), 100), newCache()];
  const workerData = { source: source.handle, target: target.handle, path: newPath() };
  await once(new Worker(fixture('copy.js'), { workerData }), 'exit');
  expect([target.len(), wrongKeys(target)]).toEqual([100, []]);
});

/** Saves and loads an entry in a process of its own, which prints the value. */
function runRoundTrip() {
  const program = `
    import { BigCache } from 'bigcache';
    import { loadSnapshot, saveSnapshot } from 'bigcache/snapshot';
    const cache = BigCache.create({});
    cache.set('key', 'value');
    await saveSnapshot(cache, process.argv[1]);
    cache.reset();
    await loadSnapshot(cache, process.argv[1]);
    console.log(cache.getString('key'));`;
  const args = ['--input-type=module', '-e', program, newPath()];
  return spawnSync(process.execPath, args, { encoding: 'utf8' });
}

test("a program runs to its end and exits, whatever Node's flags", () => {
  expect(runRoundTrip()).toMatchObject({ status: 0, stdout: 'value\n', stderr: '' });
});

test.runIf(existsSync('/proc/self/fd'))('no descriptor stays open', async () => {
  const [cache, path] = [fill(newCache(), 10), newPath()];
  const roundTrip = () => saveSnapshot(cache, path).then(() => loadSnapshot(cache, path));
  await roundTrip();
  const before = readdirSync('/proc/self/fd').length;
  await roundTrip();
  expect(readdirSync('/proc/self/fd').length).toBeLessThanOrEqual(before);
});

describe.each([saveSnapshot, loadSnapshot])('%o', (call) => {
  test('refuses wrong arguments before it touches a file', async () => {
    const [cache, path] = [newCache(), newPath()];
    await expect(call(new Map(), path)).rejects.toThrow(TypeError);
    await expect(call(cache, 3)).rejects.toThrow(TypeError);
    await expect(call(cache, '')).rejects.toMatchObject({ code: 'ERR_INVALID_ARGUMENT' });
    for (const options of [null, { onProgress: true }, { signal: new AbortController() }]) {
      await expect(call(cache, path, options)).rejects.toThrow(TypeError);
    }
    await expect(call(cache, path, { onprogress() {} })).rejects.toThrow(/onprogress.*did you mean onProgress/);
    await expect(call(cache, path, { signal: AbortSignal.abort('why') })).rejects.toBe('why');
    cache.close();
    await expect(call(cache, path)).rejects.toMatchObject({ code: 'ERR_CLOSED' });
    expect(readdirSync(dirname(path))).toEqual([]);
  });
});
