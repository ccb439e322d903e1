import { BigCache, RemoveReason } from 'bigcache';
import { describe, expect, test, vi } from 'vitest';
import { idOf, versionOf } from '../../build/scripts/soak/values.js';
import {
  ALL_REASONS,
  expectBalancedBooks,
  open,
  openObserved,
  POLICIES,
  range,
  recordingLogger,
} from '../support/caches.js';
import { blockUntil } from '../support/flags.js';
import { bySet } from '../support/sets.js';
import { startThread, startThreads } from '../support/threads.js';

const { Expired, NoSpace, Deleted, Replaced, Cleared } = RemoveReason;

/** The reasons heard when one entry leaves for each. */
function reasonsHeard(onRemoveFilter) {
  const { cache, time, removals } = openObserved({ onRemoveFilter, maxCost: 1, shards: 1 });
  cache.set('a', 'expires', { ttl: 1 });
  time.now += 1;
  cache.set('a', 'is evicted');
  cache.set('b', 'is deleted');
  cache.delete('b');
  cache.set('c', 'is replaced');
  cache.set('c', 'is cleared');
  cache.reset();
  return removals.map(([, , reason]) => reason);
}

describe('in the creating thread', () => {
  test('the filter picks the reasons', () => {
    expect(reasonsHeard(undefined)).toEqual([Expired, NoSpace, Deleted]);
    expect(reasonsHeard(ALL_REASONS)).toEqual([Expired, NoSpace, Deleted, Replaced, Cleared]);
    for (const reason of ALL_REASONS) expect(reasonsHeard([reason])).toEqual([reason]);
    expect(reasonsHeard([])).toEqual([]);
  });

  test('each callback given is called before the call returns', () => {
    const callbacks = { onRemove: vi.fn(), onRemoveWithReason: vi.fn(), onRemoveWithMetadata: vi.fn() };
    const cache = open({ ...callbacks, statsEnabled: true });
    const [key, value] = ['é\ud800', Buffer.from('value')];
    cache.set(key, value);
    cache.get(key);
    cache.delete(key);
    expect(callbacks.onRemove.mock.calls).toEqual([[key, value]]);
    expect(callbacks.onRemoveWithReason.mock.calls).toEqual([[key, value, Deleted]]);
    expect(callbacks.onRemoveWithMetadata.mock.calls).toEqual([[key, value, { requestCount: 1 }]]);
  });

  test('so is a removal through another attachment', () => {
    const { cache, removals } = openObserved({ clock: undefined });
    const other = BigCache.attach(cache.handle);
    other.set('key', 'old');
    other.set('key', 'new');
    other.close();
    expect(removals).toEqual([['key', 'old', Replaced]]);
  });

  test.each(POLICIES)('a callback may get, set and delete on the same shard, under %s', (policy) => {
    let reported = 0;
    const cache = open({
      ...{ policy, shards: 1, hardMaxCacheSize: 0.125, onRemoveFilter: ALL_REASONS },
      onRemove(key) {
        reported++;
        if (key === 'note') return;
        cache.set('note', key);
        if (cache.getString('note') === key) cache.delete('note');
      },
    });
    for (const id of range(3000)) {
      if (cache.set(`key${id}`, `${id}`.padEnd(200))) expect(cache.getString(`key${id}`)?.trim()).toBe(`${id}`);
    }
    expect(cache.stats().delHits).toBeGreaterThan(1000);
    expectBalancedBooks(cache, reported);
  });

  test('a long chain of removals that cause removals does not overflow the stack', () => {
    const { lines, logger } = recordingLogger();
    const cache = open({ logger, onRemove: (key) => cache.delete(`${Number(key) + 1}`) });
    for (const id of range(50_000)) cache.set(`${id}`, '');
    cache.delete('0');
    expect([cache.len(), lines]).toEqual([0, []]);
  });

  test('a callback that throws is logged, and stops neither the call nor other callbacks', () => {
    const { lines, logger } = recordingLogger();
    const onRemove = () => {
      throw new Error('callback broke');
    };
    const { cache, removals } = openObserved({ logger, onRemove });
    for (const key of ['a', 'b']) cache.set(key, 'value');
    expect([cache.delete('a'), cache.delete('b')]).toEqual([true, true]);
    expect(removals.map(([key]) => key)).toEqual(['a', 'b']);
    expect(lines).toEqual([expect.stringContaining('callback broke'), expect.stringContaining('callback broke')]);
  });

  test('a callback may close the cache', () => {
    const cache = open({ onRemove: () => cache.close() });
    cache.set('key', 'value');
    expect(cache.delete('key')).toBe(true);
  });
});

describe('no lock stays held', () => {
  test.each(['cost', 'hasher', 'clock'])('when %s throws', async (field) => {
    let isBroken = false;
    const userFunction = () => {
      if (isBroken) throw new Error('user code broke');
      return 1;
    };
    const cache = open({ [field]: userFunction, shards: 1, maxCost: 10, lifeWindow: 1e15, cleanWindow: 0 });
    cache.set('key', 'old');
    isBroken = true;
    expect(() => cache.set('key', 'new')).toThrow('user code broke');
    expect(() => cache.append('key', 'new')).toThrow('user code broke');
    expect(() => cache.compareAndSet('key', 'old', 'new')).toThrow('user code broke');
    const thread = await startThread(cache);
    const swap = ({ BigCache, handle }, field) =>
      BigCache.attach(handle, { [field]: () => 1 }).compareAndSet('key', 'old', 'new');
    expect(await thread.run(swap, field)).toBe(true);
  });

  test.each(['cost', 'hasher', 'clock'])('and no key is mixed up, when %s calls the cache', (field) => {
    let cache;
    let isInside = false;
    const userFunction = () => {
      if (!cache || isInside) return 1;
      isInside = true;
      cache.set('inner key', 'inner value');
      isInside = false;
      return 1;
    };
    cache = open({ [field]: userFunction, shards: 1, maxCost: 10, lifeWindow: 100, cleanWindow: 0 });
    cache.set('outer', 'a');
    cache.append('outer', 'b');
    expect(cache.compareAndSet('outer', 'ab', 'c')).toBe(true);
    expect([cache.getString('outer'), cache.getString('inner key'), cache.len()]).toEqual(['c', 'inner value', 2]);
  });

  test.each(POLICIES)('when the stack overflows at any depth of a call, under %s', async (policy) => {
    const cache = open({ policy, shards: 1, hardMaxCacheSize: 0.125 });
    // A new thread has inlined nothing yet, so each call inside the cache is a place to overflow.
    const thread = await startThread(cache);
    const overflows = await thread.run(
      ({ cache, keyOf, record }, rounds) => {
        const entries = Array.from({ length: 997 }, (_, id) => [keyOf(id), record(id, 0, 100 + (id % 200))]);
        let [count, next] = [0, 0];
        const dive = (left) => {
          try {
            left = dive(left);
          } catch {}
          if (left === 0) return 0;
          try {
            const entry = entries[next++ % entries.length];
            cache.set(entry[0], entry[1]);
            cache.delete(entries[(next * 7) % entries.length][0]);
            return left - 1;
          } catch (error) {
            if (error instanceof RangeError) count++;
            else count = Number.NaN;
            return left;
          }
        };
        for (let round = 0; round < rounds; round++) dive(100);
        return count;
      },
      bySet(6, 30),
    );
    expect(overflows).toBeGreaterThan(0);
    const pairs = [...cache];
    for (const [key, value] of pairs) versionOf(idOf(key), value);
    expect(cache.len()).toBe(pairs.length);
    expect(cache.set('key', 'value')).toBe(true);
  });
});

describe('removals by other threads', () => {
  test('arrive on the event loop, unasked', async () => {
    const { cache, removals } = openObserved({ clock: undefined });
    const thread = await startThread(cache);
    cache.set('é\ud800', 'value');
    await thread.run(({ cache }) => cache.delete('é\ud800'));
    await vi.waitFor(() => expect(removals).toEqual([['é\ud800', 'value', Deleted]]), 30_000);
  });

  test.each(POLICIES)('are each heard once under %s', async (policy) => {
    const heard = [];
    const onRemove = (key, value) => heard.push(versionOf(idOf(key), value));
    const cache = open({ policy, hardMaxCacheSize: 0.5, onRemove, onRemoveFilter: ALL_REASONS });
    const write = ({ cache, keyOf, record, seeded }, first, count) => {
      const random = seeded(first);
      const stored = [];
      for (let version = first; version < first + count; version++) {
        const id = random(3000);
        if (cache.set(keyOf(id), record(id, version, random(600)))) stored.push(version);
        if (version % 10 === 0) cache.delete(keyOf(random(3000)));
      }
      return stored;
    };
    const threads = await startThreads(3, cache);
    const stored = await Promise.all(
      threads.map((thread, index) => thread.run(write, index * 10_000, bySet(1500, 5000))),
    );
    await threads[0].run(({ cache }) => cache.reset());
    await cache.flush();
    expect(heard.sort().join()).toBe(stored.flat().sort().join());
  });

  test('are all kept for a listener that is blocked on the remover', async () => {
    let reported = 0;
    const cache = open({ hardMaxCacheSize: 0.25, onRemove: () => reported++ });
    const thread = await startThread(cache);
    thread.run(({ cache, flags, raise }) => {
      for (let id = 0; id < 50_000; id++) cache.set(`key${id}`, Buffer.alloc(200));
      raise(flags, 0);
    });
    blockUntil(thread.flags, 0);
    await cache.flush();
    expect(reported).toBeGreaterThan(45_000);
    expectBalancedBooks(cache, reported);
  });

  test('have been heard when flush resolves in the remover', async () => {
    const { cache, removals } = openObserved({ clock: undefined });
    const thread = await startThread(cache);
    cache.set('key', 'value');
    await thread.run(({ cache }) => cache.delete('key') && cache.flush());
    expect(removals).toHaveLength(1);
  });

  test.each(['closes the cache', 'is terminated'])('hold nobody up when the listener %s', async (end) => {
    const creator = await startThread();
    const handle = await creator.run(({ BigCache }) => {
      globalThis.made = BigCache.create({ hardMaxCacheSize: 0.25, onRemove() {} });
      return globalThis.made.handle;
    });
    await (end === 'is terminated' ? creator.worker.terminate() : creator.run(() => globalThis.made.close()));
    const cache = BigCache.attach(handle);
    for (const id of range(20_000)) cache.set(`key${id}`, Buffer.alloc(200));
    await cache.flush();
    expect(cache.stats().keysEvicted).toBeGreaterThan(15_000);
    cache.close();
  });
});
