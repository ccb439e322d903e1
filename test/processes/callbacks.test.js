import { execFileSync } from 'node:child_process';
import { statSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { versionOf } from '../../build/scripts/soak/values.js';
import { ALL_REASONS, expectBalancedBooks, MiB, POLICIES, range } from '../support/caches.js';
import { bySet } from '../support/sets.js';
import { named, SYSTEMS, startProcess, until } from './support.js';

/** Starts a process that opens the cache with a callback, and lists the keys that it hears of in `tools.heard`. */
async function startListener(shop, options) {
  const peer = await shop.join(startProcess(options));
  await peer.run((tools) => {
    tools.heard = [];
    tools.cache.close();
    tools.cache = tools.BigCache.open('test', { ...tools.config, onRemove: (key) => tools.heard.push(key) });
  });
  return { ...peer, heard: () => peer.run(({ heard }) => heard) };
}

describe.each(SYSTEMS)('%s', (_, options) => {
  test.each([
    ['is killed', (listener) => listener.kill()],
    ['closes the cache', (listener) => listener.run(({ cache }) => cache.close())],
  ])('one process hears each removal, and another takes over when it %s', async (_, end) => {
    const shop = named();
    const cache = shop.open();
    const [first, second] = [await startListener(shop, options), await startListener(shop, options)];
    const remove = (keys) => cache.setMany(keys.map((key) => [key, 'value'])) && cache.deleteMany(keys);

    remove(['a', 'b']);
    await second.run(({ cache }) => cache.set('c', 'value') && cache.delete('c'));
    await cache.flush();
    await second.run(({ cache }) => cache.flush());
    expect([...(await first.heard()), ...(await second.heard())].sort()).toEqual(['a', 'b', 'c']);

    const before = (await second.heard()).length;
    await end(first);
    remove(['d', 'e']);
    await cache.flush();
    expect((await second.heard()).slice(before).sort()).toEqual(['d', 'e']);
  });
});

test.each(POLICIES)('the books of a %s cache balance when writers are killed', async (policy) => {
  const shop = named({ policy, hardMaxCacheSize: 2 });
  const versions = new Set();
  let reported = 0;
  const onRemove = (key, value) => {
    reported++;
    versions.add(versionOf(Number(key), value));
  };
  const cache = shop.open({ onRemove, onRemoveFilter: ALL_REASONS });
  const write = ({ cache, record }) => {
    for (let n = 0; ; n++) cache.set(`${n % 9000}`, record(n % 9000, 1, n % 700));
  };
  for (const writer of await Promise.all(range(bySet(1, 4)).map(() => shop.join()))) {
    const goal = reported + 5000;
    writer.start(write);
    await until(() => reported > goal);
    await writer.kill();
  }
  await cache.flush();
  expectBalancedBooks(cache, reported);
  expect(versions).toEqual(new Set([1]));
});

test('removals do not pile up once the last listener is dead', async () => {
  const shop = named();
  const cache = shop.open();
  await (await startListener(shop)).kill();
  const value = Buffer.alloc(100_000);
  for (const _ of range(2000)) expect(cache.set('key', value) && cache.delete('key')).toBe(true);
  await cache.flush();
  expect(statSync(`${shop.directory}/bigcache-test`).blocks * 512).toBeLessThan(100 * MiB);
});

test.skipIf(process.platform === 'win32')(
  'a listener that is stopped is replaced, and stands by afterwards',
  async () => {
    const shop = named();
    const cache = shop.open();
    const [first, second] = [await startListener(shop), await startListener(shop)];
    const remove = (key) => cache.set(key, 'value') && cache.delete(key) && cache.flush();
    await first.stop();
    await remove('while stopped');
    first.child.kill('SIGCONT');
    expect([await first.heard(), await second.heard()]).toEqual([[], ['while stopped']]);
    await second.kill();
    await remove('afterwards');
    expect(await first.heard()).toEqual(['afterwards']);
  },
);

test('flush waits for the removals that a change of the config passes on to new shards', async () => {
  const shop = named();
  let received = 0;
  const onRemove = () => {
    received++;
    for (const end = performance.now() + 0.03; performance.now() < end; );
  };
  const cache = shop.open({ onRemove });
  // This thread is blocked meanwhile, so all of them wait.
  const source = `const cache = require('bigcache').BigCache.open('test', { directory: process.argv[1] });
    for (let id = 0; id < 10_000; id++) cache.set(\`\${id}\`, 'value') && cache.delete(\`\${id}\`);`;
  execFileSync(process.execPath, ['--eval', source, shop.directory]);
  const flushed = cache.flush().then(() => received);
  await cache.reconfigure({ hardMaxCacheSize: 32 });
  expect(await flushed).toBe(10_000);
});
