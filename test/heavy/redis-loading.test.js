// The loads that take seconds, and all loads on a cluster.
import { beforeAll, describe, expect, test } from 'vitest';
import { describeLoading } from '../redis/contract.js';
import { Fleet, heldLoader, text } from '../redis/fleet.js';
import { Cluster, Server, until } from '../redis/servers.js';
import { needs } from '../support/needs.js';

describe.runIf(needs('redis-server')).each(['one server', 'a cluster'])('on %s', (kind) => {
  let redis;
  beforeAll(async () => {
    redis = await (kind === 'a cluster' ? Cluster.start({ replicas: false }) : Server.start());
    return () => redis.stop();
  });

  if (kind === 'a cluster') describeLoading(() => redis);

  test('the lease outlasts its length while its holder lives, and ends when it dies', async () => {
    const fleet = new Fleet(redis);
    const [holder, tier, other] = [await fleet.process({ lease: 2000 }), await fleet.tier(), await fleet.client()];
    await holder.call('loadForever', 'k');
    const held = heldLoader();
    const waiting = text(tier.getOrLoad('k', held.loader));
    await other.set(`${fleet.prefix}timer`, '', { PX: 2300 });
    await until(async () => (await other.exists(`${fleet.prefix}timer`)) === 0);
    expect(held.calls).toBe(0);
    await holder.kill();
    held.finish('taken over');
    expect(await waiting).toBe('taken over');
  });
});
