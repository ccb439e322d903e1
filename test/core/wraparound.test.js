import { describe, expect, test } from 'vitest';
import { idOf, keyOf, record, versionOf } from '../../build/scripts/soak/values.js';
import { usablePages } from '../../lib/core/shard/arena.ts';
import * as field from '../../lib/core/shard/header.ts';
import { LOCK, VERSION, WRITING } from '../../lib/core/shard/lock.ts';
import { FLUSH_ASKED, FLUSH_SERVED, LAST_MESSAGE, OUTBOX_SIGNAL } from '../../lib/core/threads/control.ts';
import { HITS, MISSES } from '../../lib/core/threads/registry.ts';
import { ALL_REASONS, expectBalancedBooks, MiB, open, openObserved, range } from '../support/caches.js';
import { shardOf, storeOf } from '../support/insides.js';
import { heavyTest } from '../support/sets.js';
import { startThread } from '../support/threads.js';

describe.each([2 ** 31, 2 ** 32])('passing %d', (edge) => {
  test("harms neither a lock's sequence number nor its version", async () => {
    const cache = open({ shards: 1 });
    const thread = await startThread(cache);
    const { header } = shardOf(cache);
    header[LOCK] = edge - 10 * WRITING;
    header[VERSION] = edge - 5;
    for (const id of range(20)) {
      cache.set(keyOf(id), record(id, 1, 20_000));
      const pass = ({ cache, keyOf, versionOf }, id) => [
        versionOf(id, cache.get(keyOf(id))),
        cache.delete(keyOf(id - 1)),
      ];
      expect(await thread.run(pass, id)).toEqual([1, id > 0]);
      expect([cache.has(keyOf(id - 1)), cache.len()]).toEqual([false, 1]);
    }
    expect(cache.stats().recoveries).toBe(0);
  });

  test('leaves the counts exact', () => {
    const cache = open({ shards: 1 });
    const { totals } = shardOf(cache);
    const { counters } = storeOf(cache).threads;
    for (const total of [field.ADDED, field.REMOVED, field.DELETE_HITS]) totals[total] = edge - 5;
    for (const counter of [HITS, MISSES]) counters[counter] = edge - 5;
    for (const _ of range(10)) {
      cache.set('key', 'value');
      cache.get('key');
      cache.delete('key');
      cache.get('key');
    }
    const count = edge + 5;
    expect(cache.stats()).toMatchObject({ hits: count, misses: count, keysAdded: count, delHits: count, ratio: 0.5 });
    cache.resetStats();
    cache.get('key');
    expect(cache.stats()).toMatchObject({ hits: 0, misses: 1, keysAdded: 0 });
  });

  test('with the stamps of tags hides what was invalidated, and nothing else', () => {
    const cache = open({ shards: 1 });
    cache.set('lasting', 'value', { tags: ['lasting'] });
    storeOf(cache).invalidations.shard.totals[field.TAG_VERSION] = edge - 5;
    for (const id of range(10)) {
      cache.set(`key${id}`, 'value', { tags: ['tag'] });
      expect([...cache.keys()].sort()).toEqual([`key${id}`, 'lasting']);
      cache.invalidateTags(['tag']);
    }
    while (storeOf(cache).invalidations.purge(1000));
    expect([[...cache.keys()], cache.len()]).toEqual([['lasting'], 1]);
  });

  test('with the numbers of removals and flushes loses no report', async () => {
    const { cache, removals } = openObserved({ shards: 1, clock: undefined });
    const { control } = storeOf(cache);
    shardOf(cache).totals[field.REMOVED] = edge - 5;
    control.words[OUTBOX_SIGNAL] = edge - 6;
    control.words[FLUSH_ASKED] = control.words[FLUSH_SERVED] = edge - 5;
    const thread = await startThread(cache);
    for (const id of range(10)) {
      await thread.run(({ cache }) => cache.set('key', 'value') && cache.delete('key') && cache.flush());
      expect(removals).toHaveLength(id + 1);
    }
  });

  test('with the numbers of messages loses none', () => {
    const { control, messages } = storeOf(open());
    control.words[LAST_MESSAGE] = edge - 5;
    const heard = [];
    const stop = messages.subscribe((bytes) => heard.push(bytes?.[0]));
    for (const id of range(10)) messages.post(Uint8Array.of(id));
    messages.poll();
    stop();
    expect(heard).toEqual(range(10));
  });

  test("with the cache's age keeps evicted lifetimes right", () => {
    const { cache, time } = openObserved({ maxCost: 1 });
    time.now += edge - 5;
    cache.set('first', 'value');
    time.now += 10;
    cache.set('second', 'value');
    expect(cache.stats().evictedLifetimes.sum).toBe(10);
  });
});

heavyTest('entries past byte 2^31 and near byte 2^32 of a shard are written, moved, read and reported', async () => {
  for (const edge of [2 ** 31, 2 ** 32 - 12 * MiB]) {
    const heard = [];
    const onRemove = (key, value) => heard.push(versionOf(idOf(key), value));
    const cache = open({ shards: 1, hardMaxCacheSize: 4112, onRemove, onRemoveFilter: ALL_REASONS });
    // Takes the pages below the edge out of use. Nothing touches them, so they cost no memory.
    const { main, arena, id: shardId } = shardOf(cache);
    arena.allocate(edge - MiB);
    arena.lend(shardId + 1, usablePages(arena.pageCount, 4 * arena.pageWords), () => {});
    const sizeOf = (id, version) => (id % 50 === 0 ? 70_000 : 30 + ((id * 37 + version * 8) % 3000));
    const write = ({ cache, keyOf, record }, sizes, version) => {
      // One byte in, so that the source is not aligned.
      const shifted = (value) => Buffer.concat([Buffer.of(0), value]).subarray(1);
      for (const [id, size] of sizes) cache.set(keyOf(id), shifted(record(id, version, size)), { tags: ['tag'] });
    };
    const thread = await startThread(cache);
    for (const version of range(8)) {
      const ids = range(1000).filter((id) => version === 0 || id % 3 !== 0);
      await thread.run(
        write,
        ids.map((id) => [id, sizeOf(id, version)]),
        version,
      );
    }
    const target = Buffer.alloc(70_001).subarray(1);
    for (const id of range(1000)) {
      const values = [cache.get(keyOf(id)), target.subarray(0, cache.getInto(keyOf(id), target))];
      for (const value of values) expect(versionOf(id, value)).toBe(id % 3 === 0 ? 0 : 7);
    }
    expect(Math.min(...main.pages()) * arena.pageWords * 4).toBeGreaterThanOrEqual(edge - MiB);
    expect(arena.bytes.subarray(edge, edge + MiB).some((byte) => byte !== 0)).toBe(true);
    expect([...cache]).toHaveLength(1000);
    await cache.flush();
    expectBalancedBooks(cache, heard.length);
  }
});
