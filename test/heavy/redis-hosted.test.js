// Redis as providers run it: behind one address, as a cluster of one shard, or behind a TLS proxy.
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { createServer } from 'node:tls';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Fleet, now, ownServer, text } from '../redis/fleet.js';
import { startProxy } from '../redis/proxy.js';
import { Cluster, HOST, until } from '../redis/servers.js';
import { needs } from '../support/needs.js';

const BOUND = 300;
const UNAVAILABLE = 'ERR_REDIS_UNAVAILABLE';

/** What a read gives once the bound has passed: the value, or the error's code. */
async function readAfterBound(tier, key) {
  const end = now() + BOUND;
  await until(() => now() > end);
  return text(tier.get(key)).catch(({ code }) => code);
}

async function ownCluster(options) {
  const cluster = await Cluster.start(options);
  onTestFinished(() => cluster.stop());
  return cluster;
}

/** A master and its replica, which both have "k". A full sync from the replica would not begin during a test. */
async function pair() {
  const master = await ownServer({ 'repl-diskless-sync-delay': 0 });
  const config = { replicaof: [HOST, master.port], 'repl-diskless-sync': 'yes', 'repl-diskless-sync-delay': 600 };
  const replica = await ownServer(config);
  await master.call('SET', 'k', 'old');
  await until(async () => (await replica.call('GET', 'k')) === 'old');
  return { master, replica };
}

describe.runIf(needs('redis-server'))('a failover behind one address', () => {
  async function setUp() {
    const { master, replica } = await pair();
    const [proxy, fleet] = [await startProxy(master), new Fleet(master, { prefix: '', maxStaleness: BOUND })];
    const tier = await fleet.tier({ url: proxy.url });
    await fleet.warm(tier, 'k');
    await replica.call('REPLICAOF', 'NO', 'ONE');
    const demote = async () => {
      // A write that the replica missed rules out a partial sync.
      await master.call('SET', 'lost', 'v');
      await master.call('REPLICAOF', HOST, replica.port);
    };
    return { next: replica, proxy, fleet, tier, demote };
  }

  test('a process that only reads follows it, and keeps copies again', async () => {
    const { next, proxy, tier, demote } = await setUp();
    proxy.leadTo(next);
    await demote();
    await next.call('SET', 'k', 'new');
    expect(await readAfterBound(tier, 'k')).toBe('new');
    await new Fleet(next).warm(tier, 'k');
    await next.call('SET', 'k', 'newer');
    expect(await readAfterBound(tier, 'k')).toBe('newer');
  });

  test('the first write after it reaches the new master', async () => {
    const { next, proxy, tier, demote } = await setUp();
    proxy.leadTo(next);
    await demote();
    await tier.set('k', 'new');
    expect(await next.call('GET', 'k')).toBe('new');
  });

  test('until the address follows, reads fail and loads go to the source', async () => {
    const { next, proxy, fleet, tier, demote } = await setUp();
    await demote();
    await next.call('SET', 'k', 'new');
    expect(await readAfterBound(tier, 'k')).toBe(UNAVAILABLE);
    expect(await text(tier.getOrLoad('k', () => 'loaded'))).toBe('loaded');
    expect(fleet.logged).toContainEqual(expect.stringContaining('replica'));
    proxy.leadTo(next);
    expect(await text(tier.get('k'))).toBe('new');
  });

  test('once the listener is on the new master, no copy is made from an old one that was never told', async () => {
    const { next, proxy, tier } = await setUp();
    await next.call('SET', 'k', 'new');
    proxy.leadTo(next);
    proxy.disconnect('bigcache-listener');
    await until(async () => (await text(tier.get('k'))) === 'new');
    await new Fleet(next).warm(tier, 'k');
  });
});

describe.runIf(needs('redis-server'))('other set-ups', () => {
  test('a replica is read without copies, for as long as it is linked to its master', async () => {
    const { master, replica } = await pair();
    const fleet = new Fleet(replica, { prefix: '', maxStaleness: BOUND });
    const cache = fleet.cache();
    const tier = await fleet.tier({ cache });
    expect([await text(tier.get('k')), await text(tier.getOrLoad('absent', () => 'v'))]).toEqual(['old', 'v']);
    expect([...cache.keys()]).toEqual([]);
    expect(fleet.logged).toContainEqual(expect.stringContaining('is a replica'));
    await expect(tier.set('k', 'v')).rejects.toMatchObject({
      code: UNAVAILABLE,
      message: expect.stringContaining('READONLY'),
    });
    await master.kill();
    await until(async () => (await replica.call('ROLE'))[3] !== 'connected');
    expect(await readAfterBound(tier, 'k')).toBe(UNAVAILABLE);
  });

  test('a cluster of one shard is used at the given address, also through a failover', async () => {
    const cluster = await ownCluster({ shards: 1, replicas: true });
    const [first, second] = cluster.nodes;
    const [proxy, fleet] = [await startProxy(first), new Fleet(cluster, { maxStaleness: BOUND })];
    const tier = await fleet.tier({ url: proxy.url });
    await tier.getOrLoad('k', () => 'old', { tags: ['t'] });
    await fleet.warm(tier, 'k');

    await second.call('CLUSTER', 'FAILOVER');
    await until(async () => (await first.call('ROLE'))[0] === 'slave');
    await second.call('SET', `${fleet.prefix}k`, 'new');
    expect(await readAfterBound(tier, 'k')).toBe(UNAVAILABLE);
    await expect(tier.set('k', 'v')).rejects.toMatchObject({ code: UNAVAILABLE });
    proxy.leadTo(second);
    expect(await text(tier.get('k'))).toBe('new');
    await tier.invalidateTags(['t']);
    expect(await second.call('KEYS', '*')).toEqual([]);
  });

  test('a cluster whose nodes have all moved is found again through rootNodes', async () => {
    const [old, next] = await Promise.all([0, 1].map(() => ownCluster({ shards: 1 })));
    const [proxy, fleet] = [await startProxy(old.nodes[0]), new Fleet(old, { prefix: '', maxStaleness: BOUND })];
    const tier = await fleet.tier({ client: await fleet.client({ rootNodes: [{ url: proxy.url }] }) });
    await tier.set('k', 'old');
    await fleet.warm(tier, 'k');
    await next.nodes[0].call('SET', 'k', 'new');
    proxy.leadTo(next.nodes[0]);
    await old.nodes[0].kill();
    expect(await readAfterBound(tier, 'k')).toBe('new');
    await new Fleet(next).warm(tier, 'k');
  });

  test.runIf(needs('openssl'))('two TLS servers at one address, told apart by name, share no copies', async () => {
    const servers = { 'a.test': await ownServer(), 'b.test': await ownServer() };
    const pem = join(servers['a.test'].folder, 'test.pem');
    const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -addext';
    const names = 'subjectAltName=DNS:a.test,DNS:b.test';
    execFileSync('openssl', [...request.split(' '), names, '-keyout', pem, '-out', pem], { stdio: 'pipe' });
    const ca = readFileSync(pem);
    const proxy = createServer({ key: ca, cert: ca }, (near) => {
      const far = connect(servers[near.servername].port, HOST).on('error', () => near.destroy());
      near
        .on('error', () => far.destroy())
        .pipe(far)
        .pipe(near);
    }).listen(0, HOST);
    await once(proxy, 'listening');
    onTestFinished(() => void proxy.close());

    const cache = new Fleet().cache();
    for (const [servername, server] of Object.entries(servers)) {
      const fleet = new Fleet(server, { prefix: '' });
      const url = `rediss://${HOST}:${proxy.address().port}`;
      await server.call('SET', 'k', servername);
      const tier = await fleet.tier({ cache, client: await fleet.client({ url, socket: { servername, ca } }) });
      await fleet.warm(tier, 'k');
      expect(await text(tier.get('k'))).toBe(servername);
    }
  });
});
