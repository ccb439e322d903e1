import { describe, expect, test } from 'vitest';
import { needs } from '../support/needs.js';
import { Fleet, heldLoader, now, ownServer, text } from './fleet.js';
import { startProxy } from './proxy.js';
import { until } from './servers.js';

const UNAVAILABLE = { code: 'ERR_REDIS_UNAVAILABLE' };

async function behindProxy(options) {
  const fleet = new Fleet(await ownServer(), options);
  const [proxy, cache] = [await startProxy(fleet.redis), fleet.cache()];
  const tier = await fleet.tier({ cache, client: await fleet.client({ url: proxy.url }) });
  return { fleet, proxy, cache, tier, write: (key, value) => fleet.redis.call('SET', fleet.prefix + key, value) };
}

describe.runIf(needs('redis-server'))('failures', () => {
  test.each([
    ['its invalidation', ({ write }) => write('k', 'new'), 'new'],
    ['FLUSHALL', ({ fleet }) => fleet.redis.call('FLUSHALL'), undefined],
  ])('a reply overtaken by %s is not cached', async (_, change, after) => {
    const setUp = await behindProxy();
    const { fleet, proxy, cache, tier, write } = setUp;
    await write('k', 'overtaken');
    await write('marker', 'v');
    await fleet.warm(tier, 'marker');
    proxy.hold('bigcache');
    const early = text(tier.get('k'));
    await until(() => proxy.holds('overtaken'));
    await change(setUp);
    // Invalidations come in order, so once the marker's copy has gone, the change has been heard.
    await write('marker', 'w');
    await until(() => [...cache.keys()].length === 0);
    proxy.release();
    expect([await early, await text(tier.get('k'))]).toEqual(['overtaken', after]);
  });

  test('a caller does not join a load whose reply has been under way for longer than the bound', async () => {
    const { proxy, tier, write } = await behindProxy({ maxStaleness: 200 });
    await write('k', 'overtaken');
    proxy.hold('bigcache');
    const early = text(tier.getOrLoad('k', () => 'unused'));
    await until(() => proxy.holds('overtaken'));
    await write('k', 'new');
    const end = now() + 200;
    await until(() => now() >= end);
    const late = text(tier.getOrLoad('k', () => 'unused'));
    proxy.release();
    expect([await early, await late]).toEqual(['overtaken', 'new']);
  });

  test('the bound holds when the listener’s connection is dead but open, and no older copy returns', async () => {
    const { fleet, proxy, tier, write } = await behindProxy({ maxStaleness: 300 });
    for (const key of ['k', 'unread']) {
      await write(key, 'old');
      await fleet.warm(tier, key);
    }
    proxy.hold('bigcache-listener');
    for (const key of ['k', 'unread']) await write(key, 'new');
    const end = now() + 300;
    await until(() => now() >= end);
    expect(await text(tier.get('k'))).toBe('new');
    proxy.cut();
    await fleet.warm(tier, 'k');
    expect(await text(tier.get('unread'))).toBe('new');
  });

  test.each([
    ['write', (tier) => tier.set('k', 'the value', { tags: ['t'] })],
    ['load', (tier) => tier.getOrLoad('k', () => 'the value', { tags: ['t'] })],
  ])('a %s whose reply is lost with its connection is sent again, and keeps its tags', async (_, call) => {
    const { fleet, proxy, tier } = await behindProxy();
    // Teaches Redis the script, so that the reply that is lost is not NOSCRIPT.
    await tier.set('other', 'v');
    await Promise.all([proxy.loseReplyTo('the value'), call(tier)]);
    expect(await text(tier.get('k'))).toBe('the value');
    await tier.invalidateTags(['t']);
    expect(await fleet.names()).toEqual(['other']);
  });

  test.each([
    ['down', (server) => server.kill(), (server) => server.boot()],
    ['stopped by SIGSTOP', (server) => server.freeze(), (server) => server.thaw()],
  ])('with Redis %s, loads run once, other calls fail, and the tier recovers', async (_, fail, mend) => {
    const fleet = new Fleet(await ownServer(), { maxStaleness: 300, timeout: 400 });
    const client = await fleet.client();
    const tier = await fleet.tier({ client });
    await tier.set('k', 'old');
    await fleet.warm(tier, 'k');
    await fail(fleet.redis);
    const failedAt = now();

    const held = heldLoader();
    const callers = Array.from({ length: 50 }, () => text(tier.getOrLoad('absent', held.loader)));
    await held.started;
    await until(() => now() > failedAt + 300);
    callers.push(text(tier.getOrLoad('absent', held.loader)));
    held.finish('loaded');
    expect([new Set(await Promise.all(callers)), held.calls]).toEqual([new Set(['loaded']), 1]);

    const calls = [tier.get('k'), tier.set('k', 'lost'), tier.delete('k'), tier.invalidateTags(['t'])];
    await Promise.all(
      [...calls, fleet.tier({ client })].map((call) => expect(call).rejects.toMatchObject(UNAVAILABLE)),
    );
    await until(() => fleet.logged.length > 0);
    expect(fleet.logged).toEqual([expect.stringContaining(`127.0.0.1:${fleet.redis.port}`)]);

    await mend(fleet.redis);
    await until(() => tier.set('k', 'new'));
    await fleet.warm(tier, 'k');
    expect([await text(tier.get('k')), await tier.get('absent')]).toEqual(['new', undefined]);
  });

  test('a load, and close, end although Redis stops in the middle', async () => {
    const fleet = new Fleet(await ownServer(), { timeout: 400 });
    const [tier, held] = [await fleet.tier(), heldLoader()];
    const loading = text(tier.getOrLoad('k', held.loader, { tags: ['t'] }));
    await held.started;
    fleet.redis.freeze();
    held.finish('loaded');
    const writing = expect(tier.set('other', 'v')).rejects.toMatchObject(UNAVAILABLE);
    await tier.close();
    await writing;
    expect(await loading).toBe('loaded');
  });

  test('time in which the caller’s thread was blocked is not held against Redis', async () => {
    const blockedDuring = async (call) => {
      await new Promise(process.nextTick);
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 900);
      return call;
    };
    const fleet = new Fleet(await ownServer(), { timeout: 800 });
    const tier = await blockedDuring(fleet.tier({ client: await fleet.client() }));
    await blockedDuring(tier.set('k', 'v'));
    expect(await text(tier.get('k'))).toBe('v');
  });

  test('a full Redis refuses writes, keeps the old value, and still loads and invalidates', async () => {
    const fleet = new Fleet(await ownServer());
    const tier = await fleet.tier();
    await tier.set('k', 'old', { tags: ['t'] });
    await fleet.redis.call('CONFIG', 'SET', 'maxmemory', 1);
    const full = { code: 'ERR_REDIS', message: expect.stringContaining('OOM') };
    await expect(tier.set('k', 'new')).rejects.toMatchObject(full);
    expect([await text(tier.get('k')), await text(tier.getOrLoad('absent', () => 'v'))]).toEqual(['old', 'v']);
    await tier.invalidateTags(['t']);
    expect(await fleet.names()).toEqual([]);
  });
});
