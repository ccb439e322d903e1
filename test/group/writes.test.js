// set and remove across a fleet.
import { once } from 'node:events';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { holdReply, keyOwnedBy, mirror, sourceValue, startFleet, startMember } from './fixtures/members.js';
import { deferred } from './fixtures/servers.js';

const readAll = (members, key) => Promise.all(members.map((member) => member.text(key)));

afterEach(() => vi.restoreAllMocks());

/** Each write, leaving the value "new" to be read after it. */
const WRITES = {
  set: (writer, _, key) => writer.group.set(key, 'new'),
  remove: (writer, members, key) => {
    for (const { load } of members) load.mockReturnValue('new');
    return writer.group.remove(key);
  },
};

describe.each(Object.keys(WRITES))('%s', (name) => {
  const write = WRITES[name];

  it.each(['the owner', 'another member'])('through %s leaves no old hot copy', async (through) => {
    const members = await startFleet(3);
    const [a, owner, c] = members;
    const key = keyOwnedBy(owner);
    await Promise.all([mirror(a, key), mirror(c, key)]);
    await write(through === 'the owner' ? owner : a, members, key);
    expect([a, c].map(({ group }) => group.stats().hot)).toMatchObject(Array(2).fill({ items: 0, bytes: 0 }));
    expect(await readAll(members, key)).toEqual(['new', 'new', 'new']);
    expect(owner.load).toHaveBeenCalledTimes(name === 'set' ? 1 : 2);
  });

  it('reports each peer that failed, and still reaches the rest', async () => {
    const members = await startFleet(5);
    const [a, owner, c, ...lost] = members;
    const key = keyOwnedBy(owner);
    await mirror(c, key);
    for (const member of lost) member.crash();
    const error = await write(a, members, key).catch((error) => error);
    expect(error).toMatchObject({ code: 'ERR_PEER_WRITE', message: expect.stringContaining(lost[0].url) });
    expect(error.failures).toMatchObject(lost.map(({ url }) => ({ peer: url, error: { code: 'ERR_PEER' } })));
    expect(await readAll([a, owner, c], key)).toEqual(['new', 'new', 'new']);
  });

  it('reports an owner that is down, and clears the copies of the others', async () => {
    const members = await startFleet(3);
    const [a, owner, c] = members;
    const key = keyOwnedBy(owner);
    await mirror(c, key);
    owner.crash();
    await a.text(key);
    await expect(write(a, members, key)).rejects.toMatchObject({ failures: [{ peer: owner.url }] });
    expect([a.group.stats().main.items, c.group.stats().hot.items]).toEqual([0, 0]);
  });

  it("wins over the owner's load in flight", async () => {
    const members = await startFleet(3);
    const [a, owner, c] = members;
    const [key, source] = [keyOwnedBy(owner), deferred()];
    vi.spyOn(Math, 'random').mockReturnValue(0);
    owner.load.mockReturnValueOnce(source.promise);
    const early = c.text(key);
    await once(owner.server, 'request');
    await write(a, members, key);
    expect(await readAll([a, owner], key)).toEqual(['new', 'new']);
    source.resolve('old');
    await early;
    expect(await readAll(members, key)).toEqual(['new', 'new', 'new']);
  });

  it.each(['release', 'spoil'])('wins over a fetch in flight (%s its reply)', async (ending) => {
    const members = await startFleet(3);
    const [a, owner, c] = members;
    const key = keyOwnedBy(owner);
    // Every fetch is chosen for a hot copy.
    vi.spyOn(Math, 'random').mockReturnValue(0);
    const [held, early] = [holdReply(owner), c.text(key)];
    const reply = await held;
    await write(a, members, key);
    expect(await c.text(key)).toBe('new');
    c.load.mockReturnValue('old');
    reply[ending]();
    await early;
    expect(await c.text(key)).toBe('new');
  });

  it('wins over the local load that follows a failed fetch', async () => {
    const members = await startFleet(3);
    const [a, owner, c] = members;
    const [key, source, started] = [keyOwnedBy(owner), deferred(), deferred()];
    c.load.mockImplementationOnce(() => started.resolve() ?? source.promise);
    const [held, early] = [holdReply(owner), c.text(key)];
    (await held).spoil();
    await started.promise;
    await write(a, members, key);
    source.resolve('old');
    expect([await early, await c.text(key)]).toEqual(['old', 'new']);
  });

  it('changes nothing if its signal has fired', async () => {
    const [a, owner] = await startFleet(2);
    const [key, options] = [keyOwnedBy(owner), { signal: AbortSignal.abort(new Error('enough')) }];
    await owner.text(key);
    for (const { group } of [a, owner]) {
      await expect(name === 'set' ? group.set(key, 'new', options) : group.remove(key, options)).rejects.toThrow(
        'enough',
      );
    }
    expect([await owner.text(key), owner.load.mock.calls.length]).toEqual([sourceValue(key), 1]);
  });
});

describe('set', () => {
  it("gives the owner its ttl, or else the group's", async () => {
    let now = 0;
    const [a, owner] = await startFleet(2, { ttl: 100, config: { clock: () => now } });
    const keys = [...'abc'].map((stem) => keyOwnedBy(owner, stem));
    await Promise.all([undefined, 200, 0].map((ttl, i) => a.group.set(keys[i], 'set', { ttl })));
    const kept = async (time) => {
      now = time;
      return Promise.all(keys.map(async (key) => (await owner.text(key)) === 'set'));
    };
    expect(await kept(99)).toEqual([true, true, true]);
    expect(await kept(100)).toEqual([false, true, true]);
    expect(await kept(200)).toEqual([false, false, true]);
  });

  it('sends the value as it was at the call', async () => {
    const [a, owner] = await startFleet(2);
    const [key, value] = [keyOwnedBy(owner), Buffer.from('first')];
    const written = a.group.set(key, value);
    value.fill('x');
    expect([await written, await a.text(key)]).toEqual([true, 'first']);
  });

  it('of a value too big for the owner is reported, and the old one stays', async () => {
    const [a, owner] = [await startMember(), await startMember({ config: { hardMaxCacheSize: 1 } })];
    a.pool.setPeers([owner.url]);
    await a.group.set('key', 'old');
    await expect(a.group.set('key', Buffer.alloc(2 ** 21))).rejects.toThrow(/413/);
    await expect(owner.group.set('key', Buffer.alloc(2 ** 21))).rejects.toMatchObject({ code: 'ERR_ENTRY_TOO_BIG' });
    expect(await a.text('key')).toBe('old');
  });

  it('from many members at once leaves all with one of the values', async () => {
    const members = await startFleet(3);
    vi.spyOn(Math, 'random').mockReturnValue(0);
    for (let round = 0; round < 20; round++) {
      const writes = members.map(({ group }, i) => group.set('key', `${round}:${i}`));
      await Promise.all([...writes, readAll(members, 'key'), writes[0].then(() => readAll(members, 'key'))]);
      const values = await readAll(members, 'key');
      expect([...new Set(values)]).toEqual([expect.stringMatching(`^${round}:`)]);
    }
  });
});
