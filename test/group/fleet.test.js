// Reads in a fleet whose members talk over real sockets.
import { once } from 'node:events';
import { describe, expect, it } from 'vitest';
import { keyOwnedBy, mirror, sourceValue, startFleet, startMember } from './fixtures/members.js';
import { AWKWARD_KEYS, deferred } from './fixtures/servers.js';

const loadsOf = (members) => members.map(({ load }) => load.mock.calls.length);

describe('a key', () => {
  it('is loaded once, by its owner, however many members and callers ask', async () => {
    const members = await startFleet(3);
    const keys = Array.from({ length: 100 }, (_, i) => `key${i}`);
    const askers = [...members, ...members];
    const values = await Promise.all(askers.map((member) => Promise.all(keys.map((key) => member.text(key)))));
    expect(values).toEqual(askers.map(() => keys.map(sourceValue)));
    for (const { load, pool, group } of members) {
      const owned = keys.filter((key) => pool.pickPeer(key) === undefined);
      expect(load.mock.calls.map(([key]) => key).sort()).toEqual(owned.sort());
      expect(group.stats()).toMatchObject({
        gets: 200 + 2 * owned.length,
        loadsDeduped: 100,
        localLoads: owned.length,
        peerLoads: 100 - owned.length,
        peerErrors: 0,
        serverRequests: 2 * owned.length,
        main: { items: owned.length },
      });
    }
  });

  it('reaches its owner unchanged', async () => {
    const [asker, owner] = await startFleet(2);
    asker.pool.setPeers([owner.url]);
    const keys = [...AWKWARD_KEYS, '%'.repeat(30_000)];
    for (const key of keys) expect(await asker.text(key)).toBe(sourceValue(key));
    expect(owner.load.mock.calls.map(([key]) => key)).toEqual(keys);
    expect(asker.load).not.toHaveBeenCalled();
  });

  it('gets an answer in one hop when two members each take the other for its owner', async () => {
    const [a, b] = await startFleet(2);
    a.pool.setPeers([b.url]);
    b.pool.setPeers([a.url]);
    // Both fetches are under way before either request arrives, so a request that joined one would never end.
    expect(await Promise.all([a.text('key'), b.text('key')])).toEqual([sourceValue('key'), sourceValue('key')]);
    for (const { requests, group } of [a, b]) {
      expect(requests).toEqual(['GET /_groupcache/things/key']);
      expect(group.stats().peerErrors).toBe(0);
    }
  });

  it('gets an answer when a member is listed under a second name, and so asks itself', async () => {
    const member = await startMember();
    member.pool.setPeers([member.url.replace('127.0.0.1', '[::ffff:127.0.0.1]')]);
    expect(await member.text('key')).toBe(sourceValue('key'));
    expect(member.load).toHaveBeenCalledOnce();
  });
});

describe('when the owner', () => {
  it('finds nothing, there is one load in all, and that is not cached', async () => {
    const [asker, owner] = await startFleet(2);
    const key = keyOwnedBy(owner);
    owner.load.mockReturnValueOnce(undefined);
    expect(await asker.text(key)).toBeUndefined();
    expect(loadsOf([asker, owner])).toEqual([0, 1]);
    expect(await asker.text(key)).toBe(sourceValue(key));
  });

  it('fails to load, there is one load in all, and its error reaches the asker', async () => {
    const [asker, owner] = await startFleet(2);
    const key = keyOwnedBy(owner);
    owner.load.mockRejectedValueOnce(new Error('the source is down'));
    await expect(asker.text(key)).rejects.toMatchObject({
      code: 'ERR_PEER_LOAD',
      message: expect.stringMatching(`${owner.url}.*the source is down`),
    });
    expect(loadsOf([asker, owner])).toEqual([0, 1]);
    expect([asker.group.stats().peerErrors, owner.group.stats().localLoadErrs]).toEqual([0, 1]);
    expect(await asker.text(key)).toBe(sourceValue(key));
  });

  it.each([
    ['is down', (owner) => owner.crash()],
    ['hangs', (owner) => Object.assign(owner, { listener: () => {} })],
    ['sends nonsense', (owner) => Object.assign(owner, { listener: (_, response) => response.end('nonsense') })],
    ['has closed its cache', (owner) => owner.cache.close()],
  ])('%s, the asker loads once and keeps the value', async (_, spoil) => {
    const [asker, owner] = await startFleet(2, { pool: { timeout: 200 } });
    const key = keyOwnedBy(owner);
    spoil(owner);
    const values = [...(await Promise.all([asker.text(key), asker.text(key)])), await asker.text(key)];
    expect(values).toEqual(Array(3).fill(sourceValue(key)));
    expect(loadsOf([asker, owner])).toEqual([1, 0]);
    expect(asker.group.stats()).toMatchObject({ loadsDeduped: 1, peerErrors: 1, localLoads: 1, main: { items: 1 } });
  });

  it('is down, other keys do not try it again', async () => {
    const [asker, owner] = await startFleet(2);
    owner.crash();
    for (const stem of 'abc') await asker.text(keyOwnedBy(owner, stem));
    expect([owner.connections, ...loadsOf([asker])]).toEqual([1, 3]);
  });
});

describe('a signal', () => {
  it("ends one caller's wait, while the others get the value", async () => {
    const [asker, owner] = await startFleet(2);
    const [key, source, controller] = [keyOwnedBy(owner), deferred(), new AbortController()];
    owner.load.mockReturnValue(source.promise);
    const [first, second] = [asker.text(key, { signal: controller.signal }), asker.text(key)];
    await once(owner.server, 'request');
    controller.abort(new Error('enough'));
    await expect(first).rejects.toThrow('enough');
    source.resolve('late');
    expect(await second).toBe('late');
  });

  it("reaches the owner's loader when nobody waits any more, and starts no local load", async () => {
    const [asker, owner] = await startFleet(2);
    const [started, controller] = [deferred(), new AbortController()];
    owner.load.mockImplementation((_, { signal }) => new Promise(() => started.resolve(signal)));
    const value = asker.text(keyOwnedBy(owner), { signal: controller.signal });
    const aborted = once(await started.promise, 'abort');
    controller.abort(new Error('enough'));
    await expect(value).rejects.toThrow('enough');
    await aborted;
    expect(asker.group.stats()).toMatchObject({ peerErrors: 0, localLoads: 0 });
  });
});

describe('a hot copy', () => {
  it('spares the owner', async () => {
    const [asker, owner] = await startFleet(2);
    const key = keyOwnedBy(owner);
    await mirror(asker, key);
    const requests = owner.requests.length;
    expect(await asker.text(key)).toBe(sourceValue(key));
    expect(owner.requests.length).toBe(requests);
    expect(asker.group.stats()).toMatchObject({ main: { items: 0 }, hot: { items: 1, hits: 2 } });
  });

  it('ends with the original, though the clocks disagree', async () => {
    let now = 0;
    const owner = await startMember({ ttl: 1000, config: { clock: () => now } });
    const asker = await startMember({ ttl: 1000, config: { clock: () => now + 5e9 } });
    asker.pool.setPeers([owner.url]);
    await owner.text('key');
    owner.load.mockReturnValue('fresh');
    now = 900;
    await mirror(asker, 'key');
    now = 999;
    const requests = owner.requests.length;
    expect([await asker.text('key'), owner.requests.length]).toEqual([sourceValue('key'), requests]);
    now = 1000;
    expect(await asker.text('key')).toBe('fresh');
  });

  it.each([
    ['ttl', { ttl: 100 }],
    ['lifeWindow', { config: { lifeWindow: 100 } }],
  ])('of a value that never expires lasts for the %s of its holder', async (_, { ttl, config }) => {
    let now = 0;
    const [owner, asker] = [await startMember(), await startMember({ ttl, config: { ...config, clock: () => now } })];
    asker.pool.setPeers([owner.url]);
    await mirror(asker, 'key');
    const requests = owner.requests.length;
    now = 100;
    await asker.text('key');
    expect(owner.requests.length).toBe(requests + 1);
  });
});
