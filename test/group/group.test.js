// A group in one process.
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Group, HttpPool } from 'bigcache/group';
import { loadSnapshot, saveSnapshot } from 'bigcache/snapshot';
import { afterEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { makeCache, sourceValue } from './fixtures/members.js';
import { AWKWARD_KEYS, deferred } from './fixtures/servers.js';

function makeGroup({ config, cache = makeCache(config), ...options } = {}) {
  const load = vi.fn(sourceValue);
  const group = new Group({ name: 'things', cache, load, ...options });
  return { group, cache, load, text: async (key, options) => (await group.get(key, options))?.toString() };
}

/** A transport with one other peer, which owns the keys that start with "far". */
function farPeer(answer) {
  const peer = { name: 'far', get: vi.fn(answer), set: async () => true, remove: async () => {} };
  const peers = { pickPeer: (key) => (key.startsWith('far') ? peer : undefined), otherPeers: () => [peer] };
  peers.register = (_, endpoint) => Object.assign(peers, { endpoint });
  return { peer, peers };
}
const found = (value) => async () => ({ status: 'found', value, ttl: Infinity });

afterEach(() => vi.restoreAllMocks());

describe('a group', () => {
  it('loads a key once, gives each caller its own bytes, and counts', async () => {
    const { group, load, text } = makeGroup();
    const [first, second] = await Promise.all([group.get('key'), group.get('key')]);
    first.fill(0);
    expect([String(second), await text('key')]).toEqual([sourceValue('key'), sourceValue('key')]);
    load.mockRejectedValueOnce(new RangeError('no')).mockReturnValueOnce(undefined);
    await expect(text('other')).rejects.toThrow(RangeError);
    expect(await text('other')).toBeUndefined();
    expect(group.stats()).toEqual({
      ...{ gets: 5, cacheHits: 1, loads: 4, loadsDeduped: 3, localLoads: 2, localLoadErrs: 1 },
      ...{ peerLoads: 0, peerErrors: 0, serverRequests: 0 },
      main: { bytes: expect.toSatisfy((bytes) => bytes > second.length), items: 1, gets: 5, hits: 1, evictions: 0 },
      hot: { bytes: 0, items: 0, gets: 0, hits: 0, evictions: 0 },
    });
  });

  it('shares a cache with other groups and plain keys without mixing them', async () => {
    const cache = makeCache();
    const names = ['a', 'ab', 'a/', '\ud800', '\ud801'];
    const groups = names.map((name) => makeGroup({ cache, name, load: (key) => JSON.stringify([name, key]) }));
    const keys = [...AWKWARD_KEYS, '/b', '\0b'];
    for (const key of keys) cache.set(key, 'plain');
    for (const [i, { text, group }] of [...groups.entries(), ...groups.entries()]) {
      for (const key of keys) expect(JSON.parse(await text(key))).toEqual([names[i], key]);
      expect(group.stats()).toMatchObject({ localLoads: keys.length, main: { items: keys.length } });
    }
    expect(keys.map((key) => cache.getString(key))).toEqual(keys.map(() => 'plain'));
  });

  it.each([{}, { statsEnabled: true }, { policy: 'tinylfu' }, { hasher: (key) => key.length }])(
    'finds keys of every length under names of every length, with config %#',
    async (config) => {
      const cache = makeCache(config);
      const keys = Array.from({ length: 60 }, (_, length) => [
        'k'.repeat(length),
        `${'é'.repeat(length)}\u0100`,
      ]).flat();
      for (const name of ['a', 'ab', 'abc', 'abcd', 'é', '日', 'n'.repeat(45), 'n'.repeat(46)]) {
        const { group, text } = makeGroup({ cache, name });
        for (const key of keys) await group.set(key, name + key);
        for (const key of keys) expect(await text(key)).toBe(name + key);
        expect(group.stats().cacheHits).toBe(keys.length);
      }
    },
  );

  it('is one of at least five that fit any cache', () => {
    const cache = makeCache({ hardMaxCacheSize: 1 });
    for (const name of 'abcdeabcde') makeGroup({ cache, name });
    expect(() => makeGroup({ cache, name: 'f' })).toThrow(/larger hardMaxCacheSize/);
  });

  it("copies what another transport's peer answers, which may be in a buffer that it reuses", async () => {
    const scratch = Buffer.alloc(16);
    const answer = async (_, key) => {
      await new Promise(setImmediate);
      return { status: 'found', value: scratch.subarray(0, scratch.write(key)), ttl: Infinity };
    };
    const { group } = makeGroup({ peers: farPeer(answer).peers });
    const keys = ['far one', 'far two', 'far three'];
    expect((await Promise.all(keys.map((key) => group.get(key)))).map(String)).toEqual(keys);
  });

  it('is not known outside its cache and its pool', async () => {
    const [one, two] = [makeGroup(), makeGroup()];
    await one.group.set('key', 'one');
    expect(await two.text('key')).toBe(sourceValue('key'));
    const peers = new HttpPool('http://127.0.0.1:1');
    makeGroup({ peers });
    expect(() => makeGroup({ peers })).toThrow(/has a group "things" already/);
  });

  it.each([
    [100, { ttl: 100, lifeWindow: 50 }],
    [50, { lifeWindow: 50 }],
    [1e12, { ttl: 0, lifeWindow: 50, lasting: true }],
  ])('keeps loaded and set values until %d with %j', async (end, { ttl, lifeWindow, lasting = false }) => {
    let now = 0;
    const { group, text, load } = makeGroup({ ttl, config: { lifeWindow, clock: () => now } });
    await Promise.all([text('loaded'), group.set('set', 'value')]);
    const loadsAt = async (time) => {
      now = time;
      await Promise.all([text('loaded'), text('set')]);
      return load.mock.calls.length - 1;
    };
    expect([await loadsAt(end - 1), await loadsAt(end)]).toEqual([0, lasting ? 0 : 2]);
  });

  it('follows evictions and a reset in its counts', async () => {
    const { group, cache } = makeGroup({ config: { hardMaxCacheSize: 1 }, load: () => Buffer.alloc(1000) });
    for (let i = 0; i < 3000; i++) await group.get(`key${i}`);
    expect(group.stats().main).toMatchObject({ items: cache.len(), evictions: 3000 - cache.len() });
    cache.reset();
    expect(group.stats().main).toMatchObject({ items: 0, bytes: 0 });
  });

  it("charges its entries the cache's cost", async () => {
    const { group, cache } = makeGroup({ config: { maxCost: 1000, cost: (value) => value.length }, load: () => 'abc' });
    await Promise.all([group.get('loaded'), group.set('set', 'abcde')]);
    expect(cache.remainingCost()).toBe(992);
  });

  it('gives a value that is too big to keep', async () => {
    const { group } = makeGroup({ config: { hardMaxCacheSize: 1 }, load: () => Buffer.alloc(2 ** 21) });
    expect((await group.get('key')).length).toBe(2 ** 21);
    expect(group.stats().main.items).toBe(0);
  });

  it.each(['set', 'remove'])('lets a %s win over a load in flight', async (write) => {
    const { group, load, text } = makeGroup();
    const [source, started] = [deferred(), deferred()];
    load.mockImplementationOnce(() => started.resolve() ?? source.promise).mockReturnValue('new');
    const early = text('key');
    await started.promise;
    await (write === 'set' ? group.set('key', 'new') : group.remove('key'));
    source.resolve('old');
    await early;
    expect(await text('key')).toBe('new');
  });
});

describe('bad input', () => {
  it.each([
    [{ name: undefined }, /name is required/],
    [{ name: '' }, /name must/],
    [{ name: 'a\0b' }, /name must/],
    [{ cache: new Map() }, /cache must be a BigCache/],
    [{ load: undefined }, /load is required.*: a function/],
    [{ peers: ['http://127.0.0.1:1'] }, /peers must be an HttpPool/],
    [{ ttl: -1 }, /ttl must/],
    [{ ttl: '1m' }, /ttl must/],
    [{ TTL: 1 }, /did you mean ttl/],
  ])('in option %# is refused', (options, message) => {
    const error = { code: 'ERR_CONFIG', message: expect.stringMatching(message) };
    expect(() => makeGroup(options)).toThrow(expect.objectContaining(error));
  });

  it.each(['near', 'far'])('in a call for a %s key rejects, and reaches no peer', async (key) => {
    const { peer, peers } = farPeer();
    const calls = [peer.get, vi.spyOn(peer, 'set'), vi.spyOn(peer, 'remove')];
    const { group, load } = makeGroup({ peers });
    for (const call of [group.get(1), group.set(1, 'v'), group.remove(), group.set(key, 1), group.set(key, {})]) {
      await expect(call).rejects.toThrow(TypeError);
    }
    for (const options of [5, null, { signal: 'stop' }]) {
      await expect(group.get(key, options)).rejects.toThrow(TypeError);
      await expect(group.set(key, 'v', options)).rejects.toThrow(TypeError);
      await expect(group.remove(key, options)).rejects.toThrow(TypeError);
    }
    await expect(group.set(key, 'v', { ttl: -1 })).rejects.toMatchObject({ code: 'ERR_INVALID_ARGUMENT' });
    const long = key.padEnd(65_536, 'x');
    for (const call of [group.get(long), group.set(long, 'v'), group.remove(long)]) {
      await expect(call).rejects.toMatchObject({ code: 'ERR_KEY_TOO_LONG' });
    }
    for (const call of [...calls, load]) expect(call).not.toHaveBeenCalled();
  });

  it('from the loader is an error of the load', async () => {
    const { group } = makeGroup({ load: () => ({ id: 1 }) });
    await expect(group.get('key')).rejects.toThrow(TypeError);
    expect(group.stats()).toMatchObject({ localLoads: 0, localLoadErrs: 1 });
  });

  it('such as a closed cache or a signal that has fired rejects even a hit', async () => {
    const { group, cache } = makeGroup();
    await group.get('key');
    await expect(group.get('key', { signal: AbortSignal.abort(new Error('enough')) })).rejects.toThrow('enough');
    cache.close();
    for (const call of [group.get('key'), group.set('key', 'v'), group.remove('key')]) {
      await expect(call).rejects.toMatchObject({ code: 'ERR_CLOSED' });
    }
  });
});

describe('with a transport of its own', () => {
  it('a group fetches through it, and answers it without another hop', async () => {
    const { peer, peers } = farPeer(found(Buffer.from('fetched')));
    const { text } = makeGroup({ peers });
    expect(await text('far')).toBe('fetched');
    const value = Buffer.from(sourceValue('farther'));
    expect(await peers.endpoint.get('farther')).toEqual({ status: 'found', value, ttl: Infinity });
    expect(peer.get).toHaveBeenCalledOnce();
  });

  it('failed fetches are all counted, and logged once', async () => {
    const logger = { log: vi.fn(), warn: vi.fn(), error: vi.fn() };
    const { peers } = farPeer(() => Promise.reject(new Error('no route')));
    const { text, group } = makeGroup({ peers, config: { logger } });
    expect([await text('far1'), await text('far2')]).toEqual([sourceValue('far1'), sourceValue('far2')]);
    expect(group.stats().peerErrors).toBe(2);
    expect(logger.warn).toHaveBeenCalledExactlyOnceWith(expect.stringMatching(/things.*no route/));
  });
});

describe('hot copies', () => {
  const value = Buffer.alloc(500);

  it('stay out of a snapshot, from which main entries come back', async () => {
    vi.spyOn(Math, 'random').mockReturnValue(0);
    const folder = await mkdtemp(join(tmpdir(), 'bigcache-group-'));
    onTestFinished(() => rm(folder, { recursive: true }));
    const [before, after] = [1, 2].map(() => makeGroup({ peers: farPeer(found(value)).peers }));
    await Promise.all([before.text('near'), before.text('far')]);
    expect(before.cache.len()).toBe(2);
    await saveSnapshot(before.cache, join(folder, 'snapshot'));
    await loadSnapshot(after.cache, join(folder, 'snapshot'));
    await Promise.all([after.text('near'), after.text('far')]);
    expect(after.group.stats()).toMatchObject({ main: { hits: 1 }, hot: { hits: 0 }, localLoads: 0, peerLoads: 1 });
  });

  it('are made of about one fetch in ten', async () => {
    let turn = 0;
    vi.spyOn(Math, 'random').mockImplementation(() => (turn++ % 100) / 100);
    const { group } = makeGroup({ peers: farPeer(found(value)).peers });
    for (let i = 0; i < 1000; i++) await group.get(`far${i}`);
    expect(group.stats().hot.items).toBe(100);
  });

  it.each([
    ['a cache with room', {}],
    ['a full cache', { hardMaxCacheSize: 1 }],
    ['a cache without a cap', { hardMaxCacheSize: 0 }],
  ])('keep to an eighth of the main entries in %s, and let a new key in', async (_, config) => {
    vi.spyOn(Math, 'random').mockReturnValue(0);
    const { peer, peers } = farPeer(found(value));
    const big = config.hardMaxCacheSize === 0;
    const { group } = makeGroup({ peers, config, load: () => Buffer.alloc(big ? 3000 : 500) });
    for (let i = 0; i < 4000; i++) await Promise.all([group.get(`near${i}`), group.get(`far${i}`)]);
    const { main, hot } = group.stats();
    expect(hot.bytes / main.bytes).toBeCloseTo(1 / 8, 1.7);
    expect(hot.evictions).toBe(4000 - hot.items);
    peer.get.mockClear();
    for (let i = 0; i < 100; i++) await group.get('far and new');
    expect(peer.get.mock.calls.length).toBeLessThan(5);
  });

  it('keep to 1/64 of the cap without main entries, and displace nothing else', async () => {
    vi.spyOn(Math, 'random').mockReturnValue(0);
    const { peer, peers } = farPeer(found(value));
    const { group, cache } = makeGroup({ peers });
    for (let i = 0; i < 1000; i++) cache.set(`plain${i}`, value);
    for (let i = 0; i < 1000; i++) await group.get(`far${i}`);
    const { hot } = group.stats();
    expect(hot.bytes / (2 ** 23 / 64)).toBeCloseTo(1, 1);
    peer.get.mockImplementation(found(Buffer.alloc(200_000)));
    await group.get('far and too big');
    expect([group.stats().hot.items, cache.len()]).toEqual([hot.items, hot.items + 1000]);
  });
});
