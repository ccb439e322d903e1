import { RemoveReason } from 'bigcache';
import { describe, expect, test } from 'vitest';
import { engineOf } from '../../dist/lib/internal.js';
import { failure, open, openObserved, range } from '../support/caches.js';

describe('inspect', () => {
  test('describes a live entry, and no other', () => {
    const { cache, time } = openObserved();
    cache.set('plain', 'héllo');
    cache.set('rich', Buffer.alloc(20_000), { ttl: 50, cost: 2.5, tags: ['red', '青'] });
    cache.set('hidden', '', { tags: ['blue'] });
    cache.invalidateTags(['blue']);
    expect(cache.inspect('plain')).toEqual({ bytes: 6, expiresAt: Infinity, cost: 1, tags: [] });
    expect(cache.inspect('rich')).toEqual({ bytes: 20_000, expiresAt: time.now + 50, cost: 2.5, tags: ['red', '青'] });
    time.now += 50;
    expect(['rich', 'hidden', 'missing'].map((key) => cache.inspect(key))).toEqual([undefined, undefined, undefined]);
    expect(() => cache.inspect(1)).toThrow(TypeError);
  });

  test('leaves no trace in the statistics or with the policy', () => {
    const cache = open({ policy: 'tinylfu', hardMaxCacheSize: 1, shards: 1, statsEnabled: true });
    cache.set('key', 'value');
    const memory = () => engineOf(cache).store.shards[0].arena.words.slice();
    const [stats, before] = [cache.stats(), memory()];
    cache.inspect('key');
    cache.inspect('missing');
    expect([cache.stats(), memory()]).toEqual([stats, before]);
  });
});

describe('deletePrefix', () => {
  test('removes exactly the keys with the prefix, reports them, and counts the live ones', async () => {
    const { cache, time, removals } = openObserved();
    const others = ['user', 'users:1', 'User:1', 'a user:1', ''];
    for (const key of [...others, 'user:', 'user:1', 'user:名', `user:${'x'.repeat(5000)}`]) cache.set(key, 'value');
    cache.set('user:old', 'value', { ttl: 1 });
    time.now++;
    expect(await cache.deletePrefix('user:')).toBe(4);
    expect([...cache.keys()].sort()).toEqual(others.sort());
    expect(removals.map(([, , reason]) => reason).sort()).toEqual([
      RemoveReason.Expired,
      ...Array(4).fill(RemoveReason.Deleted),
    ]);
    expect(cache.stats()).toMatchObject({ hits: 0, misses: 0, delHits: 0, delMisses: 0 });
  });

  test('lets the event loop turn, and misses no key while the index grows', async () => {
    const cache = open({ shards: 2 });
    for (const id of range(100_000)) cache.set(`${id % 2 ? 'odd' : 'even'}:${id}`, '');
    let [turns, isDone] = [0, false];
    const deleted = cache.deletePrefix('odd:').finally(() => {
      isDone = true;
    });
    for (; !isDone; await new Promise(setImmediate)) {
      turns++;
      if (turns <= 20) for (const id of range(5000)) cache.set(`new:${turns}:${id}`, '');
    }
    expect([await deleted, cache.len()]).toEqual([50_000, 50_000 + 5000 * Math.min(turns, 20)]);
    expect(turns).toBeGreaterThan(2);
  });

  test('overtakes a load of such a key, and forgets that a loader found none', async () => {
    const cache = open();
    await cache.getOrLoad('user:none', () => undefined, { negativeTtl: 60_000 });
    const finish = [];
    const loads = ['user:1', 'item:1'].map((key) => cache.getOrLoad(key, () => new Promise((f) => finish.push(f))));
    await new Promise(setImmediate);
    expect(await cache.deletePrefix('user:')).toBe(0);
    for (const resolve of finish) resolve('stale');
    await Promise.all(loads);
    expect([...cache.keys()]).toEqual(['item:1']);
    expect(String(await cache.getOrLoad('user:none', () => 'found'))).toBe('found');
  });

  test('stores the result of no load that began before it, whenever that load ends', async () => {
    const cache = open({ shards: 1 });
    for (const id of range(200_000)) cache.set(`other:${id}`, '');
    const finish = [];
    const loads = range(200).map((id) => cache.getOrLoad(`user:${id}`, () => new Promise((f) => finish.push(f))));
    await new Promise(setImmediate);
    const deleted = cache.deletePrefix('user:');
    for (; finish.length > 0; await new Promise(setImmediate))
      for (const resolve of finish.splice(0, 8)) resolve('old');
    await Promise.all([deleted, ...loads]);
    expect(cache.len()).toBe(200_000);
  });

  test('rejects a prefix that is empty or no string, and a closed cache', async () => {
    const cache = open();
    cache.set('key', 'value');
    await expect(cache.deletePrefix('')).rejects.toEqual(failure('ERR_INVALID_ARGUMENT', 'reset()'));
    await expect(cache.deletePrefix()).rejects.toThrow(TypeError);
    expect(cache.len()).toBe(1);
    cache.close();
    await expect(cache.deletePrefix('k')).rejects.toEqual(failure('ERR_CLOSED'));
  });
});
