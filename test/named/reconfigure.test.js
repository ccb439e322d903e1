// What a change of the config does to a cache, as one thread sees it. changing.test.js has several processes.
import { BigCache, RemoveReason } from 'bigcache';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { IS_LINUX, named, startProcess, until } from '../processes/support.js';
import {
  ALL_REASONS,
  expectBalancedBooks,
  failure,
  MiB,
  open,
  POLICIES,
  range,
  recordingLogger,
} from '../support/caches.js';
import { storeOf } from '../support/insides.js';
import { checkInvariants } from '../support/invariants.js';
import { heavyTest } from '../support/sets.js';
import { isChanging, skipToFirstGroup, takenMiB } from './support.js';

const bytesOf = (number, size = 200) => Buffer.alloc(size, `${number},`);
const fill = (cache, count, size) => range(count).map((number) => cache.set(`key:${number}`, bytesOf(number, size)));
const held = (cache, count) => range(count).filter((number) => cache.has(`key:${number}`));

describe.each(POLICIES)('under %s', (policy) => {
  test('growing keeps every entry, with its deadline, cost and tags, and the statistics', async () => {
    const cache = named({ policy, hardMaxCacheSize: 4 }).open();
    for (const number of range(6000)) {
      const options = number % 3 === 0 ? { ttl: 1e6 + number, cost: number / 7, tags: [`tag:${number % 2}`] } : {};
      cache.set(
        `${'long'.repeat(number % 80)}:${number}`,
        bytesOf(number, number % 1000 === 0 ? 100_000 : 50),
        options,
      );
    }
    for (const part of range(5)) cache.append('log', `${part}`);
    const describeAll = () => new Map([...cache].map(([key, value]) => [key, [value.toString(), cache.inspect(key)]]));
    const [entries, stats] = [describeAll(), cache.stats()];

    await cache.reconfigure({ hardMaxCacheSize: 600 });
    expect(cache.info().config).toMatchObject({ hardMaxCacheSize: 600, shards: 32 });
    expect(cache.stats()).toEqual(stats);
    expect(describeAll()).toEqual(entries);
    checkInvariants(cache);
    cache.append('log', '5');
    expect(cache.getString('log')).toBe('012345');
    cache.invalidateTags(['tag:0']);
    expect([...cache.keys()].length).toBe(entries.size - 1000);
    expect(cache.set('large', Buffer.alloc(8 * MiB))).toBe(true);
  });

  (policy === 'fifo' ? test : heavyTest)(
    'shrinking reports what it evicts, gives the memory back, and leaves a cache like a new one',
    async () => {
      const { directory, open } = named({ policy, hardMaxCacheSize: 48 });
      const evicted = new Set();
      const cache = open({
        onRemoveWithReason: (key, _, reason) => reason === RemoveReason.NoSpace && evicted.add(key),
      });
      fill(cache, 40_000, 1000);
      await cache.reconfigure({ hardMaxCacheSize: 8 });
      await cache.flush();
      expect(range(40_000).filter((number) => cache.has(`key:${number}`) === evicted.has(`key:${number}`))).toEqual([]);
      expectBalancedBooks(cache, evicted.size);
      checkInvariants(cache);
      if (IS_LINUX) await until(() => takenMiB(directory) <= 8);

      const fresh = named({ policy, hardMaxCacheSize: 8 }).open();
      fill(fresh, 40_000, 1000);
      expect(cache.len() / fresh.len()).toBeGreaterThan(0.95);
      fill(cache, 40_000, 1000);
      expect(Math.abs(cache.len() / fresh.len() - 1)).toBeLessThan(0.02);
      if (IS_LINUX) await until(() => takenMiB(directory) <= 8);
      expect(() => cache.set('large', Buffer.alloc(2 * MiB))).toThrow(failure('ERR_ENTRY_TOO_BIG'));
    },
  );

  test('a lower maxCost evicts down to it, and Infinity lifts it', async () => {
    const cache = named({ policy }).open();
    fill(cache, 20_000, 10);
    await cache.reconfigure({ maxCost: 3000 });
    expect([cache.maxCost(), cache.len(), cache.stats().keysEvicted]).toEqual([3000, 3000, 17_000]);
    await cache.reconfigure({ hardMaxCacheSize: 300 });
    expect([cache.len(), cache.remainingCost()]).toEqual([3000, 0]);
    await cache.reconfigure({ maxCost: Infinity });
    fill(cache, 20_000, 10);
    expect(cache.len()).toBe(20_000);
    checkInvariants(cache);
  });
});

test('fifo keeps the newest entries, and their order', async () => {
  const cache = named({ hardMaxCacheSize: 300 }).open();
  fill(cache, 50_000);
  await cache.reconfigure({ hardMaxCacheSize: 4 });
  const kept = held(cache, 50_000);
  expect(kept[0]).toBeGreaterThan(50_000 - 1.25 * kept.length);
  for (const number of range(kept.length >> 1)) cache.set(`new:${number}`, bytesOf(number));
  expect(held(cache, 50_000)[0]).toBeGreaterThan(50_000 - 0.75 * kept.length);
});

test('tinylfu keeps what is read through a shrink, and through a scan after it', async () => {
  const cache = named({ policy: 'tinylfu', hardMaxCacheSize: 32 }).open();
  fill(cache, 60_000);
  for (const _ of range(6)) for (const number of range(3000)) cache.get(`key:${number}`);
  await cache.reconfigure({ hardMaxCacheSize: 4 });
  expect(held(cache, 3000).length).toBeGreaterThan(2850);
  for (const number of range(30_000)) cache.set(`scan:${number}`, bytesOf(number));
  expect(held(cache, 3000).length).toBeGreaterThan(2700);
});

test('a new lifeWindow holds at once for an idle process, and old entries keep their deadlines', async () => {
  const { open, join } = named({ lifeWindow: 600_000, cleanWindow: 0 });
  const [cache, peer] = [open(), await join()];
  cache.set('old', 'x');
  const { expiresAt } = cache.inspect('old');
  await cache.reconfigure({ lifeWindow: 60_000 });
  await peer.run(({ cache }) => cache.set('new', 'x'));
  expect(cache.inspect('old').expiresAt).toBe(expiresAt);
  expect(cache.ttl('new')).toBeLessThanOrEqual(60_000);
  await cache.reconfigure({ lifeWindow: 0 });
  await peer.run(({ cache }) => cache.set('new', 'x'));
  expect(cache.ttl('new')).toBe(Infinity);
});

test('a callback may close the cache during a shrink', async () => {
  const cache = named().open({ onRemove: () => cache.close() });
  fill(cache, 20_000);
  await expect(cache.reconfigure({ hardMaxCacheSize: 1 })).rejects.toEqual(failure('ERR_CLOSED'));
});

test('a number of shards that the config has named stays', async () => {
  const cache = named({ shards: 2 }).open();
  await cache.reconfigure({ hardMaxCacheSize: 512 });
  expect(cache.info().config.shards).toBe(2);
});

test('changes that are asked for together happen in turn', async () => {
  const cache = named().open();
  fill(cache, 5000);
  const changes = [{ hardMaxCacheSize: 64 }, { policy: 'tinylfu' }, { lifeWindow: 5000 }];
  await Promise.all(changes.map((each) => cache.reconfigure(each)));
  expect(cache.info().config).toMatchObject(Object.assign({}, ...changes));
  expect(cache.len()).toBe(5000);
});

heavyTest.runIf(IS_LINUX)('nothing piles up over many changes', async () => {
  const { directory, open } = named({ hardMaxCacheSize: 2 });
  const cache = open();
  fill(cache, 20_000);
  for (const round of range(40))
    await cache.reconfigure({ hardMaxCacheSize: 2 + (round + 1) / 64, policy: POLICIES[round % 2] });
  await cache.reconfigure({ hardMaxCacheSize: 2 });
  fill(cache, 20_000);
  expect(takenMiB(directory)).toBeLessThanOrEqual(2);
});

describe('a mistake changes nothing', () => {
  test.each([
    [{ shards: 4 }, 'ERR_CONFIG', 'unknown field shards'],
    [{ hardMaxCacheSize: 0 }, 'ERR_CONFIG', 'above 0'],
    [{ policy: 'lru', lifeWindow: 5 }, 'ERR_CONFIG', 'policy'],
    [{ hardMaxCacheSize: 0.01, lifeWindow: 5 }, 'ERR_CONFIG', 'raise it'],
    [{ hardMaxCacheSize: 2 ** 21, maxCost: 5 }, 'ERR_OUT_OF_MEMORY', 'MiB are free'],
  ])('%j', async (changes, code, words) => {
    const cache = named().open();
    fill(cache, 100);
    const before = cache.info();
    await expect(cache.reconfigure(changes)).rejects.toEqual(failure(code, words));
    expect([cache.info(), cache.len()]).toEqual([before, 100]);
  });

  test('a cache from create cannot be changed, nor a closed one', async () => {
    await expect(open().reconfigure({ lifeWindow: 5 })).rejects.toEqual(failure('ERR_UNSUPPORTED'));
    const cache = named().open();
    cache.close();
    await expect(cache.reconfigure({ lifeWindow: 5 })).rejects.toEqual(failure('ERR_CLOSED'));
  });
});

describe('open', () => {
  const openIn = (peer, directory, config) =>
    peer.run(
      ({ BigCache }, config) => {
        const warnings = [];
        const cache = BigCache.open('test', { ...config, logger: { warn: (line) => warnings.push(line) } });
        return { ...cache.info().config, value: cache.getString('key'), warnings };
      },
      { ...config, directory },
    );

  test.each([true, false])('with reconfigure joins and changes the cache; it is held: %s', async (isHeld) => {
    const { directory, open } = named({ lifeWindow: 600_000 });
    const first = open();
    first.set('key', 'kept');
    if (!isHeld) first.close();
    const peer = await startProcess();
    const config = { hardMaxCacheSize: 32, lifeWindow: 300_000 };
    expect(await openIn(peer, directory, { ...config, reconfigure: true })).toMatchObject({
      ...config,
      value: 'kept',
      warnings: [],
    });

    // A worker of the old deploy restarts.
    const old = open();
    await until(() => !isChanging(old));
    expect([old.info().config, old.getString('key')]).toMatchObject([config, 'kept']);
    // The second open in a thread changes nothing.
    const again = await openIn(peer, directory, { hardMaxCacheSize: 64, reconfigure: true });
    expect(again).toMatchObject({ ...config, warnings: [expect.stringContaining('first open')] });
  });

  test('without it names the option and the holders', async () => {
    const { open, join } = named();
    const { child } = await join();
    expect(() => open({ lifeWindow: 5 })).toThrow(
      failure('ERR_CONFIG', `reconfigure: true. It is open in the process ${child.pid}`),
    );
    expect(() => open({ statsEnabled: true, reconfigure: true })).toThrow(failure('ERR_CONFIG', 'statsEnabled'));
  });

  test('joins the cache as it is if there is no room for the change, and says why', async () => {
    const { directory, open } = named();
    open().set('key', 'kept');
    const seen = await openIn(await startProcess(), directory, { hardMaxCacheSize: 2 ** 21, reconfigure: true });
    expect(seen).toMatchObject({
      hardMaxCacheSize: 16,
      value: 'kept',
      warnings: [expect.stringContaining('no space')],
    });
  });

  test('takes no cleanWindow from whoever made the cache', () => {
    const { open } = named();
    open({ cleanWindow: 0 }).close();
    expect(storeOf(open()).settings.cleanWindow).toBe(1000);
  });
});

test('info tells the name, the file, the config and the living holders', async () => {
  const { directory, open: openNamed, join } = named({ lifeWindow: 5000 });
  const [cache, living, dead] = [openNamed(), await join(), await join()];
  await dead.kill();
  cache.updateMaxCost(7);
  const config = { hardMaxCacheSize: 16, lifeWindow: 5000, policy: 'fifo', maxCost: 7, shards: 8, statsEnabled: false };
  const holders = [process.pid, living.child.pid].sort((a, b) => a - b).map((pid) => ({ pid }));
  expect(cache.info()).toEqual({ name: 'test', path: expect.stringContaining(directory), config, holders });
  expect(open().info()).toMatchObject({ name: undefined, path: undefined, holders: [{ pid: process.pid }] });
});

describe('in the middle of a change', () => {
  test('a walk meets each key once, although the shards are replaced under it', async () => {
    const cache = named({ hardMaxCacheSize: 8 }).open();
    fill(cache, 20_000, 10);
    const seen = [];
    const sizes = [9, 600, 4, 300, 16];
    for (const key of cache.keys()) {
      // The walk stands still for the whole of some changes. It goes on through the others, whose work its calls do.
      if (seen.push(key) % 4000 !== 1000) continue;
      const done = cache.reconfigure({ hardMaxCacheSize: sizes.pop() });
      if (sizes.length % 2 === 0) await done;
    }
    expect(seen.sort()).toEqual(
      range(20_000)
        .map((number) => `key:${number}`)
        .sort(),
    );
    expect(cache.info().config.hardMaxCacheSize).toBe(9);
  });

  test('a load that began before runs once, and a write meanwhile is not undone', async () => {
    const cache = named().open();
    let finish;
    const gate = new Promise((resolve) => (finish = resolve));
    let runs = 0;
    const loader = () => runs++ + 1 && gate;
    const keys = range(50).map((number) => `key:${number}`);
    const first = keys.map((key) => cache.getOrLoad(key, loader));
    await cache.reconfigure({ hardMaxCacheSize: 600 });
    const second = keys.map((key) => cache.getOrLoad(key, loader));
    cache.set(keys[0], 'newer');
    finish('loaded');
    await Promise.all([...first, ...second]);
    expect([runs, cache.getString(keys[0]), cache.getString(keys[49]), cache.len()]).toEqual([
      50,
      'newer',
      'loaded',
      50,
    ]);
  });

  test('removals that wait for a busy listener are delivered after it', async () => {
    const { open, join } = named();
    const peer = await join();
    const removed = [];
    const cache = open({ onRemove: (key) => removed.push(key) });
    const done = peer.run(async ({ cache }) => {
      for (let number = 0; number < 500; number++) cache.set(`key:${number}`, 'x') && cache.delete(`key:${number}`);
      await cache.reconfigure({ hardMaxCacheSize: 600 });
      cache.set('done', 'x');
    });
    // The message to the peer has left by now, and this thread's event loop does not turn until the change is over.
    while (storeOf(cache).settings.changes === 0 || isChanging(cache));
    await done;
    await cache.flush();
    expect(removed.sort()).toEqual(
      range(500)
        .map((number) => `key:${number}`)
        .sort(),
    );
  });

  test('removals that find no memory in the new shards wait in the old ones', async () => {
    const removed = [];
    const { open, join } = named();
    const [cache, peer] = [open({ onRemove: (key) => removed.push(key) }), await join()];
    const done = peer.run(async ({ cache, load }) => {
      const { engineOf } = await load('../../dist/lib/internal.js');
      for (let number = 0; number < 500; number++) cache.set(`key:${number}`, 'x') && cache.delete(`key:${number}`);
      engineOf(cache).store.overflow.lend = () => false;
      await cache.reconfigure({ hardMaxCacheSize: 600 });
    });
    // This thread's listener stands still until the peer has had time to move the first group.
    while (storeOf(cache).settings.changes === 0);
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 100);
    await done;
    await cache.flush();
    expect(removed.length).toBe(500);
  });

  const key = fc.nat(60).map((number) => `key:${number}`);
  const command = fc.oneof(
    fc.tuple(fc.constant('set'), key, fc.nat(3000), fc.option(fc.constantFrom('a', 'b'))),
    fc.tuple(fc.constantFrom('get', 'delete', 'append'), key),
    fc.tuple(fc.constant('invalidate'), fc.constantFrom('a', 'b')),
    fc.tuple(fc.constant('deletePrefix'), fc.constantFrom('key:1', 'key:2')),
    fc.tuple(fc.constantFrom('reset', 'walk')),
  );

  test.each([
    [2, 600],
    [600, 2],
  ])('from %d to %d MiB, calls in retired shards agree with a Map', async (before, after) => {
    const check = async (commands) => {
      let reported = 0;
      const config = {
        hardMaxCacheSize: before,
        cleanWindow: 0,
        onRemoveFilter: ALL_REASONS,
        onRemove: () => reported++,
      };
      const cache = named(config).open();
      const model = new Map(range(60).map((number) => [`key:${number}`, { value: bytesOf(number) }]));
      for (const [name, { value }] of model) cache.set(name, value, { tags: [] });
      expect(skipToFirstGroup(cache, { hardMaxCacheSize: after, policy: 'tinylfu' }).group).toBe(0);
      const drop = (isGone) => [...model].filter(isGone).map(([name]) => model.delete(name)).length;
      for (const [kind, name, size, tag] of commands) {
        if (kind === 'set')
          cache.set(name, model.set(name, { value: bytesOf(size, size), tag }).get(name).value, {
            tags: tag ? [tag] : [],
          });
        if (kind === 'get') expect(cache.get(name)).toEqual(model.get(name)?.value);
        if (kind === 'delete') expect(cache.delete(name)).toBe(model.delete(name));
        if (kind === 'append' && model.has(name)) {
          cache.append(name, '+');
          model.get(name).value = Buffer.concat([model.get(name).value, Buffer.from('+')]);
        }
        if (kind === 'invalidate') cache.invalidateTags([name]) ?? drop(([, entry]) => entry.tag === name);
        if (kind === 'deletePrefix')
          expect(await cache.deletePrefix(name)).toBe(drop(([each]) => each.startsWith(name)));
        if (kind === 'reset') cache.reset() ?? model.clear();
        if (kind === 'walk') expect([...cache.keys()].sort()).toEqual([...model.keys()].sort());
      }
      expect(new Map([...cache])).toEqual(new Map([...model].map(([name, { value }]) => [name, value])));
      await cache.flush();
      expectBalancedBooks(cache, reported);
      checkInvariants(cache);
      cache.close();
    };
    await fc.assert(fc.asyncProperty(fc.array(command, { minLength: 40, maxLength: 120 }), check), {
      seed: 22,
      numRuns: 12,
    });
  });
});

test('the option does nothing to a new cache, and create does not take it', () => {
  const { lines, logger } = recordingLogger();
  named().open({ logger, reconfigure: true });
  expect(lines).toEqual([]);
  expect(() => BigCache.create({ reconfigure: true })).toThrow(failure('ERR_CONFIG', 'reconfigure'));
});
