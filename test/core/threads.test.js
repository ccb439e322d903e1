import { describe, expect, test } from 'vitest';
import { keyOf, record, versionOf } from '../../build/scripts/soak/values.js';
import { engineOf } from '../../dist/lib/internal.js';
import { open, POLICIES, range } from '../support/caches.js';
import { checkInvariants } from '../support/invariants.js';
import { bySet } from '../support/sets.js';
import { startThread, startThreads } from '../support/threads.js';

/** Runs `task(tools, index, ...args)` on four threads that start together, and gives their results. */
async function race(cache, task, ...args) {
  const threads = await startThreads(4, cache);
  const lineUp = ({ cache, flags, raise, blockUntil }) => {
    cache.len();
    raise(flags, 7);
    blockUntil(flags, 7, 4);
  };
  const run = async (thread, index) => (await Promise.all([thread.run(lineUp), thread.run(task, index, ...args)]))[1];
  return Promise.all(threads.map(run));
}

/** The calls that each racing thread makes. */
const STEPS = bySet(4000, 20_000);

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

test('a worker that attached before the cache grew reads what was written after', async () => {
  const cache = open({ shards: 2, maxEntriesInWindow: 1, maxEntrySize: 1 });
  const thread = await startThread(cache);
  await thread.run(({ cache }) => cache.get('key'));
  for (const id of range(20_000)) cache.set(keyOf(id), record(id, 1, 500));
  await thread.run(({ cache, keyOf, record, versionOf }) => {
    for (let id = 19_999; id >= 0; id--) versionOf(id, cache.get(keyOf(id)));
    for (let id = 20_000; id < 60_000; id++) cache.set(keyOf(id), record(id, 2, 500));
  });
  expect(range(60_000).filter((id) => versionOf(id, cache.get(keyOf(id))) === 2)).toHaveLength(40_000);
});

test('the config, the budget and a reset hold for every thread', async () => {
  const cache = open({ lifeWindow: 100, maxCost: 50, clock: () => 7 });
  const thread = await startThread(cache);
  const attachAndSet = ({ BigCache, handle }) => {
    globalThis.attached = BigCache.attach(handle, { clock: () => 7, cost: (value) => value.length });
    globalThis.attached.set('key', 'value');
    globalThis.attached.updateMaxCost(40);
  };
  await thread.run(attachAndSet);
  expect([cache.ttl('key'), cache.maxCost(), cache.remainingCost()]).toEqual([100, 40, 35]);
  cache.reset();
  expect(await thread.run(() => globalThis.attached.has('key'))).toBe(false);
});

test('other threads go on when the creator closes', async () => {
  const cache = open({ onRemove() {} });
  const thread = await startThread(cache);
  cache.set('key', 'value');
  cache.close();
  expect(await thread.run(({ cache }) => cache.append('key', '!') && cache.getString('key'))).toBe('value!');
});

test('stats count the calls of every thread, those that have ended included', async () => {
  const cache = open();
  cache.set('key', 'value');
  for (const _ of range(2)) {
    const threads = await startThreads(3, cache);
    const read = ({ cache }) => {
      for (let count = 0; count < 30_000; count++) cache.get(count % 3 ? 'key' : 'none');
    };
    await Promise.all(threads.map((thread) => thread.run(read).then(() => thread.worker.terminate())));
  }
  expect(cache.stats()).toMatchObject({ hits: 120_000, misses: 60_000 });
});

describe('racing threads', () => {
  test('lose no compareAndSet', async () => {
    const cache = open();
    cache.set('counter', '0');
    await race(
      cache,
      ({ cache }, _, steps) => {
        for (let done = 0; done < steps; ) {
          const count = cache.getString('counter');
          if (cache.compareAndSet('counter', count, `${Number(count) + 1}`)) done++;
        }
      },
      STEPS,
    );
    expect(cache.getString('counter')).toBe(`${4 * STEPS}`);
  });

  test('lose no append', async () => {
    const cache = open({ shards: 1 });
    await race(
      cache,
      ({ cache }, index, steps) => {
        for (let count = 0; count < steps; count++) cache.append(`key${count >> 6}`, `${index}`);
      },
      STEPS,
    );
    const digits = [...cache].flatMap(([, value]) => [...value.toString()]);
    expect(range(4).map((index) => digits.filter((digit) => digit === `${index}`).length)).toEqual(
      range(4).map(() => STEPS),
    );
  });

  test('have one winner for each setIfAbsent and each delete', async () => {
    const cache = open({ shards: 1 });
    const wins = await race(
      cache,
      ({ cache, flags, raise, blockUntil }, _, length) => {
        const keys = Array.from({ length }, (_, id) => `key${id}`);
        const added = keys.filter((key) => cache.setIfAbsent(key, 'value')).length;
        raise(flags, 0);
        blockUntil(flags, 0, 4);
        return [added, keys.filter((key) => cache.delete(key)).length];
      },
      1.5 * STEPS,
    );
    expect([0, 1].map((column) => sum(wins.map((row) => row[column])))).toEqual([1.5 * STEPS, 1.5 * STEPS]);
  });
});

describe.each(POLICIES)('racing threads under %s', (policy) => {
  test.each([
    ['one size, rewritten in place', { keys: 4, least: 8000, spread: 1 }, { shards: 1 }],
    ['a ring that wraps', { keys: 400, least: 0, spread: 2000 }, { shards: 1, hardMaxCacheSize: 0.25 }],
    ['a cache that grows', { keys: STEPS, least: 0, spread: 600 }, { shards: 2, maxEntriesInWindow: 1 }],
  ])('read only whole values that never get older: %s', async (_, load, config) => {
    const cache = open({ policy, ...config });
    const work = ({ cache, keyOf, record, versionOf, seeded }, index, { keys, least, spread }, mayMiss, steps) => {
      const random = seeded(index);
      const newest = new Uint32Array(keys);
      const target = Buffer.alloc(least + spread + 24);
      const reads = [
        (key) => cache.get(key),
        (key) => cache.getWithInfo(key)?.value,
        (key, text = cache.getString(key)) => text && Buffer.from(text),
        (key, length = cache.getInto(key, target)) => (length < 0 ? undefined : target.subarray(0, length)),
      ];
      let hits = 0;
      for (let step = 1; step <= steps; step++) {
        const own = random(keys / 4) * 4 + index;
        if (cache.set(keyOf(own), record(own, step, least + random(spread)))) newest[own] = step;
        const id = random(keys);
        const value = reads[step % 4](keyOf(id));
        const version = value ? versionOf(id, value) : 0;
        if (version < newest[id] && (value || !mayMiss)) throw new Error(`${id} went from ${newest[id]} to ${version}`);
        if (value) [newest[id], hits] = [version, hits + 1];
      }
      return hits;
    };
    expect(sum(await race(cache, work, load, 'hardMaxCacheSize' in config, STEPS / 2))).toBeGreaterThan(0.15 * STEPS);
    expect([...cache.keys()]).toHaveLength(cache.len());
    checkInvariants(cache);
  });

  test('all find room, although each value may need the pages of other shards', async () => {
    const cache = open({ policy, shards: 4, hardMaxCacheSize: 0.25, cleanWindow: 0 });
    const steps = bySet(500, 3000);
    const work = ({ cache, keyOf, record, versionOf, seeded }, index, limit, steps) => {
      const random = seeded(index);
      let stored = 0;
      for (let step = 0; step < steps; step++) {
        const id = random(200);
        const size = [100, random(2000), random(limit), limit][random(4)];
        if (cache.set(keyOf(id), record(id, step, size), { ttl: random(3), tags: [`tag${id % 7}`] })) stored++;
        if (random(20) === 0) cache.invalidateTags([`tag${random(7)}`]);
        const value = cache.get(keyOf(id));
        if (value) versionOf(id, value);
      }
      return stored;
    };
    const stored = await race(cache, work, engineOf(cache).maxValueBytes(keyOf(3)) - 100, steps);
    expect(sum(stored)).toBeGreaterThan(policy === 'fifo' ? 4 * steps - 1 : 2 * steps);
    expect(cache.stats().recoveries).toBe(0);
    checkInvariants(cache);
  });
});
