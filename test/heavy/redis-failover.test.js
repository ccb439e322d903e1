import { describe, expect, onTestFinished, test } from 'vitest';
import { startChurn } from '../redis/churn.js';
import { Fleet, now, ownServer, text } from '../redis/fleet.js';
import { Cluster, until } from '../redis/servers.js';
import { needs } from '../support/needs.js';

const isMaster = async (node) => (await node.call('ROLE'))[0] === 'master';

describe.runIf(needs('redis-server'))('a cluster with replicas', () => {
  test('no read is older than the bound through moves, failovers and killed connections', async () => {
    const cluster = await Cluster.start({ replicas: true });
    onTestFinished(() => cluster.stop());
    const churn = await startChurn(cluster);
    const fleet = new Fleet(cluster, { maxStaleness: 300, timeout: 500 });
    const tier = await fleet.tier();

    await cluster.killConnections();
    await churn.recovered();

    const move = await cluster.beginMove(churn.name);
    await move.moveKeys();
    await churn.recovered();
    await move.finish();
    await churn.recovered();

    const { master: first } = await cluster.locate(churn.name);
    const second = await cluster.replicaOf(first);
    await second.call('CLUSTER', 'FAILOVER');
    await until(() => isMaster(second));
    await cluster.settle(3);
    // Redis 6.2 leaves the old master paused for ten seconds, in which it applies nothing that it replicates.
    await first.call('CLIENT', 'UNPAUSE');
    await churn.recovered();

    // A stopped master closes no connection. The cluster elects its replica, and the tiers must find that out.
    // Replication is asynchronous, so Redis may lose the last writes that the master acknowledged.
    const stoppedAt = now();
    second.freeze();
    await until(() => isMaster(first));
    const lost = [stoppedAt - 100, now()];
    await churn.recovered();
    await second.kill();
    await churn.recovered();
    await churn.verify([lost]);

    // The tier that idled through all this keeps copies again, and hears of changes on the new master.
    cluster.nodes.splice(cluster.nodes.indexOf(second), 1);
    onTestFinished(() => second.stop());
    await until(() => tier.set('{a}', 'old', { tags: ['t'] }));
    await fleet.warm(tier, '{a}');
    await first.call('SET', `${fleet.prefix}{a}`, 'new');
    await until(async () => (await text(tier.get('{a}'))) === 'new');
    await until(() => tier.invalidateTags(['t']));
    expect(await tier.get('{a}')).toBeUndefined();
  }, 120_000);
});

describe.runIf(needs('redis-server'))('one server', () => {
  test('no read is older than the bound through killed connections, SIGSTOP and a restart', async () => {
    const server = await ownServer({ appendonly: 'yes', appendfsync: 'no' });
    const churn = await startChurn(server);
    await server.killConnections();
    await churn.recovered();
    server.freeze();
    await churn.outlastBound();
    server.thaw();
    await churn.recovered();
    await server.kill();
    await server.boot();
    await churn.recovered();
    await churn.verify();
  });
});
