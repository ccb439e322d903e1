// What a tier does on any Redis. single.test.js and cluster.test.js each run it on theirs.
import { describe, expect, test } from 'vitest';
import { bySet } from '../support/sets.js';
import { Fleet, heldLoader, now, text } from './fleet.js';
import { until } from './servers.js';

const BUFFERS = { commandOptions: { typeMapping: { 36: Buffer } } };
/** Early versions of node-redis 6 send a cluster's FLUSHALL to one node only. */
const flushAll = (client) =>
  Promise.all((client.masters?.map((master) => master.client) ?? [client]).map((each) => each.flushAll()));
const tagName = (fleet, tag) => `${fleet.prefix}__bigcache__:tag:${tag}`;

export function describeValues(redis) {
  describe('values', () => {
    test('are plain bytes under prefix + key, for other programs to read and write', async () => {
      const fleet = new Fleet(redis());
      const [tier, other] = [await fleet.tier(), await fleet.client(BUFFERS)];
      const bytes = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte));
      await tier.set('ours', new Uint8Array(bytes));
      await other.set(`${fleet.prefix}theirs`, bytes);
      expect(await other.get(`${fleet.prefix}ours`)).toEqual(bytes);
      expect(await tier.get('theirs')).toEqual(bytes);
      expect(await fleet.names()).toEqual(['ours', 'theirs']);
      expect([await tier.delete('ours'), await tier.delete('ours'), await tier.get('ours')]).toEqual([
        true,
        false,
        undefined,
      ]);
    });

    test('awkward keys stay apart, and each is invalidated', async () => {
      const fleet = new Fleet(redis());
      const [a, b] = [await fleet.tier(), await fleet.tier()];
      const keys = [
        '',
        ' ',
        '\0',
        'a\r\nb',
        '{',
        '}',
        '{}',
        '{x}y',
        'a}{b',
        '😀',
        '\ud83d',
        '\ude00',
        '\ufffd',
        '\ufeff',
      ];
      for (const [index, key] of keys.entries()) await a.set(key, `v${index}`, { tags: [key] });
      for (const [index, key] of keys.entries()) {
        await fleet.warm(b, key);
        expect(await text(b.get(key))).toBe(`v${index}`);
        await a.invalidateTags([key]);
        await until(async () => (await b.get(key)) === undefined);
      }
    });

    test('an empty value is a hit, and each caller gets bytes of its own', async () => {
      const tier = await new Fleet(redis()).tier();
      await tier.set('empty', '');
      expect([await text(tier.get('empty')), await text(tier.get('empty'))]).toEqual(['', '']);
      const given = Buffer.from('abc');
      const setting = tier.set('k', given);
      given.fill(0);
      await setting;
      const [first, second] = await Promise.all([tier.get('k'), tier.get('k')]);
      first.fill(0);
      expect([String(second), await text(tier.get('k'))]).toEqual(['abc', 'abc']);
    });

    test('getMany gives what get gives, in order, and leaves copies', async () => {
      const fleet = new Fleet(redis());
      const tier = await fleet.tier();
      for (const key of ['a', 'b', '']) await tier.set(key, key);
      await fleet.warm(tier, 'a');
      const values = await tier.getMany(['b', 'absent', 'a', '', 'b']);
      values[0].fill('x');
      expect(values.map((value) => value?.toString())).toEqual(['x', undefined, 'a', '', 'b']);
      const before = await redis().reads();
      expect((await tier.getMany(new Set(['a', 'b']))).map(String)).toEqual(['a', 'b']);
      expect([await tier.getMany([]), await redis().reads()]).toEqual([[], before]);
    });

    test('a value too big for the local cache is served from Redis', async () => {
      const fleet = new Fleet(redis());
      const tier = await fleet.tier({ cache: fleet.cache({ hardMaxCacheSize: 1 }) });
      const big = Buffer.alloc(2 << 20, 'x');
      await tier.set('big', big);
      expect(big.equals(await tier.get('big'))).toBe(true);
      expect(big.equals(await tier.getOrLoad('loaded', () => big))).toBe(true);
    });

    test('a hundred callers that miss make one read, and hot reads make none', async () => {
      const fleet = new Fleet(redis());
      await (await fleet.client()).set(`${fleet.prefix}k`, 'v');
      const cache = fleet.cache();
      const tier = await fleet.tier({ cache });
      const before = await redis().reads();
      for (let round = 0; round < 3; round++) {
        const values = await Promise.all(Array.from({ length: 100 }, () => text(tier.get('k'))));
        expect(new Set(values)).toEqual(new Set(['v']));
      }
      expect((await redis().reads()) - before).toBe(1);
      expect(cache.stats()).toMatchObject({ misses: 100, hits: 200 });
    });

    test.each([
      ['SET', (other, name) => other.set(name, 'new'), 'new'],
      ['APPEND', (other, name) => other.append(name, 'er'), 'older'],
      ['DEL', (other, name) => other.del(name), undefined],
      ['PEXPIRE', (other, name) => other.pExpire(name, 1), undefined],
      ['FLUSHALL', flushAll, undefined],
    ])('%s by another program drops the copy, and leaves entries that are not the tier’s', async (_, change, after) => {
      const fleet = new Fleet(redis());
      const cache = fleet.cache();
      const tier = await fleet.tier({ cache });
      for (const key of ['k', `${fleet.prefix}k`]) cache.set(key, 'mine');
      await tier.set('k', 'old');
      await fleet.warm(tier, 'k');
      await change(await fleet.client(), `${fleet.prefix}k`);
      await until(async () => (await text(tier.get('k'))) === after);
      await tier.close();
      expect([cache.getString('k'), cache.getString(`${fleet.prefix}k`)]).toEqual(['mine', 'mine']);
    });

    test('a copy of an entry with 100 ms left ends with the original', async () => {
      const fleet = new Fleet(redis());
      let time = 1_000_000;
      const tier = await fleet.tier({ cache: fleet.cache({ clock: () => time }) });
      // The local clock alone runs on, so Redis neither expires the key nor announces it.
      await tier.set('k', 'v', { ttl: 3_600_000 });
      await fleet.warm(tier, 'k');
      const before = await redis().reads();
      time += 3_500_000;
      await tier.get('k');
      expect(await redis().reads()).toBe(before);
      time += 100_000;
      await tier.get('k');
      expect(await redis().reads()).toBe(before + 1);

      const real = await fleet.tier();
      await real.set('short', 'v', { ttl: 100 });
      const end = Date.now() + 101;
      await real.get('short');
      // Blocked, this thread hears no invalidation: only the copy's own deadline can end it.
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, end + 1 - Date.now());
      expect(await real.get('short')).toBeUndefined();
    });

    test('a writer reads its own writes, with other reads in flight', async () => {
      const tier = await new Fleet(redis()).tier();
      for (let version = 0; version < 200; version++) {
        const [writing, early] = [tier.set('k', String(version)), tier.get('k')];
        await writing;
        expect(await text(tier.get('k'))).toBe(String(version));
        await early;
      }
    });
  });
}

export function describeLoading(redis) {
  describe('getOrLoad', () => {
    test('several processes of 100 callers run one loader', async () => {
      const fleet = new Fleet(redis());
      const members = await Promise.all(bySet([0, 1], [0, 1, 2, 3]).map(() => fleet.process()));
      const results = await Promise.all(members.map((member, index) => member.call('herd', 'k', 100, `from ${index}`)));
      expect(results.map(({ loads }) => loads).sort()).toEqual(bySet([0, 1], [0, 0, 0, 1]));
      expect(new Set(results.flatMap(({ values }) => values)).size).toBe(1);
      expect(await fleet.names()).toEqual(['k']);
    });

    test('stores with the lifetime given; errors and undefined are not stored, and leave no lease', async () => {
      const fleet = new Fleet(redis());
      const tier = await fleet.tier();
      const failure = new Error('no database');
      await expect(tier.getOrLoad('k', () => Promise.reject(failure), { tags: ['t'] })).rejects.toBe(failure);
      await expect(tier.getOrLoad('k', () => 42)).rejects.toThrow(TypeError);
      expect(await tier.getOrLoad('k', () => undefined, { tags: ['t'] })).toBeUndefined();
      expect(await fleet.names()).toEqual([]);
      expect(await text(tier.getOrLoad('k', (key) => `value of ${key}`, { ttl: 90_000 }))).toBe('value of k');
      expect(await text(tier.getOrLoad('k', () => 'second'))).toBe('value of k');
      expect(await (await fleet.client()).pTTL(`${fleet.prefix}k`)).toBeGreaterThan(60_000);
    });

    const changes = [
      ['set', (tier) => tier.set('k', 'written'), 'written'],
      ['delete', (tier) => tier.delete('k'), 'second'],
      ['invalidateTags', (tier) => tier.invalidateTags(['t']), 'second'],
    ];
    const foreignChanges = [
      ['SET', (other, name) => other.set(name, 'written'), 'written'],
      ['SET and DEL', (other, name) => other.set(name, 'written').then(() => other.del(name)), 'second'],
      ['FLUSHALL', flushAll, 'second'],
    ];

    test.each(changes)('%s here wins over the load, and later callers do not join it', async (_, change, after) => {
      const tier = await new Fleet(redis()).tier();
      const held = heldLoader();
      const first = text(tier.getOrLoad('k', held.loader, { tags: ['t'] }));
      await held.started;
      await change(tier);
      expect(await text(tier.getOrLoad('k', () => 'second'))).toBe(after);
      held.finish('outdated');
      expect([await first, await text(tier.get('k'))]).toEqual(['outdated', after]);
    });

    test.each([
      ...changes.map(([name, change, after]) => [name, async (fleet) => change(await fleet.tier()), after]),
      ...foreignChanges.map(([name, change, after]) => [
        name,
        async (fleet) => change(await fleet.client(), `${fleet.prefix}k`),
        after,
      ]),
    ])('%s elsewhere wins over the load', async (_, change, after) => {
      const fleet = new Fleet(redis());
      const tier = await fleet.tier();
      const held = heldLoader();
      const first = text(tier.getOrLoad('k', held.loader, { tags: ['t'] }));
      await held.started;
      await change(fleet);
      // The reply comes behind Redis's word of the change.
      await tier.get('k');
      expect(await text(tier.getOrLoad('k', () => 'second'))).toBe(after);
      held.finish('outdated');
      expect([await first, await text(tier.get('k'))]).toEqual(['outdated', after]);
    });

    test('a caller that aborts leaves the others; when the last does, the lease is given up', async () => {
      const fleet = new Fleet(redis());
      const [a, b] = [await fleet.tier(), await fleet.tier()];
      const [held, first, second] = [heldLoader(), new AbortController(), new AbortController()];
      const calls = [first, second].map(({ signal }) => a.getOrLoad('k', held.loader, { signal }));
      const loaderSignal = await held.started;
      first.abort(new Error('first left'));
      await expect(calls[0]).rejects.toThrow('first left');
      expect(loaderSignal.aborted).toBe(false);
      second.abort(new Error('second left'));
      await expect(calls[1]).rejects.toThrow('second left');
      expect(await text(b.getOrLoad('k', () => 'from b'))).toBe('from b');
      expect(loaderSignal.aborted).toBe(true);
      await expect(b.getOrLoad('k', held.loader, { signal: first.signal })).rejects.toThrow('first left');
    });

    test('a load that hangs elsewhere gets another beside it, whose result answers everyone', async () => {
      const fleet = new Fleet(redis(), { maxStaleness: 200 });
      const [a, b, hung] = [await fleet.tier(), await fleet.tier(), heldLoader()];
      const stuck = text(a.getOrLoad('k', hung.loader, { tags: ['t'] }));
      const [signal, startedAt] = [await hung.started, now()];
      await until(() => b.getOrLoad('k', () => 'from b', { tags: ['t'], timeout: 300 }));
      expect(now() - startedAt).toBeGreaterThan(950);
      expect([await stuck, hung.calls, signal.aborted]).toEqual(['from b', 1, true]);
      await a.invalidateTags(['t']);
      expect(await a.get('k')).toBeUndefined();
    });

    test('a slow load is stored, although the attempt beside it is given up', async () => {
      // Each attempt renews the lease several times, and so sets off the other's watch.
      const fleet = new Fleet(redis(), { maxStaleness: 100 });
      const [a, b, slow, second] = [await fleet.tier(), await fleet.tier(), heldLoader(), heldLoader()];
      const patient = text(a.getOrLoad('k', slow.loader, { tags: ['t'] }));
      await slow.started;
      await until(async () => {
        await b.getOrLoad('k', second.loader, { tags: ['t'], signal: AbortSignal.timeout(400) }).catch(() => {});
        return second.calls > 0;
      });
      await b.close();
      slow.finish('slow');
      expect([await patient, await text(a.get('k'))]).toEqual(['slow', 'slow']);
      await a.invalidateTags(['t']);
      expect(await a.get('k')).toBeUndefined();
    });

    test('timeout fails the load, fires its signal and frees the key for the fleet', async () => {
      const fleet = new Fleet(redis());
      const [a, b, hung] = [await fleet.tier(), await fleet.tier(), heldLoader()];
      const error = await a.getOrLoad('k', hung.loader, { timeout: 500 }).catch((error) => error);
      expect(error).toMatchObject({ code: 'ERR_LOAD_TIMEOUT', message: expect.stringContaining(' "k" ') });
      expect((await hung.started).reason).toBe(error);
      expect(await text(b.getOrLoad('k', () => 'from b'))).toBe('from b');
    });

    test('forceRefresh replaces a value that others read meanwhile, unless a write wins', async () => {
      const fleet = new Fleet(redis());
      const [tier, other] = [await fleet.tier(), await fleet.client()];
      const refresh = (loader) => text(tier.getOrLoad('k', loader, { forceRefresh: true }));
      await tier.set('k', 'old', { tags: ['t'] });
      const during = () => tier.getOrLoad('k', () => 'unused');
      expect(await refresh(async (_, { stale }) => `${stale} ${await during()}`)).toBe('old old');
      expect([await text(tier.get('k')), await fleet.names()]).toEqual(['old old', ['k']]);
      await expect(refresh(() => Promise.reject(new Error('no database')))).rejects.toThrow('no database');
      expect(await refresh((_, { stale }) => other.set(`${fleet.prefix}k`, 'written').then(() => stale))).toBe(
        'old old',
      );
      expect(await text(tier.get('k'))).toBe('written');
      expect([await refresh(() => undefined), await tier.get('k'), await fleet.names()]).toEqual([
        undefined,
        undefined,
        [],
      ]);
    });

    test.each(changes)('negativeTtl is remembered by the fleet, until %s', async (_, change, after) => {
      const fleet = new Fleet(redis());
      const [a, b] = [await fleet.tier(), await fleet.tier()];
      await a.getOrLoad('k', () => undefined, { negativeTtl: 60_000, tags: ['t'] });
      expect([await b.getOrLoad('k', () => 'unused'), await b.get('k')]).toEqual([undefined, undefined]);
      await change(a);
      expect(await text(b.getOrLoad('k', () => 'second'))).toBe(after);
      await a.getOrLoad('brief', () => undefined, { negativeTtl: 20 });
      await until(async () => (await fleet.names()).join() === 'k');
    });

    test('a loader that sets store to false answers its callers, and leaves neither its value nor the old one', async () => {
      const fleet = new Fleet(redis());
      const tier = await fleet.tier();
      const unstored =
        (value, store = false) =>
        (_, { options }) =>
          Object.assign(options, { store }) && value;
      const load = (loader, options) =>
        text(tier.getOrLoad('k', loader, { tags: ['t'], negativeTtl: 60_000, ...options }));
      expect(await Promise.all([load(unstored('private')), load(unstored('unused'))])).toEqual(['private', 'private']);
      expect([await load(unstored(undefined)), await fleet.names()]).toEqual([undefined, []]);
      await expect(load(unstored('v', 'no'))).rejects.toThrow(/store must be/);
      expect(await load(unstored('old', true))).toBe('old');
      await fleet.warm(tier, 'k');
      expect(await load(unstored('private'), { forceRefresh: true })).toBe('private');
      expect([await tier.get('k'), await fleet.names()]).toEqual([undefined, []]);
    });

    test('a buffer that loaders and writers share gives each key its own value', async () => {
      const tier = await new Fleet(redis()).tier();
      const scratch = Buffer.alloc(8);
      const fill = (key) => scratch.subarray(0, scratch.write(key));
      const [loaded, written] = [
        ['one', 'two', 'three', 'four'],
        ['five', 'six'],
      ];
      await Promise.all(written.map((key) => tier.set(key, fill(key))));
      expect(await Promise.all(loaded.map((key) => text(tier.getOrLoad(key, fill))))).toEqual(loaded);
      expect((await tier.getMany([...loaded, ...written])).map(String)).toEqual([...loaded, ...written]);
    });

    test('the loader’s options are used, but a tag that it adds must not have been invalidated', async () => {
      const fleet = new Fleet(redis());
      const [a, b, other] = [await fleet.tier(), await fleet.tier(), await fleet.client()];
      const load = (invalidated) => {
        const loader = async (_, { options }) => {
          expect(options).toEqual({ ttl: 5, tags: ['given'] });
          await b.invalidateTags([invalidated]);
          Object.assign(options, { ttl: 90_000, tags: ['added'] });
          return 'v';
        };
        return text(a.getOrLoad('k', loader, { ttl: 5, tags: ['given'] }));
      };
      expect([await load('added'), await fleet.names()]).toEqual(['v', []]);
      await load('unrelated');
      await b.invalidateTags(['given']);
      expect(await other.pTTL(`${fleet.prefix}k`)).toBeGreaterThan(60_000);
      await b.invalidateTags(['added']);
      expect(await fleet.names()).toEqual([]);
    });

    test('close gives up a lease, and its callers still get their value', async () => {
      const fleet = new Fleet(redis());
      const [a, b, held] = [await fleet.tier(), await fleet.tier(), heldLoader()];
      const first = text(a.getOrLoad('k', held.loader));
      await held.started;
      await a.close();
      expect(await text(b.getOrLoad('k', () => 'from b'))).toBe('from b');
      held.finish('from a');
      expect([await first, await text(b.get('k'))]).toEqual(['from a', 'from b']);
    });
  });
}

export function describeTags(redis) {
  describe('tags', () => {
    test('remove their entries in the whole fleet, and only those', async () => {
      const fleet = new Fleet(redis());
      const [a, b] = [await fleet.tier(), await fleet.tier()];
      await Promise.all(Array.from({ length: 700 }, (_, id) => a.set(`many ${id}`, 'v', { tags: ['red'] })));
      await a.set('both', 'v', { tags: ['red', 'blue'] });
      await a.getOrLoad('loaded', () => 'v', { tags: ['red'] });
      await a.set('red', 'v');
      for (const [key, tags] of Object.entries({ retagged: ['blue'], untagged: [] })) {
        await a.set(key, 'v', { tags: ['red'] });
        await a.set(key, 'v', { tags });
      }
      for (const tier of [a, b]) await fleet.warm(tier, 'both');
      await b.invalidateTags(['red', 'unknown']);
      expect(await b.get('both')).toBeUndefined();
      await until(async () => (await a.get('both')) === undefined);
      expect((await fleet.names()).filter((name) => !name.startsWith('__'))).toEqual(['red', 'retagged', 'untagged']);
      await b.invalidateTags(['blue']);
      expect(await fleet.names()).toEqual(['red', 'untagged']);
    });

    test('leave no record of entries that were overwritten, were deleted or expired', async () => {
      const fleet = new Fleet(redis());
      const [tier, other] = [await fleet.tier(), await fleet.client()];
      for (let round = 0; round < 50; round++) await tier.set('k', 'v', { tags: ['shared', `own ${round}`] });
      expect(await other.zCard(tagName(fleet, 'shared'))).toBe(1);
      for (let id = 0; id < 50; id++) await tier.set(`brief ${id}`, 'v', { ttl: 30, tags: ['shared', `brief ${id}`] });
      await tier.getOrLoad('loaded', () => 'v', { ttl: 30, tags: ['shared', 'loaded'] });
      await tier.delete('k');
      await until(async () => (await fleet.names()).length === 0);
    });

    test('stay bounded when their entries vanish behind the tier’s back', async () => {
      const fleet = new Fleet(redis());
      const [tier, other] = [await fleet.tier(), await fleet.client()];
      await tier.set('stays', 'v', { tags: ['t'] });
      const writeAndLose = async (lane) => {
        for (let id = 0; id < 150; id++) {
          await tier.set(`${lane} ${id}`, 'v', { tags: ['t'] });
          await other.del(`${fleet.prefix}${lane} ${id}`);
        }
      };
      await Promise.all(Array.from({ length: 10 }, (_, lane) => writeAndLose(lane)));
      expect(await other.zCard(tagName(fleet, 't'))).toBeLessThan(500);
      await tier.invalidateTags(['t']);
      expect(await fleet.names()).toEqual([]);
    });

    test('lose no entry when writes, loads and invalidations race', async () => {
      const fleet = new Fleet(redis());
      const tiers = [await fleet.tier(), await fleet.tier(), await fleet.tier()];
      for (let round = 0; round < 30; round++) {
        const keys = Array.from({ length: 8 }, (_, id) => `k${id}`);
        const afterTrips = async (trips, call) => {
          for (let trip = 0; trip < trips; trip++) await tiers[2].get('absent');
          return call();
        };
        await Promise.all([
          ...keys.map((key, id) => afterTrips(id % 4, () => tiers[0].set(key, 'v', { tags: ['t'] }))),
          ...keys.map((key) => tiers[1].getOrLoad(`${key}${round % 2 || ''}`, () => 'v', { tags: ['t'] })),
          afterTrips(round % 5, () => tiers[2].invalidateTags(['t'])),
        ]);
        await tiers[2].invalidateTags(['t']);
        expect(await fleet.names()).toEqual([]);
      }
    });
  });
}
