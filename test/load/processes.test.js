import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { BigCache } from 'bigcache';
import { expect, onTestFinished, test, vi } from 'vitest';
import { range } from '../support/caches.js';
import { bySet } from '../support/sets.js';
import { askAndLeave, manualLoader, text } from './support.js';

const MEMBER = fileURLToPath(new URL('./member.js', import.meta.url));

function openShared() {
  const name = `test-load-${randomUUID()}`;
  const cache = BigCache.open(name, { hardMaxCacheSize: 4, cleanWindow: 0 });
  onTestFinished(() => {
    cache.close();
    BigCache.unlink(name);
  });
  return { cache, name };
}

/** Another process on the cache. `run(task, ...args)` calls `task(tools, ...args)` there; see member.js for the tools. */
async function startMember(name) {
  const child = spawn(process.execPath, [MEMBER, name], { stdio: ['ignore', 'inherit', 'inherit', 'ipc'] });
  const exited = once(child, 'exit');
  const kill = () => child.kill('SIGKILL') && exited;
  onTestFinished(kill);
  const run = async (task, ...args) => {
    child.send({ source: String(task), args });
    const [{ result }] = await once(child, 'message');
    return result;
  };
  await once(child, 'message');
  return { run, kill };
}

/** A process whose load of 'key' is in flight, until a task of the test settles `calls[0]`. */
async function loadingMember(name, options = {}) {
  const member = await startMember(name);
  await member.run(
    ({ cache, loader }, options) => void cache.getOrLoad('key', loader, options).catch(() => {}),
    options,
  );
  return member;
}

test('100 callers in each of 3 processes cause one load', async () => {
  const { name } = openShared();
  const members = await Promise.all(range(3).map(() => startMember(name)));
  const everywhere = (task) => Promise.all(members.map(({ run }) => run(task)));
  const loads = await everywhere(({ cache, loader, calls }) => {
    globalThis.waiting = Promise.all(Array.from({ length: 100 }, () => cache.getOrLoad('key', loader)));
    return calls.length;
  });
  const served = await everywhere(async ({ calls }) => {
    calls[0]?.resolve('value');
    return (await globalThis.waiting).filter((value) => `${value}` === 'value').length;
  });
  expect([loads.sort(), served]).toEqual([
    [0, 0, 1],
    [100, 100, 100],
  ]);
});

test.each([
  ['no such thing', ({ calls }) => calls[0].resolve(), {}, undefined],
  ['a value that has expired at once', ({ calls }) => calls[0].resolve('value'), { ttl: 1e-9 }, 'value'],
  ['a large value', ({ calls }) => calls[0].resolve('x'.repeat(300_000)), {}, 'x'.repeat(300_000)],
])('%s reaches a waiter in another process', async (_, settle, options, expected) => {
  const { cache, name } = openShared();
  const member = await loadingMember(name, options);
  const waiting = text(cache.getOrLoad('key', () => 'second load'));
  await member.run(settle);
  expect((await waiting) === expected).toBe(true);
});

test("a loader's error reaches a waiter in another process, and is not cached", async () => {
  const { cache, name } = openShared();
  const member = await loadingMember(name);
  const waiting = cache.getOrLoad('key', () => 'second load').catch((error) => error);
  await member.run(({ calls }) => calls[0].reject(Object.assign(new RangeError('it is down'), { code: 'E_DOWN' })));
  expect(await waiting).toMatchObject({ name: 'RangeError', message: 'it is down', code: 'E_DOWN' });
  expect(await text(cache.getOrLoad('key', () => 'value'))).toBe('value');
});

test.each(['before', 'while'])("one caller takes over if the loader's process is killed %s they wait", async (when) => {
  const { cache, name } = openShared();
  const member = await loadingMember(name);
  const loader = vi.fn(() => 'taken over');
  if (when === 'before') await member.kill();
  const waiting = Promise.all(range(20).map(() => text(cache.getOrLoad('key', loader))));
  await member.kill();
  expect([new Set(await waiting), loader.mock.calls.length]).toEqual([new Set(['taken over']), 1]);
  expect(cache.getString('key')).toBe('taken over');
});

test('a load that hangs in another process gets a second attempt here, which answers both', async () => {
  const { cache, name } = openShared();
  const member = await startMember(name);
  await member.run(({ cache, loader }) => {
    globalThis.waiting = cache.getOrLoad('key', loader);
  });
  askAndLeave(cache, 'key', () => 'second load');
  expect(await text(cache.getOrLoad('key', () => 'second load'))).toBe('second load');
  const there = await member.run(async ({ calls }) => [`${await globalThis.waiting}`, calls[0].signal.aborted]);
  expect(there).toEqual(['second load', true]);
});

test('a write wins over a load in another process', async () => {
  const { cache, name } = openShared();
  const member = await loadingMember(name);
  const early = text(cache.getOrLoad('key', () => 'second load'));
  cache.delete('key');
  await member.run(({ calls }) => calls[0].resolve('old'));
  expect([await early, cache.has('key')]).toEqual(['old', false]);
});

test('a load in another process outlasts a change of the config, and is stored', async () => {
  const { cache, name } = openShared();
  const member = await loadingMember(name);
  await cache.reconfigure({ hardMaxCacheSize: 16 });
  const waiting = text(cache.getOrLoad('key', () => 'second load'));
  await member.run(({ calls }) => calls[0].resolve('value'));
  expect([await waiting, cache.getString('key')]).toEqual(['value', 'value']);
});

test('after a change of the config, a delete or an invalidation still keeps later callers out of a load', async () => {
  const { cache } = openShared();
  const { loader, calls } = manualLoader();
  // The old shard and the new one then count as many writes.
  cache.delete('deleted');
  const early = ['deleted', 'tagged'].map((key) => text(cache.getOrLoad(key, loader)));
  await cache.reconfigure({ hardMaxCacheSize: 16 });
  cache.delete('deleted');
  const late = [text(cache.getOrLoad('deleted', () => 'new'))];
  cache.invalidateTags(['added']);
  late.push(text(cache.getOrLoad('tagged', () => 'new')));
  calls[1].context.options.tags = ['added'];
  for (const { resolve } of calls) resolve('old');
  expect(await Promise.all([...early, ...late])).toEqual(['old', 'old', 'new', 'new']);
});

test('a key backs off in every process, even once the one whose refreshes failed is killed', async () => {
  const { cache, name } = openShared();
  cache.set('key', 'old', { ttl: 1, staleWhileRevalidate: Infinity });
  const member = await startMember(name);
  // Its clock runs ahead through eight failures, which make the pause ten seconds.
  await member.run(async ({ cache }) => {
    const { now } = Date;
    for (let failures = 1; failures <= 8; failures++) {
      Date.now = () => now() + 10_000 * failures;
      await cache.getOrLoad('key', () => Promise.reject(new Error('down')));
      await new Promise(setImmediate);
    }
  });
  await member.kill();
  const loader = vi.fn();
  expect([await text(cache.getOrLoad('key', loader)), loader.mock.calls.length]).toEqual(['old', 0]);
});

test('every caller gets the right value while the processes that load beside it are killed', async () => {
  const { cache, name } = openShared();
  const churn = async (cache, goesOn) => {
    const loader = (key) => new Promise((resolve) => setImmediate(resolve, `value of ${key}`));
    const wrong = [];
    for (let round = 0; goesOn(); round++) {
      const keys = ['a', 'b', 'c', 'd'];
      const values = await Promise.all(keys.map((key) => cache.getOrLoad(key, loader, { forceRefresh: true })));
      wrong.push(...values.filter((value, index) => `${value}` !== `value of ${keys[index]}`));
      cache.delete(keys[round % 4]);
    }
    return wrong;
  };
  let killing = true;
  const here = churn(cache, () => killing);
  for (const _ of range(bySet(2, 6))) {
    const member = await startMember(name);
    await member.run(({ cache }, source) => {
      let rounds = 0;
      return new Promise((resolve) => new Function(`return ${source}`)()(cache, () => ++rounds < 20 || !resolve()));
    }, String(churn));
    await member.kill();
  }
  killing = false;
  expect(await here).toEqual([]);
});
