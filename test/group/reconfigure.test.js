// A group on a named cache whose config changes while it is in use.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { BigCache } from 'bigcache';
import { Group } from 'bigcache/group';
import { afterEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { deferred } from './fixtures/servers.js';

const MiB = 2 ** 20;
const sourceValue = (key) => key.padEnd(1000, '.');
const keysOf = (prefix, length) => Array.from({ length }, (_, i) => `${prefix}${i}`);

/** A group whose one peer owns the keys that start with "far". Every fetch is chosen for a hot copy. */
function setUp(config) {
  const directory = mkdtempSync(join(tmpdir(), 'bigcache-group-'));
  const cache = BigCache.open('member', { directory, hardMaxCacheSize: 16, ...config });
  onTestFinished(() => {
    cache.close();
    rmSync(directory, { recursive: true });
  });
  vi.spyOn(Math, 'random').mockReturnValue(0);
  const get = async (_, key) => ({ status: 'found', value: Buffer.from(sourceValue(key)), ttl: Infinity });
  const peer = { name: 'far', get };
  const peers = { pickPeer: (key) => (key.startsWith('far') ? peer : undefined), otherPeers: () => [], register() {} };
  const load = vi.fn(sourceValue);
  const group = new Group({ name: 'things', cache, load, peers });
  const readAll = async (keys) => {
    for (const key of keys) if (String(await group.get(key)) !== sourceValue(key)) throw new Error(`${key} is wrong`);
  };
  return { cache, group, load, readAll };
}

afterEach(() => vi.restoreAllMocks());

describe('through a reconfigure, a group', () => {
  it('keeps its entries and its load under way, and counts each entry once', async () => {
    const { cache, group, load, readAll } = setUp();
    const keys = keysOf('near', 2000);
    await readAll([...keys, ...keysOf('far', 1000)]);
    const source = deferred();
    load.mockReturnValueOnce(source.promise);
    const slow = group.get('slow');
    for (const changes of [
      { hardMaxCacheSize: 64, policy: 'tinylfu' },
      { hardMaxCacheSize: 8, policy: 'fifo' },
    ]) {
      await Promise.all([cache.reconfigure(changes), readAll([...keysOf(`far ${changes.policy}`, 500), ...keys])]);
    }
    source.resolve('late');
    expect([String(await slow), String(await group.get('slow')), load.mock.calls.length]).toEqual([
      'late',
      'late',
      2001,
    ]);

    await cache.reconfigure({ maxCost: 500 });
    const { main, hot } = group.stats();
    const held = [...cache];
    expect(held.length).toBeLessThanOrEqual(500);
    expect(main.items + hot.items).toBe(held.length);
    expect(main.bytes + hot.bytes).toBe(held.reduce((sum, [key, value]) => sum + key.length + value.length, 0));
  });

  it('gives hot copies a 64th of the present cap', async () => {
    const { cache, group, readAll } = setUp();
    for (const hardMaxCacheSize of [64, 8]) {
      await cache.reconfigure({ hardMaxCacheSize });
      await readAll(keysOf(`far ${hardMaxCacheSize}`, 1500));
      const share = group.stats().hot.bytes / ((hardMaxCacheSize * MiB) / 64);
      expect(share).toBeGreaterThan(0.8);
      expect(share).toBeLessThanOrEqual(1);
    }
  });

  it('gives new values the present lifeWindow', async () => {
    const { cache, group, readAll } = setUp({ lifeWindow: 3_600_000, clock: () => 1000 });
    await cache.reconfigure({ lifeWindow: 60_000 });
    await readAll(['near', 'far']);
    await group.set('written', 'value');
    expect([...cache.keys()].map((key) => cache.ttl(key))).toEqual([60_000, 60_000, 60_000]);
  });
});
