import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { needs } from '../support/needs.js';
import { describeTags, describeValues } from './contract.js';
import { Fleet, heldLoader, text } from './fleet.js';
import { startProxy } from './proxy.js';
import { Cluster, HOST, until } from './servers.js';

describe.runIf(needs('redis-server'))('on a cluster', () => {
  let cluster;
  beforeAll(async () => {
    cluster = await Cluster.start({ replicas: false });
    return () => cluster.stop();
  });

  describeValues(() => cluster);
  describeTags(() => cluster);

  test('a RESP2 client’s address map is followed', async () => {
    const proxies = await Promise.all(cluster.nodes.map(startProxy));
    const places = proxies.map(({ port }) => ({ host: HOST, port }));
    const nodeAddressMap = Object.fromEntries(cluster.nodes.map(({ port }, at) => [`${HOST}:${port}`, places[at]]));
    const fleet = new Fleet(cluster);
    const tier = await fleet.tier({ client: await fleet.client({ RESP: 2, nodeAddressMap }) });
    await tier.set('k', 'by proxy');
    for (const proxy of proxies) proxy.hold('bigcache');
    const reading = text(tier.get('k'));
    await until(() => proxies.some((proxy) => proxy.holds('by proxy')));
    for (const proxy of proxies) proxy.release();
    expect(await reading).toBe('by proxy');
  });

  test.each(['url', 'client'])('a %s of one node is enough to use all of them', async (kind) => {
    const fleet = new Fleet(cluster);
    const { url } = cluster.nodes[0];
    const client = await cluster.nodes[0].connect();
    onTestFinished(() => client.destroy());
    const [tier, other] = [await fleet.tier(kind === 'url' ? { url } : { client }), await fleet.tier()];
    for (const key of ['{a}', '{b}', '{c}']) {
      await tier.getOrLoad(key, () => 'v', { tags: ['t'] });
      await fleet.warm(tier, key);
    }
    await other.invalidateTags(['t']);
    await until(async () => (await tier.getMany(['{a}', '{b}', '{c}'])).every((value) => value === undefined));
  });

  test('getMany asks every node for all its keys before any has answered', async () => {
    const proxies = await Promise.all(cluster.nodes.map(startProxy));
    const nodeAddressMap = Object.fromEntries(
      cluster.nodes.map(({ port }, at) => [`${HOST}:${port}`, { host: HOST, port: proxies[at].port }]),
    );
    const fleet = new Fleet(cluster);
    const tier = await fleet.tier({ client: await fleet.client({ nodeAddressMap }) });
    const keys = Array.from({ length: 60 }, (_, id) => `k${id}`);
    await Promise.all(keys.map((key) => tier.set(key, key)));
    for (const key of keys.slice(0, 10)) await fleet.warm(tier, key);
    const before = await cluster.reads();
    for (const proxy of proxies) proxy.hold('bigcache');
    const reading = tier.getMany(keys);
    await until(async () => (await cluster.reads()) === before + 50);
    for (const proxy of proxies) proxy.release();
    expect([(await reading).map(String), await cluster.reads()]).toEqual([keys, before + 50]);
  });

  test('a prefix may hold a whole hash tag, but not a part of one', async () => {
    const fleet = new Fleet(cluster, { prefix: '{app}:' });
    const tier = await fleet.tier();
    await tier.getOrLoad('{k}', () => 'v', { tags: ['t'] });
    await tier.invalidateTags(['t']);
    expect(await fleet.names()).toEqual([]);
    await expect(fleet.tier({ prefix: 'app{' })).rejects.toMatchObject({ code: 'ERR_CONFIG' });
  });

  test.each([
    ['before its keys have moved', false],
    ['after its keys have moved', true],
  ])('every call works in a slot that stays half moved, %s', async (_, keysMoved) => {
    // The hash tag puts values, leases, labels and tags in the slot that moves.
    const fleet = new Fleet(cluster, { prefix: `{moving ${keysMoved}}` });
    const [a, b] = [await fleet.tier(), await fleet.tier()];
    for (const key of ['k', 'deleted', 'tagged']) await a.set(key, 'old', { tags: [key] });
    await fleet.warm(b, 'k');
    const move = await cluster.beginMove(fleet.prefix);
    if (keysMoved) await move.moveKeys();

    await a.set('k', 'new', { tags: ['t'] });
    await a.invalidateTags(['k', 'tagged']);
    await until(async () => (await text(b.get('k'))) === 'new');
    expect([await a.delete('deleted'), await b.get('deleted'), await b.get('tagged')]).toEqual([
      true,
      undefined,
      undefined,
    ]);
    const once = heldLoader();
    const loads = [a, b].map((tier) => text(tier.getOrLoad('loaded', once.loader, { tags: ['t'] })));
    once.finish('v');
    expect([await Promise.all(loads), once.calls]).toEqual([['v', 'v'], 1]);
    await a.getOrLoad('loaded', () => 'refreshed', { forceRefresh: true, tags: ['t'] });
    await a.getOrLoad('absent', () => undefined, { negativeTtl: 60_000, tags: ['t'] });
    expect([await text(a.get('loaded')), await b.getOrLoad('absent', () => 'unused')]).toEqual([
      'refreshed',
      undefined,
    ]);
    const outdated = heldLoader();
    const loading = a.getOrLoad('raced', outdated.loader);
    await outdated.started;
    await b.delete('raced');
    outdated.finish('outdated');
    await loading;

    await move.finish();
    expect((await fleet.names()).filter((name) => !name.startsWith('__'))).toEqual(['k', 'loaded']);
    await b.invalidateTags(['t']);
    expect(await fleet.names()).toEqual([]);
  });

  test('a copy goes when its slot is handed over by force, without its keys', async () => {
    const fleet = new Fleet(cluster, { maxStaleness: 400 });
    const tier = await fleet.tier();
    await tier.set('k', 'v');
    await fleet.warm(tier, 'k');
    const { slot, master } = await cluster.locate(`${fleet.prefix}k`);
    const heir = cluster.nodes.find((node) => node !== master);
    await heir.call('CLUSTER', 'SETSLOT', slot, 'IMPORTING', master.id);
    await heir.call('CLUSTER', 'SETSLOT', slot, 'NODE', heir.id);
    await until(async () => (await tier.get('k')) === undefined);
  });

  test('a master that joins is listened to', async () => {
    const fleet = new Fleet(cluster, { maxStaleness: 400 });
    const [tier, name] = [await fleet.tier(), `${fleet.prefix}k`];
    await tier.set('k', 'old');
    const newcomer = await cluster.addNode();
    onTestFinished(() => newcomer.stop());
    const move = await cluster.beginMove(name, newcomer);
    await move.moveKeys();
    await until(async () => {
      await tier.get('k');
      return (await newcomer.reads()) >= 2;
    });
    await move.finish();
    await until(async () => (await newcomer.clients('bigcache-listener')).length === 1);
    await fleet.warm(tier, 'k');
    await newcomer.call('SET', name, 'new');
    await until(async () => (await text(tier.get('k'))) === 'new');
  });
});
