// Changes of the config among processes that are busy, idle, stopped or killed.
import { describe, expect, test } from 'vitest';
import { IS_LINUX, IS_WINDOWS, named, startWorker, until } from '../processes/support.js';
import { POLICIES, range } from '../support/caches.js';
import { checkInvariants } from '../support/invariants.js';
import { bySet, IS_HEAVY } from '../support/sets.js';
import { isChanging, stopWorking, takenMiB } from './support.js';

const KEYS = 20_000;
const fill = (cache) => range(KEYS).map((number) => cache.set(`key:${number}`, `value:${number}`));
const wrongKeys = (cache) => range(KEYS).filter((number) => cache.getString(`key:${number}`) !== `value:${number}`);

/** Never yields. Counts, and checks that what it has written or deleted stays so, until the key "stop" appears. */
function churn({ cache }, name) {
  const model = new Map();
  let rounds = 0;
  for (; rounds < 1000 || !cache.has('stop'); rounds++) {
    cache.increment(`counter:${rounds % 64}`);
    const key = `${name}:${(rounds * 7919) % 500}`;
    if (cache.getString(key) !== model.get(key))
      throw new Error(`${key} is ${cache.getString(key)}, not ${model.get(key)}`);
    if (rounds % 3 === 0) cache.delete(key) && model.delete(key);
    else cache.set(key, model.set(key, `${rounds}`).get(key), rounds % 5 === 0 ? { tags: [key] } : undefined);
    if (rounds % 15 === 5) cache.invalidateTags([key]) ?? model.delete(key);
  }
  return rounds;
}

test('busy processes and threads follow change after change, and their counters are exact', async () => {
  const { open, join } = named({ hardMaxCacheSize: 8 });
  const cache = open();
  fill(cache);
  const thread = await startWorker();
  await thread.run((tools, handle) => {
    tools.cache = tools.BigCache.attach(handle);
  }, cache.handle);
  const running = [await join(), thread].map((peer, number) => peer.run(churn, `peer${number}`));
  await until(() => cache.has('counter:63'));
  for (const [round, hardMaxCacheSize] of bySet([600, 6], [600, 6, 64, 300, 8, 5]).entries()) {
    await cache.reconfigure({ hardMaxCacheSize, policy: POLICIES[round % 2] });
  }
  cache.set('stop', '');
  const rounds = (await Promise.all(running)).reduce((sum, each) => sum + each);
  expect(range(64).reduce((sum, number) => sum + Number(cache.getString(`counter:${number}`)), 0)).toBe(rounds);
  expect(wrongKeys(cache)).toEqual([]);
  checkInvariants(cache);
});

test('a loop that never yields finishes the change that it has asked for', async () => {
  const { open } = named();
  const cache = open();
  fill(cache);
  const done = cache.reconfigure({ hardMaxCacheSize: 600 });
  while (isChanging(cache)) cache.get('key:1');
  await done;
  expect(wrongKeys(cache)).toEqual([]);
});

test.runIf(IS_LINUX)('the memory goes back although a holder is blocked, and that one takes none again', async () => {
  const { directory, open, join } = named({ hardMaxCacheSize: 64, policy: 'tinylfu', cleanWindow: 0 });
  const [cache, idle] = [open(), await join()];
  await idle.run(({ cache }) => {
    for (let number = 0; number < 60_000; number++) cache.set(`key:${number}`, Buffer.alloc(1000));
  });
  await idle.stop();
  await cache.reconfigure({ hardMaxCacheSize: 4 });
  const taken = takenMiB(directory);
  idle.child.kill('SIGCONT');
  const found = await idle.run(
    ({ cache }) => cache.getMany(Array.from({ length: 60_000 }, (_, n) => `key:${n}`)).filter(Boolean).length,
  );
  expect([found, takenMiB(directory)]).toEqual([cache.len(), taken]);
  expect(taken).toBeLessThanOrEqual(4);
});

describe('when the process that asked is killed', () => {
  /** Kills itself at the so-manyth call of Atomics from here on, which all commits and all locks make. */
  function changeAndDie({ cache }, calls, changes) {
    let left = calls;
    for (const name of ['store', 'or', 'exchange', 'compareExchange']) {
      const real = Atomics[name];
      Atomics[name] = (...args) => (left-- === 0 ? process.kill(process.pid, 'SIGKILL') : real(...args));
    }
    return cache.reconfigure(changes).then(() => calls - left);
  }

  test('at any step, another holder or the next to open finishes the change, and nothing is lost', async () => {
    const entries = range(40).map((number) => [`key:${number}`, `value:${number}`]);
    const attempt = async (calls) => {
      const { open, join } = named({ hardMaxCacheSize: 2, shards: 2 });
      let cache = open();
      cache.setMany(entries, { tags: ['all'] });
      stopWorking(cache);
      const asker = await join();
      const changes = { hardMaxCacheSize: 4, policy: 'tinylfu', maxCost: 1000 };
      const total = await asker.run(changeAndDie, calls, changes).catch(() => undefined);
      // Whichever shard has this key now, or both, it must not come back.
      cache.delete(`key:${calls % 40}`);
      cache.close();
      cache = open();
      await until(() => !isChanging(cache));
      expect([2, 4]).toContain(cache.info().config.hardMaxCacheSize);
      const expected = entries.filter(([key]) => key !== `key:${calls % 40}`);
      expect([...cache].map(([key, value]) => [key, `${value}`]).sort()).toEqual(expected.sort());
      checkInvariants(cache);
      const { keysAdded, entriesLost } = cache.stats();
      expect(keysAdded - entriesLost).toBe(40);
      cache.close();
      await asker.kill();
      return total;
    };
    const total = await attempt(1e9 + 1);
    // Each step of the start and of one entry's move, and some of the rest.
    const steps = [...range(8), ...range(8).map((step) => 50 + step), ...range(6).map((n) => total - 1 - 5 * n)];
    const kills = steps.filter((_, index) => IS_HEAVY || index % 4 === 1);
    for (let next = 0; next < kills.length; next += 2) await Promise.all(kills.slice(next, next + 2).map(attempt));
  });
});

test.skipIf(IS_WINDOWS)('another holder takes over from an asker that is stopped between two slices', async () => {
  const { open, join } = named();
  const [cache, asker] = [open(), await join()];
  fill(cache);
  asker.start(({ cache }) => {
    cache.reconfigure({ hardMaxCacheSize: 600 });
    process.kill(process.pid, 'SIGSTOP');
  });
  await until(() => cache.info().config.hardMaxCacheSize === 600 && !isChanging(cache));
  expect(wrongKeys(cache)).toEqual([]);
});
