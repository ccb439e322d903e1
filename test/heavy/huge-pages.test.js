import fs from 'node:fs';
import { release } from 'node:os';
import { describe, expect, test } from 'vitest';
import { IS_LINUX, named, SYSTEMS, startProcess, startWorker, until } from '../processes/support.js';

const MiB = 2 ** 20;
const SETTING = '/sys/kernel/mm/transparent_hugepage/shmem_enabled';
const [major, minor] = release().split('.').map(Number);
/** Under any other setting the system either forbids huge pages, or gives them by itself. */
const ONLY_ON_REQUEST =
  IS_LINUX &&
  (major > 6 || (major === 6 && minor >= 1)) &&
  fs.existsSync(SETTING) &&
  fs.readFileSync(SETTING, 'utf8').includes('[never]');

const hugeMiB = ({ child }) =>
  Number(/ShmemPmdMapped:\s+(\d+)/.exec(fs.readFileSync(`/proc/${child.pid}/smaps_rollup`, 'utf8'))[1]) / 1024;
const takenBy = ({ directory }) => fs.statSync(`${directory}/bigcache-test`).blocks * 512;

function fill({ cache }, count) {
  for (let id = 0; id < count; id++) cache.set(`${id}`, Buffer.alloc(10_000, `${id};`));
}
const isWhole = ({ cache }, count) =>
  cache.len() === count && [...cache].every(([key, value]) => value.equals(Buffer.alloc(10_000, `${key};`)));

describe.runIf(ONLY_ON_REQUEST)('huge pages', () => {
  test('a large cache moves to them, and neither changes nor grows; a small one is left alone', async () => {
    const [small, large, refused] = [0, 1, 2].map(() => named({ hardMaxCacheSize: 256 }));
    const peers = await Promise.all([small.join(), large.join(), refused.join(startProcess(SYSTEMS[1][1]))]);
    for (const [index, count] of [500, 4000, 4000].entries()) await peers[index].run(fill, count);
    await until(() => hugeMiB(peers[1]) >= 30);
    expect([hugeMiB(peers[0]), hugeMiB(peers[2])]).toEqual([0, 0]);
    for (const peer of peers.slice(1)) expect(await peer.run(isWhole, 4000)).toBe(true);
    expect(takenBy(large)).toBeLessThan((await peers[1].run(({ cache }) => cache.capacity())) + MiB / 4);
  });

  test('a cache that was filled without them gets them from a later holder', async () => {
    const shop = named({ hardMaxCacheSize: 256 });
    await (await shop.join(startProcess(SYSTEMS[1][1]))).run(fill, 4000);
    const reader = await shop.join();
    expect(await reader.run(isWhole, 4000)).toBe(true);
    await until(() => hugeMiB(reader) >= 30);
  });

  test('a worker may be terminated while its pages move', async () => {
    for (let round = 0; round < 3; round++) {
      const shop = named({ hardMaxCacheSize: 128 });
      const worker = await shop.join(startWorker());
      worker.start(fill, Infinity);
      await until(() => takenBy(shop) > 100 * MiB);
      await worker.kill();
      expect(shop.open().set('key', 'value')).toBe(true);
    }
  });
});
