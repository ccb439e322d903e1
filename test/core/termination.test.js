import { describe, expect, test } from 'vitest';
import { seeded } from '../../build/scripts/soak/random.js';
import { idOf, keyOf, record, versionOf } from '../../build/scripts/soak/values.js';
import { ALL_REASONS, expectBalancedBooks, open, POLICIES, range } from '../support/caches.js';
import { blockUntil, until } from '../support/flags.js';
import { checkInvariants } from '../support/invariants.js';
import { bySet } from '../support/sets.js';
import { sharedInts, startThread, startThreads } from '../support/threads.js';

const KEYS = 300;

/** Writes until it is terminated. `floors[id]` is the oldest version that a read of that key may still find. */
function writeForever({ cache, flags, raise, keyOf, record, seeded }, round, floors) {
  const random = seeded(round);
  for (let step = 0; ; step++) {
    const [id, version] = [random(floors.length), round * 10_000_000 + step];
    const kind = random(20);
    if (kind === 0) cache.delete(keyOf(id));
    else if (kind === 1) cache.invalidateTags([`tag${id}`]);
    else cache.set(keyOf(id), record(id, version, kind < 10 ? 2000 : random(4000)), { tags: [`tag${id}`], cost: kind });
    Atomics.store(floors, id, version);
    if (step === 300) raise(flags, 0);
  }
}

describe.each(POLICIES)('under %s', (policy) => {
  test.each([
    ['a full cache', { hardMaxCacheSize: 0.5 }],
    ['a cost budget', { maxCost: 1500, maxEntriesInWindow: 1 }],
  ])('writers terminated at random moments leave %s whole and its books balanced', async (_, config) => {
    let [reported, wrong] = [0, 0];
    const onRemove = (key, value) => {
      reported++;
      wrong++;
      versionOf(idOf(key), value);
      wrong--;
    };
    const cache = open({ policy, shards: 2, onRemove, onRemoveFilter: ALL_REASONS, ...config });
    const floors = sharedInts(KEYS);
    const random = seeded(4);
    const threads = await Promise.all(range(bySet(2, 10)).map(() => startThread(cache)));
    for (const [round, thread] of threads.entries()) {
      thread.run(writeForever, round, floors);
      await until(thread.flags, 0);
      Atomics.wait(thread.flags, 1, 0, random(3000) / 1000);
      await thread.worker.terminate();
      const pairs = [...cache];
      expect(pairs.filter(([key, value]) => versionOf(idOf(key), value) < floors[idOf(key)])).toEqual([]);
      expect(pairs.filter(([key, value]) => !cache.get(key)?.equals(value))).toEqual([]);
      await cache.flush();
      expectBalancedBooks(cache, reported);
      checkInvariants(cache);
    }
    expect(wrong).toBe(0);
    cache.reset();
    expect([cache.len(), cache.stats().usedBytes, cache.remainingCost()]).toEqual([0, 0, cache.maxCost()]);
  });
});

test('a blocked main thread gets the lock of a terminated writer, and at most the entry in flight is lost', async () => {
  const cache = open({ shards: 1 });
  for (const id of range(1000)) cache.set(keyOf(id), record(id, 0, 100));
  const rewrite = ({ cache, flags, raise, keyOf, record }) => {
    const values = [1, 2].map((version) => record(1000, version, 1_000_000));
    for (let count = 0; ; count++) {
      cache.set(keyOf(1000), values[count % 2]);
      if (count === 2) raise(flags, 0);
    }
  };
  const goal = bySet(1, 3);
  for (let round = 0; round < 40 && cache.stats().recoveries < goal; round++) {
    const thread = await startThread(cache);
    thread.run(rewrite);
    blockUntil(thread.flags, 0);
    Atomics.wait(thread.flags, 1, 0, 1);
    thread.worker.terminate();
    // Nothing is awaited: no exit event tells this thread of the death.
    for (const _ of range(20)) {
      Atomics.wait(thread.flags, 1, 0, 1);
      cache.set(keyOf(0), record(0, round, 100));
    }
    for (const [key, value] of cache) versionOf(idOf(key), value);
  }
  const { recoveries, entriesLost } = cache.stats();
  expect(recoveries).toBeGreaterThanOrEqual(goal);
  expect(entriesLost).toBeLessThanOrEqual(2 * recoveries);
  expect(range(1000).filter((id) => !cache.has(keyOf(id)))).toEqual([]);
});

test('threads that all wait for one dead writer all go on', async () => {
  const cache = open({ shards: 1, hardMaxCacheSize: 0.5 });
  const floors = sharedInts(KEYS);
  const survivors = await startThreads(3, cache);
  const { flags } = survivors[0];
  const count = ({ cache, flags, idOf, keyOf, versionOf }) => {
    let reads = 0;
    for (; Atomics.load(flags, 0) === 0; reads++) {
      const key = keyOf(reads % 300);
      const value = cache.get(key);
      if (value) versionOf(idOf(key), value);
      cache.expire(key, 0);
    }
    return reads;
  };
  const victims = await Promise.all(range(bySet(2, 6)).map(() => startThread(cache)));
  const counts = Promise.all(survivors.map((thread) => thread.run(count)));
  for (const [round, victim] of victims.entries()) {
    victim.run(writeForever, round, floors);
    await until(victim.flags, 0);
    await victim.worker.terminate();
  }
  Atomics.store(flags, 0, 1);
  expect(Math.min(...(await counts))).toBeGreaterThan(0);
  expect(cache.stats().recoveries).toBeLessThanOrEqual(victims.length);
});
