import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { BigCache } from 'bigcache';
import { loadSnapshot, saveSnapshot } from 'bigcache/snapshot';
import { Piscina } from 'piscina';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { needs } from '../support/needs.js';
import { heavyTest } from '../support/sets.js';
import { Fleet, MEMBER, now, ownServer, text } from './fleet.js';
import { Server, until } from './servers.js';

const BOUND = 400;

describe.runIf(needs('redis-server'))('threads', () => {
  let server;
  beforeAll(async () => {
    server = await Server.start();
    return () => server.stop();
  });

  async function block(member, how = 'block') {
    const gate = new Int32Array(new SharedArrayBuffer(8));
    const blocked = member.call(how, gate);
    await until(() => Atomics.load(gate, 0) === 1);
    return () => {
      Atomics.store(gate, 1, 1);
      Atomics.notify(gate, 1);
      return blocked;
    };
  }

  /** Changes "k" in Redis, and checks that `reader` gives the old value for no longer than the bound. */
  async function expectBoundedStaleness(fleet, reader) {
    await server.call('MSET', `${fleet.prefix}k`, 'new', `${fleet.prefix}unread`, 'new');
    const changedAt = now();
    let lastOldRead = changedAt;
    await until(async () => {
      const at = now();
      if ((await text(reader.get('k'))) === 'new') return true;
      lastOldRead = at;
      return false;
    });
    expect(lastOldRead - changedAt).toBeLessThan(BOUND);
    // The reader takes over the listening, and what was copied before the gap stays out of use.
    await fleet.warm(reader, 'k');
    expect([await text(reader.get('k')), await text(reader.get('unread'))]).toEqual(['new', 'new']);
  }

  async function seed(fleet, reader) {
    await server.call('MSET', `${fleet.prefix}k`, 'old', `${fleet.prefix}unread`, 'old');
    for (const key of ['k', 'unread']) await fleet.warm(reader, key);
  }

  test('a listener does not wait for a lock, and no old copy is read while its drop is held up', async () => {
    const fleet = new Fleet(server, { maxStaleness: BOUND });
    const cache = fleet.cache({ shards: 1 });
    const tier = await fleet.tier({ cache });
    await seed(fleet, tier);
    const release = await block(await fleet.thread(cache), 'blockUnderLock');
    await server.call('SET', `${fleet.prefix}k`, 'new');
    // This thread is the listener, so it could not go on if that waited.
    await until(async () => (await text(tier.get('k'))) === 'new');
    await release();
    await fleet.warm(tier, 'k');
    expect([await text(tier.get('k')), await text(tier.get('unread'))]).toEqual(['new', 'old']);
  });

  test('every copy goes when Redis names more keys at once than are dropped one by one', async () => {
    const fleet = new Fleet(server);
    const tier = await fleet.tier();
    await seed(fleet, tier);
    const script =
      "for i = 1, 120000 do redis.call('SET', ARGV[1] .. i, '', 'PX', 500) end redis.call('SET', ARGV[1] .. 'k', 'new')";
    await server.call('EVAL', script, '0', fleet.prefix);
    await until(async () => (await text(tier.get('k'))) === 'new');
    // The key that did not change has lost its copy too.
    const before = await server.reads();
    await until(async () => (await text(tier.get('unread'))) === 'old' && (await server.reads()) > before);
  });

  test('copies outlast a reconfigure, are still dropped, and take the new lifeWindow', async () => {
    const directory = mkdtempSync(join(tmpdir(), 'bigcache-redis-'));
    const cache = BigCache.open('tier', { directory, hardMaxCacheSize: 8 });
    onTestFinished(() => {
      cache.close();
      rmSync(directory, { recursive: true });
    });
    const fleet = new Fleet(server);
    const tier = await fleet.tier({ cache });
    await seed(fleet, tier);
    const changing = cache.reconfigure({ hardMaxCacheSize: 32, policy: 'tinylfu', lifeWindow: 600_000 });
    await Promise.all([changing, server.call('SET', `${fleet.prefix}k`, 'new')]);
    await until(async () => (await text(tier.get('k'))) === 'new');
    await fleet.warm(tier, 'k');
    const before = await server.reads();
    expect([await text(tier.get('unread')), await server.reads()]).toEqual(['old', before]);
    const lifetimes = [...cache.keys()].map((key) => cache.ttl(key)).sort((a, b) => a - b);
    expect(lifetimes).toEqual([expect.closeTo(600_000, -5), Infinity]);
  });

  test('a cache serves any number of prefixes in turn, and none sees a copy of another', async () => {
    const fleet = new Fleet(server);
    const [cache, client] = [fleet.cache({ hardMaxCacheSize: 1 }), await fleet.client()];
    for (let deploy = 0; deploy < 40; deploy++) {
      const tier = await fleet.tier({ cache, client, prefix: `${fleet.prefix}${deploy}:` });
      expect(await tier.get('k')).toBeUndefined();
      await tier.set('k', 'value');
      await fleet.warm(tier, 'k');
      await tier.close();
    }
  });

  test('share one copy, one listener and one load, and read each other’s writes', async () => {
    const fleet = new Fleet(server);
    const cache = fleet.cache();
    const tier = await fleet.tier({ cache });
    await seed(fleet, tier);
    const before = await server.reads();
    const workers = await Promise.all([fleet.thread(cache), fleet.thread(cache)]);
    expect(await Promise.all(workers.map((worker) => worker.get('k')))).toEqual(['old', 'old']);
    expect(await server.reads()).toBe(before);
    expect(await server.clients('bigcache-listener')).toHaveLength(1);
    await workers[0].call('set', 'k', 'new');
    expect(await workers[1].get('k')).toBe('new');
    const herds = await Promise.all(workers.map((worker) => worker.call('herd', 'absent', 50, 'v')));
    expect(herds.map(({ loads }) => loads).sort()).toEqual([0, 1]);
  });

  test.each([
    ['blocked', block],
    ['terminated', (member) => member.kill()],
    ['closed', (member) => member.call('close')],
  ])('the bound holds when the listening thread is %s', async (_, silence) => {
    const fleet = new Fleet(server, { maxStaleness: BOUND });
    const cache = fleet.cache();
    const listener = await fleet.thread(cache);
    const reader = await fleet.thread(cache);
    await seed(fleet, reader);
    await silence(listener);
    await expectBoundedStaleness(fleet, reader);
  });

  heavyTest(
    'the bound holds when the listening thread idles in Piscina, and for that thread when it wakes',
    async () => {
      const fleet = new Fleet(server, { maxStaleness: BOUND });
      const cache = fleet.cache();
      const pool = new Piscina({ filename: MEMBER.href, minThreads: 1, maxThreads: 1 });
      onTestFinished(() => pool.destroy());
      await pool.run({ name: 'open', args: [{ target: server.target, handle: cache.handle, ...fleet.options }] });
      const pooled = { get: (key) => pool.run({ name: 'get', args: [key] }) };
      await seed(fleet, pooled);
      await expectBoundedStaleness(fleet, pooled);
      const reader = await fleet.thread(cache);
      await seed(fleet, reader);
      await expectBoundedStaleness(fleet, reader);
    },
  );

  test('the bound holds in a loop of hits that never lets the listener run', async () => {
    const fleet = new Fleet(server, { maxStaleness: BOUND });
    const tier = await fleet.tier();
    await seed(fleet, tier);
    const change = server.call('SET', `${fleet.prefix}k`, 'new');
    await new Promise(setImmediate);
    let reads = 0;
    for (const end = now() + 20_000; (await text(tier.get('k'))) === 'old' && now() < end; ) reads++;
    expect(await text(tier.get('k')), `after ${reads} reads`).toBe('new');
    await change;
  });

  heavyTest('Redis does not buffer without end for a blocked listener, which starts afresh when it wakes', async () => {
    const fleet = new Fleet(await ownServer(), { maxStaleness: BOUND });
    await fleet.redis.call('CONFIG', 'SET', 'client-output-buffer-limit', 'pubsub 64kb 0 0');
    const worker = await fleet.thread(fleet.cache());
    await worker.call('set', 'k', 'old');
    await fleet.warm(worker, 'k');
    const wake = await block(worker);
    await until(async () => {
      await fleet.redis.call('SET', fleet.prefix + 'x'.repeat(1 << 20), 'v');
      return (await fleet.redis.clients('bigcache-listener')).length === 0;
    });
    await fleet.redis.call('SET', `${fleet.prefix}k`, 'new');
    await wake();
    await until(async () => (await fleet.redis.clients('bigcache-listener')).length === 1);
    await until(async () => (await worker.get('k')) === 'new');
  });

  test('a spare listener stops once the main thread listens', async () => {
    const fleet = new Fleet(server, { maxStaleness: 200 });
    const cache = fleet.cache();
    await fleet.thread(cache);
    await fleet.tier({ cache });
    expect(await server.clients('bigcache-listener')).toHaveLength(2);
    await until(async () => (await server.clients('bigcache-listener')).length === 1);
  });

  test('a read does not wait long for a blocked thread that was fetching the same key', async () => {
    const fleet = new Fleet(server);
    const cache = fleet.cache();
    const tier = await fleet.tier({ cache, timeout: 1000 });
    const worker = await fleet.thread(cache);
    await tier.set('k', 'v');
    const gate = new Int32Array(new SharedArrayBuffer(8));
    worker.call('getAndBlock', 'k', gate);
    await until(() => Atomics.load(gate, 0) === 1);
    expect(await text(tier.get('k'))).toBe('v');
    await fleet.warm(tier, 'k');
  });

  test('callers that joined a thread whose tier closes carry on', async () => {
    const fleet = new Fleet(server);
    const cache = fleet.cache();
    const [closing, staying, holder] = [
      await fleet.tier({ cache }),
      await fleet.tier({ cache }),
      await fleet.process(),
    ];
    await holder.call('loadForever', 'k');
    const first = expect(closing.getOrLoad('k', () => 'unused')).rejects.toMatchObject({ code: 'ERR_CLOSED' });
    const second = text(staying.getOrLoad('k', () => 'unused'));
    await closing.close();
    await first;
    await holder.call('set', 'k', 'v');
    expect(await second).toBe('v');
  });

  test('no snapshot brings a copy back', async () => {
    const fleet = new Fleet(server);
    const [cache, restored] = [fleet.cache(), fleet.cache()];
    const folder = mkdtempSync(join(tmpdir(), 'bigcache-'));
    onTestFinished(() => rmSync(folder, { recursive: true }));
    cache.set('mine', 'v');
    await seed(fleet, await fleet.tier({ cache }));
    await saveSnapshot(cache, join(folder, 'snapshot'));
    await loadSnapshot(restored, join(folder, 'snapshot'));
    expect([...restored.keys()]).toEqual(['mine']);
  });
});
