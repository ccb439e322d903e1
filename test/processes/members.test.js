import { join } from 'node:path';
import { jsonCodec } from 'bigcache';
import { loadSnapshot, saveSnapshot } from 'bigcache/snapshot';
import { describe, expect, test } from 'vitest';
import { versionOf } from '../../build/scripts/soak/values.js';
import { MiB, POLICIES, range } from '../support/caches.js';
import { bySet } from '../support/sets.js';
import { named, SYSTEMS, startProcess, until } from './support.js';

/** Calls members of the cache of a process: `await remote(peer).get('key')`. */
const remote = (peer) =>
  new Proxy(
    {},
    {
      get:
        (_, name) =>
        (...args) =>
          peer.run(({ cache }, name, args) => cache[name](...args), name, args),
    },
  );

const all = (peers, task, ...args) => Promise.all(peers.map((peer, index) => peer.run(task, index, ...args)));

describe.each(bySet(['tinylfu'], POLICIES))('%s', (policy) => {
  test('what one process does, another sees', async () => {
    const shop = named({ policy, statsEnabled: true });
    const [here, there] = [shop.open(), remote(await shop.join())];
    const longKey = 'long'.repeat(200);

    expect(
      await there.setMany([
        ['a', '1'],
        [longKey, 'long'],
        ['json', '{"n":1}'],
      ]),
    ).toEqual([true, true, true]);
    expect(here.getMany(['a', longKey, 'none']).map((value) => value?.toString())).toEqual(['1', 'long', undefined]);
    expect(here.withCodec(jsonCodec).get('json')).toEqual({ n: 1 });
    expect([await there.setIfAbsent('a', '2'), await there.compareAndSet('a', '1', '3')]).toEqual([false, true]);
    await there.append('a', '4');
    expect([here.increment('a'), await there.increment('a', 5), here.peek('a').toString()]).toEqual([35, 40, '40']);
    expect(await there.expire('a', 3_600_000)).toBe(true);
    expect(here.getWithInfo('a').expiresAt).toBeGreaterThan(Date.now());
    expect([here.getInto('json', Buffer.alloc(9)), (await there.keyMetadata('json')).requestCount]).toEqual([7, 2]);
    expect([[...here.keys()].sort(), [...here.values()].length, here.size]).toEqual([['a', 'json', longKey], 3, 3]);
    expect([await there.deleteMany(['json', 'none']), await there.delete(longKey)]).toEqual([1, true]);
    expect([here.getAndDelete('a').toString(), await there.has('a'), await there.len()]).toEqual(['40', false, 0]);

    here.set('tagged', 'x', { tags: ['red'] });
    here.set('other', 'x', { tags: ['blue'] });
    await there.invalidateTags(['red']);
    expect([here.has('tagged'), here.has('other')]).toEqual([false, true]);
    await there.reset();
    expect(here.has('other')).toBe(false);

    await there.resetStats();
    await there.set('a', '1');
    await there.getMany(['a', 'a', 'none']);
    here.get('a');
    expect(here.stats()).toMatchObject({ hits: 3, misses: 1, keysAdded: 1 });
    expect(await there.stats()).toEqual(here.stats());
  });

  test('both budgets bind all processes together', async () => {
    const shop = named({ policy, hardMaxCacheSize: 4 });
    const cache = shop.open();
    const peers = await Promise.all([shop.join(), shop.join()]);
    const fill = ({ cache, record }, index) => {
      for (let id = index; id < 20_000; id += 2) cache.set(`${id}`, record(id, 1, 500));
    };
    await all(peers, fill);
    expect(cache.capacity()).toBeLessThanOrEqual(4 * MiB);
    expect(cache.stats().usedBytes).toBeGreaterThan(2 * MiB);
    expect(new Set([...cache].map(([key, value]) => versionOf(Number(key), value)))).toEqual(new Set([1]));

    const costly = named({ policy, maxCost: 1000 });
    const [here, peer] = [costly.open(), await costly.join()];
    await peer.run(fill, 0);
    expect([here.size, here.remainingCost()]).toEqual([1000, 0]);
    here.updateMaxCost(100);
    await peer.run(fill, 1);
    expect([here.size, await remote(peer).maxCost()]).toEqual([100, 100]);
  });
});

describe.each(SYSTEMS)('%s', (_, options) => {
  const crowd = (shop) => Promise.all(range(3).map(() => shop.join(startProcess(options))));

  test('increment and getAndDelete are atomic', async () => {
    const shop = named({ shards: 1 });
    const [cache, peers] = [shop.open(), await crowd(shop)];
    cache.setMany(range(5000).map((n) => [`ticket${n}`, 'x']));
    const taken = await all(peers, ({ cache }) => {
      let count = 0;
      for (let n = 0; n < 5000; n++) {
        cache.increment('count');
        if (cache.getAndDelete(`ticket${n}`)) count++;
      }
      return count;
    });
    expect([cache.getString('count'), taken[0] + taken[1] + taken[2]]).toEqual(['15000', 5000]);
  });

  test('one load serves the machine, and a dead loader is replaced', async () => {
    const shop = named();
    const [cache, [first, ...others]] = [shop.open(), await crowd(shop)];
    first.start(({ cache }) => cache.getOrLoad('key', () => new Promise(() => cache.increment('loads'))));
    await until(() => cache.has('loads'));
    const answers = all(others, async ({ cache }) => {
      const loading = cache.getOrLoad('key', async () => `load ${cache.increment('loads')}`);
      cache.increment('waiting');
      return String(await loading);
    });
    await until(() => cache.getString('waiting') === '2');
    expect(cache.getString('loads')).toBe('1');
    await first.kill();
    expect(await answers).toEqual(['load 2', 'load 2']);
  });
});

test("a loader's error reaches the callers in another process", async () => {
  const shop = named();
  const [cache, peer] = [shop.open(), await shop.join()];
  const loader = () => until(() => cache.has('waiting')).then(() => Promise.reject(new Error('the source is down')));
  const here = cache.getOrLoad('key', loader).catch((error) => error.message);
  const there = peer.run(({ cache }) => {
    const loading = cache.getOrLoad('key', () => 'a second load');
    cache.set('waiting', '');
    return loading.then(String, (error) => error.message);
  });
  expect([await here, await there]).toEqual(['the source is down', 'the source is down']);
});

test('the sweep goes on when the maker has gone', async () => {
  const shop = named({ cleanWindow: 5 });
  const maker = await shop.join();
  const cache = shop.open();
  await maker.kill();
  cache.set('key', 'value', { ttl: 1 });
  await until(() => cache.size === 0);
  expect(cache.stats().keysExpired).toBe(1);
});

test('a snapshot carries one named cache into another', async () => {
  const [old, larger] = [named(), named({ hardMaxCacheSize: 32 })];
  await remote(await old.join()).set('key', 'value', { tags: ['red'] });
  const path = join(old.directory, 'snapshot');
  await saveSnapshot(old.open(), path);
  await loadSnapshot(larger.open(), path);
  const there = remote(await larger.join());
  expect(await there.getString('key')).toBe('value');
  await there.invalidateTags(['red']);
  expect(await there.has('key')).toBe(false);
});
