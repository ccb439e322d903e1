// Work that nobody asked for waits for no lock, and keeps no turn of the event loop for long.
import { setImmediate as turn } from 'node:timers/promises';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { open, range } from '../support/caches.js';
import { blockUntil, raise } from '../support/flags.js';
import { shardOf, storeOf } from '../support/insides.js';
import { inProcess } from '../support/process.js';
import { startThread } from '../support/threads.js';

const [HOLDING, RELEASE, RELEASED] = [0, 1, 2];
const until = (check) => vi.waitUntil(check, { timeout: 15_000, interval: 2 });

/** Has a thread keep one of the cache's locks until RELEASE is raised, as a stopped writer would. */
async function holdLock(cache, which) {
  const thread = await startThread(cache);
  thread.run(({ cache, flags, raise, storeOf }, which) => {
    const { shards, invalidations } = storeOf(cache);
    const hold = () => {
      raise(flags, 0);
      Atomics.wait(flags, 1, 0, 20_000);
      raise(flags, 2);
    };
    const { arena, outbox } = shards[0];
    if (which === 'shard') shards[0].write(Number.NaN, hold);
    else if (which === 'tags') invalidations.shard.write(Number.NaN, hold);
    else (which === 'arena' ? arena : outbox.ring.arena).lend(0, 1, hold);
  }, which);
  return thread;
}

function spin(milliseconds) {
  for (const end = performance.now() + milliseconds; performance.now() < end; );
}

/** Waits until `count()` reaches `goal`, and gives the most by which it grew in one turn of the event loop. */
async function largestStep(count, goal) {
  let largest = 0;
  for (let before = count(); before < goal; before = count()) {
    await turn();
    largest = Math.max(largest, count() - before);
  }
  return largest;
}

describe('while another thread keeps a lock', () => {
  test.each(['shard', 'tags'])('of the %s, the counts answer', async (which) => {
    const cache = open({ shards: 1, maxCost: 10 });
    cache.set('key', 'value');
    const { flags } = await holdLock(cache, which);
    blockUntil(flags, HOLDING);
    cache.resetStats();
    expect([cache.len(), cache.remainingCost(), cache.stats().keysAdded, flags[RELEASED]]).toEqual([1, 9, 0, 0]);
  });

  test.each(['shard', 'tags', 'arena', 'overflow'])('of the %s, the sweep skips it and comes back', async (which) => {
    let [now, rounds, received] = [1, 0, 0];
    const clock = () => {
      rounds++;
      return now;
    };
    const cache = open({ shards: 2, hardMaxCacheSize: 4, cleanWindow: 1, clock, onRemove: () => received++ });
    for (const id of range(2000)) cache.set(`${id}`, Buffer.alloc(200), { ttl: 10, tags: ['tag'] });
    const inFirstShard = shardOf(cache).length;
    const { flags } = await holdLock(cache, which);
    blockUntil(flags, HOLDING);
    [now, rounds] = [100, 0];
    await until(() => rounds > 5);
    if (which === 'shard') await until(() => received === 2000 - inFirstShard);
    expect(flags[RELEASED]).toBe(0);
    raise(flags, RELEASE);
    await until(() => received === 2000);
    expect(cache.stats()).toMatchObject({ recoveries: 0, entriesLost: 0, usedBytes: 0 });
  });

  /** A cache of two shards whose outboxes hold 200 removals, and a thread that keeps the first one's lock. */
  async function withLockedOutbox() {
    const received = [];
    const cache = open({ shards: 2, onRemove: (key) => received.push(key) });
    for (const id of range(200)) cache.set(`${id}`, 'value');
    const inSecondShard = 200 - shardOf(cache).length;
    const { run, flags } = await startThread(cache);
    run(({ cache, flags, raise, shardOf }) => {
      cache.deleteMany([...cache.keys()]);
      shardOf(cache).write(Number.NaN, () => {
        raise(flags, 0);
        Atomics.wait(flags, 1, 0, 20_000);
        raise(flags, 2);
      });
    });
    blockUntil(flags, HOLDING);
    return { cache, flags, received, inSecondShard };
  }

  test("the other shards' removals arrive, and flush waits for the rest without blocking", async () => {
    const { cache, flags, received, inSecondShard } = await withLockedOutbox();
    const flushed = cache.flush().then(() => received.length);
    await until(() => received.length === inSecondShard);
    expect(flags[RELEASED]).toBe(0);
    raise(flags, RELEASE);
    expect(await flushed).toBe(200);
  });

  test('close delivers what it can reach, and returns', async () => {
    const { cache, flags, received, inSecondShard } = await withLockedOutbox();
    cache.close();
    expect([received.length, flags[RELEASED]]).toEqual([inSecondShard, 0]);
  });
});

// Each callback takes 0.1 ms, so a slice has room for 20. A crowded machine only makes that fewer.
describe('removals are delivered in slices', () => {
  test.each([
    ['counts', () => {}],
    ['removes an entry itself', (cache) => cache.set('note', 'value') && cache.delete('note')],
  ])("another thread's, to a callback that %s", async (_, act) => {
    let received = 0;
    const onRemove = (key) => {
      if (key === 'note') return;
      received++;
      spin(0.1);
      act(cache);
    };
    const cache = open({ shards: 1, onRemove });
    const { run, flags } = await startThread(cache);
    run(({ cache, flags, raise }) => {
      for (let id = 0; id < 3000; id++) cache.set(`${id}`, 'value') && cache.delete(`${id}`);
      raise(flags, 0);
    });
    blockUntil(flags, 0);
    const flushed = cache.flush();
    expect(await largestStep(() => received, 3000)).toBeLessThan(200);
    await flushed;
  });

  test("the sweep's", async () => {
    let [now, received] = [1, 0];
    const onRemove = () => {
      received++;
      spin(0.1);
    };
    const cache = open({ shards: 1, cleanWindow: 1, lifeWindow: 10, clock: () => now, onRemove });
    for (const id of range(3000)) cache.set(`${id}`, 'value');
    now = 100;
    expect(await largestStep(() => received, 3000)).toBeLessThan(200);
  });
});

test('the outboxes give all their pages back once they are drained', async () => {
  const cache = open({ onRemove() {} });
  for (const id of range(1000)) cache.set(`${id}`, Buffer.alloc(1000)) && cache.delete(`${id}`);
  const holdsPages = () => storeOf(cache).shards.some(({ outbox }) => outbox.holdsPages);
  expect(holdsPages()).toBe(true);
  await until(() => !holdsPages());
});

test.each([
  ['passes its timer on', (real) => real],
  ['hides its timer', (real) => (callback, delay) => Number(real(callback, delay))],
  ['unreferences its timer', (real) => (callback, delay) => real(callback, delay).unref()],
])('a wrapper around setTimeout that %s is no fake timer', (_, wrap) => {
  const cache = open({ lifeWindow: 60_000 });
  onTestFinished(() => vi.unstubAllGlobals());
  const wrapper = vi.fn(wrap(setTimeout));
  vi.stubGlobal('setTimeout', wrapper);
  cache.set('first', 'value');
  const before = wrapper.mock.calls.length;
  // Under fake timers, each nearer deadline sets a timer.
  for (const ttl of [30_000, 20_000]) cache.set('key', 'value', { ttl });
  cache.expire('key', 10_000);
  expect(wrapper).toHaveBeenCalledTimes(before);
});

test('forgotten caches with callbacks are freed', () => {
  const { stdout, stderr } = inProcess(async ({ BigCache }) => {
    const used = () => process.memoryUsage().arrayBuffers;
    const before = used();
    for (let count = 0; count < 100; count++) BigCache.create({ hardMaxCacheSize: 64, onRemove() {} }).set('key', 'v');
    const taken = used() - before;
    const isFreed = () => used() - before < taken / 10;
    for (let round = 0; round < 100 && !isFreed(); round++) await new Promise((done) => setTimeout(done, 100, gc()));
    console.log(taken > 2 ** 22, isFreed());
  }, '--expose-gc');
  expect(stdout, stderr).toBe('true true');
});
