// Tiers in several processes on one cache, which outlives them.
import { spawnSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { BigCache } from 'bigcache';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { Fleet, now } from '../redis/fleet.js';
import { Server, until } from '../redis/servers.js';
import { needs } from '../support/needs.js';

const BOUND = 400;
/** Runs a program whose monotonic clock is an hour ahead, as it may be in a container. */
const SHIFTED = ['unshare', '--map-root-user', '--time', '--monotonic', '3600'];
const canShift = spawnSync(SHIFTED[0], [...SHIFTED.slice(1), 'true']).status === 0;

describe.runIf(needs('redis-server'))('processes that share a cache', () => {
  let server;
  beforeAll(async () => {
    server = await Server.start();
    return () => server.stop();
  });

  function setUp(options) {
    const name = `redis-test-${randomUUID()}`;
    onTestFinished(() => void BigCache.unlink(name));
    const fleet = new Fleet(server, options);
    const write = (key, value) => server.call('SET', fleet.prefix + key, value);
    return { fleet, write, start: (launcher) => fleet.process({ name }, launcher) };
  }

  /** What `member` reads, and how often that reached Redis. */
  async function countedRead(member, key) {
    const before = await server.reads();
    return [await member.get(key), (await server.reads()) - before];
  }

  test('share one copy and one load, and read each other’s writes', async () => {
    const { fleet, write, start } = setUp();
    const [a, b] = [await start(), await start()];
    await write('k', 'old');
    await fleet.warm(a, 'k');
    await until(async () => (await countedRead(b, 'k')).join() === 'old,0');
    await a.call('set', 'k', 'new');
    expect(await b.get('k')).toBe('new');
    const herds = await Promise.all([a, b].map((member) => member.call('herd', 'absent', 50, 'v')));
    expect(herds.map(({ loads }) => loads).sort()).toEqual([0, 1]);
  });

  test('keep two listeners, so that the copies outlast the end of one', async () => {
    const { fleet, write, start } = setUp({ maxStaleness: 1000 });
    const [first, second] = [await start(), await start()];
    await write('k', 'old');
    await fleet.warm(first, 'k');
    // The second listener confirms once the first one's heartbeat has covered its start.
    await sleep(1000);
    await first.kill();
    await sleep(1000);
    expect(await countedRead(second, 'k')).toEqual(['old', 0]);
    await write('k', 'new');
    await until(async () => (await second.get('k')) === 'new');
  });

  test.each(
    [
      ['the same clock', [], true],
      ['a clock that is shifted', SHIFTED, canShift],
    ].filter(([, , isPossible]) => isPossible),
  )('serve no old copy after all were killed, the last with %s', async (_, launcher) => {
    const { fleet, write, start } = setUp({ maxStaleness: BOUND });
    const [first, last] = [await start(), await start(launcher)];
    for (const key of ['k', 'unread']) {
      await write(key, 'old');
      for (const member of [first, last]) await fleet.warm(member, key);
    }
    await Promise.all([first.kill(), last.kill()]);
    for (const key of ['k', 'unread']) await write(key, 'new');
    await sleep(BOUND);
    const next = await start();
    expect(await next.get('k')).toBe('new');
    await fleet.warm(next, 'k');
    expect(await next.get('unread')).toBe('new');
  });

  test.runIf(canShift)('agree on the time when one has a shifted clock', async () => {
    const { fleet, write, start } = setUp();
    await write('k', 'v');
    await fleet.warm(await start(), 'k');
    expect(await countedRead(await start(SHIFTED), 'k')).toEqual(['v', 0]);
  });

  test('take over the load of one that is killed', async () => {
    const { start } = setUp({ lease: 300 });
    const [dying, staying] = await Promise.all([start(), start()]);
    await dying.call('loadForever', 'k');
    const herd = staying.call('herd', 'k', 10, 'taken over');
    await dying.kill();
    expect(await herd).toEqual({ loads: 1, values: ['taken over'] });
  });

  test('read nothing older than the bound while they are killed and replaced', async () => {
    const { write, start } = setUp({ maxStaleness: BOUND });
    const keys = ['a', 'b', 'c'];
    const busyMember = async () => {
      const member = await start();
      await member.call('churn', 'own', keys);
      return member;
    };
    // The oldest listen, so the witness comes last.
    const victims = await Promise.all([0, 1].map(busyMember));
    const witness = await busyMember();
    const writtenAt = [];
    for (let round = 0; round < 4; round++) {
      const replacing = victims[round % 2].kill().then(busyMember);
      for (const end = now() + 1.5 * BOUND; now() < end; await sleep(20)) {
        await Promise.all(keys.map((key) => write(key, writtenAt.length)));
        writtenAt.push(now());
      }
      victims[round % 2] = await replacing;
    }
    const logs = await Promise.all([witness, ...victims].map((member) => member.call('rest')));
    const reads = logs.flatMap((log) => log.reads);
    expect(reads.filter(({ version, at }) => at - writtenAt[version + 1] > BOUND)).toEqual([]);
    expect(logs.flatMap((log) => log.failures)).toEqual([]);
    expect(reads.length).toBeGreaterThan(100);
  });
});
