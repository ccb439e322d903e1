import { describe, expect, onTestFinished, test } from 'vitest';
import { sizeOf } from '../../lib/core/shard/entry.ts';
import { KiB, MiB, open, POLICIES, range } from '../support/caches.js';
import { held, keys, request, shardsOf } from './support.js';

/** Makes a write, and returns the entries and bytes that it moved in a cache of one shard. */
function workOf(cache, write) {
  const [shard] = shardsOf(cache);
  const work = { entries: 0, bytes: 0 };
  const { move } = Object.getPrototypeOf(shard);
  shard.move = (entry, ...rest) => {
    work.entries++;
    work.bytes += 4 * sizeOf(shard.arena.words, entry);
    return move.call(shard, entry, ...rest);
  };
  onTestFinished(() => delete shard.move);
  write();
  return work;
}

test('a write into a cache whose every entry is in use moves a handful of them', () => {
  const cache = open({ policy: 'tinylfu', maxCost: 20_000, shards: 1 });
  request(cache, keys('hot', 20_000), { rounds: 3 });
  const moved = keys('new', 200).map((key) => workOf(cache, () => cache.set(key, 'v')).entries);
  expect(Math.max(...moved)).toBeGreaterThan(1);
  expect(Math.max(...moved)).toBeLessThan(10);
  expect(cache.len()).toBe(20_000);
});

test('small writes seldom move a large entry that keeps its place', () => {
  const cache = open({ policy: 'tinylfu', maxCost: 100, shards: 1 });
  request(cache, keys('large', 100), { rounds: 16, value: () => Buffer.alloc(20 * KiB) });
  request(cache, keys('warm-up', 200));
  const { bytes } = workOf(cache, () => request(cache, keys('small', 500)));
  expect(cache.stats().keysEvicted).toBeGreaterThan(500);
  expect(bytes).toBeLessThan(400 * KiB);
});

describe.each(POLICIES)('under %s', (policy) => {
  test('a write moves about a MiB at most, although all entries were just overwritten', () => {
    const cache = open({ policy, maxCost: 60, shards: 1 });
    const value = Buffer.alloc(200 * KiB);
    for (const _ of range(2)) for (const key of keys('key', 60)) cache.set(key, value);
    const { bytes } = workOf(cache, () => cache.set('new', 'v'));
    expect(bytes).toBeGreaterThan(0);
    expect(bytes).toBeLessThan(1.5 * MiB);
  });

  test('a large write may move more, so large values too get their second chance', () => {
    const cache = open({ policy, maxCost: 10, shards: 1 });
    const value = Buffer.alloc(MiB);
    for (const key of [...keys('key', 10), ...keys('key', 4)]) cache.set(key, value);
    for (const key of keys('new', 2)) cache.set(key, value);
    expect(held(cache, keys('key', 4))).toBe(1);
  });

  test('a small write that evicts many moves no more than one that evicts one', () => {
    const cache = open({ policy, maxCost: 60, shards: 1 });
    const value = Buffer.alloc(200 * KiB);
    for (const _ of range(2)) for (const key of keys('key', 60)) cache.set(key, value);
    const { bytes } = workOf(cache, () => cache.set('new', 'v', { cost: 20 }));
    expect(cache.len()).toBe(41);
    expect(bytes).toBeLessThan(1.5 * MiB);
  });
});
