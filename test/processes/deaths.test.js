import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { record, versionOf } from '../../build/scripts/soak/values.js';
import { POLICIES, range } from '../support/caches.js';
import { bySet, heavyTest } from '../support/sets.js';
import {
  IN_PID_NAMESPACE,
  IS_LINUX,
  isStopped,
  makeZombie,
  named,
  permitted,
  SYSTEMS,
  startProcess,
  startWorker,
  until,
} from './support.js';

/** Writes an entry, and halts just before the exchange that would release the shard's lock. */
function haltInWrite({ cache, config, fs, hang, record }, signal) {
  const { exchange } = Atomics;
  Atomics.exchange = (...args) => {
    Atomics.exchange = exchange;
    fs.writeFileSync(`${config.directory}/halted`, '');
    if (signal) process.kill(process.pid, signal);
    else hang();
    return exchange(...args);
  };
  return cache.set('2', record(2, 1, 100));
}

async function untilHalted({ directory }) {
  await until(() => fs.existsSync(`${directory}/halted`));
  fs.rmSync(`${directory}/halted`);
}

function expectWhole(cache) {
  expect(cache.set('probe', 'x') && cache.delete('probe')).toBe(true);
  const entries = [...cache];
  for (const [key, value] of entries) expect(versionOf(Number(key), value)).toBe(1);
  expect(cache.size).toBe(entries.length);
}

const victims = [
  ['a killed process', startProcess, (writer) => writer.kill()],
  ['a terminated thread', startWorker, (writer) => writer.kill()],
];
if (IS_LINUX) victims.push(['a zombie', startProcess, makeZombie]);
if (permitted(...IN_PID_NAMESPACE, 'true')) {
  // Each of the two has the pid 1, so this is also the case of a pid that is used again.
  victims.push(['a process of another pid namespace', () => startProcess({ under: IN_PID_NAMESPACE }), victims[0][2]]);
}

test.each(victims)('the lock of %s is recovered', async (_, start, end) => {
  const shop = named({ shards: 1 });
  const cache = shop.open();
  cache.set('1', record(1, 1, 100));
  for (const recoveries of [1, 2]) {
    const writer = await shop.join(start());
    writer.start(haltInWrite);
    await untilHalted(shop);
    const ending = end(writer);
    // A zombie is reaped as soon as this thread waits for anything.
    if (ending) await ending;
    expectWhole(cache);
    expect([cache.has('1'), cache.stats().recoveries]).toEqual([true, recoveries]);
  }
});

describe.runIf(IS_LINUX).each(SYSTEMS)('%s', (_, options) => {
  test.each([
    ['SIGCONT', 0],
    ['SIGKILL', 1],
  ])('a stopped process keeps its lock until %s', async (signal, recoveries) => {
    const shop = named({ shards: 1 });
    const [writer, waiter] = await Promise.all(range(2).map(() => shop.join(startProcess(options))));
    writer.start(haltInWrite, 'SIGSTOP');
    await untilHalted(shop);
    await until(() => isStopped(writer.child));
    const waiting = waiter.run(({ cache, record }) => cache.set('1', record(1, 1, 50)));
    expect(await Promise.race([waiting, sleep(300, 'still waiting')])).toBe('still waiting');
    writer.child.kill(signal);
    expect(await waiting).toBe(true);
    const cache = shop.open();
    expectWhole(cache);
    expect(cache.stats().recoveries).toBe(recoveries);
  });
});

heavyTest.each(POLICIES)('when all die at once while a %s cache grows, what was removed stays so', async (policy) => {
  const shop = named({ policy, hardMaxCacheSize: 256, shards: 2, maxEntriesInWindow: 1 });
  const grow = ({ cache, record }, first, count) => {
    for (let id = first; id < first + count; id++) cache.set(`${id}`, record(id, 1, 100), { tags: ['kept'] });
  };
  for (const round of range(3)) {
    const peers = await Promise.all(range(3).map(() => shop.join()));
    await peers[0].run(({ cache, record }, round) => {
      cache.set(`${round}`, record(round, 1, 100));
      cache.set(`invalidated ${round}`, 'x', { tags: [`tag ${round}`] });
      cache.invalidateTags([`tag ${round}`]);
      cache.set(`deleted ${round}`, 'x');
      cache.delete(`deleted ${round}`);
    }, round);
    const firstId = (index) => 1e7 * (1 + 3 * round + index);
    await Promise.all(peers.map((peer, index) => peer.run(grow, firstId(index), 1000)));
    for (const [index, peer] of peers.entries()) peer.start(grow, firstId(index) + 1000, 100_000);
    await sleep(20);
    await Promise.all(peers.map((peer) => peer.kill()));
  }
  const cache = shop.open();
  const entries = [...cache];
  expect(new Set(entries.map(([key, value]) => versionOf(Number(key), value)))).toEqual(new Set([1]));
  const keys = [...range(3), ...range(9000).map((n) => 1e7 * (1 + (n % 9)) + Math.floor(n / 9))];
  expect(keys.filter((id) => !cache.has(`${id}`))).toEqual([]);
});

test('a kill while the cache is made anew leaves one that can be opened', async () => {
  const shop = named();
  for (const delay of range(bySet(2, 4))) {
    const maker = await shop.join();
    await maker.run(({ cache }) => cache.close());
    maker.start(({ BigCache, config }) => {
      const logger = { warn() {} };
      for (let n = 0; ; n++) BigCache.open('test', { ...config, logger, hardMaxCacheSize: 16 + (n % 2) }).close();
    });
    await sleep(20 + delay);
    await maker.kill();
    const cache = shop.open({ logger: { warn() {} } });
    expectWhole(cache);
    cache.close();
  }
});
