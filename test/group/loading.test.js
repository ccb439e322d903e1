// The loading options of a group, and loads that hang, as seen from the owner of a key and from another member.
import { AsyncLocalStorage } from 'node:async_hooks';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { BigCache } from 'bigcache';
import { Group } from 'bigcache/group';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { keyOwnedBy, makeCache, mirror, startFleet } from './fixtures/members.js';
import { deferred, POLL } from './fixtures/servers.js';

const never = () => new Promise(() => {});

/** Two members on one clock. `reader` is the one that the test reads through. */
async function setUp(through, group) {
  const clock = { now: 1000 };
  const logger = { warn: vi.fn(), error: vi.fn() };
  const config = { clock: () => clock.now, cleanWindow: 0, logger };
  const [owner, asker] = await startFleet(2, { config, group, ttl: 100, source: () => 'old' });
  const key = keyOwnedBy(owner);
  const reader = { owner, asker }[through];
  return { clock, logger, owner, asker, reader, key, read: (options) => reader.text(key, options) };
}

/** Reads, and gives up once `load` has been called. A second caller, who is returned, goes on waiting. */
async function giveUpOn(load, read) {
  const controller = new AbortController();
  const first = read({ signal: controller.signal });
  const patient = read();
  await expect.poll(() => load.mock.calls.length, POLL).toBe(1);
  controller.abort();
  await expect(first).rejects.toThrow();
  return { patient };
}

describe.each(['owner', 'asker'])('through the %s', (through) => {
  it('a value whose loader sets store to false is kept by no member, and the old one goes', async () => {
    const { owner, asker, read } = await setUp(through);
    // Every fetch is chosen for a hot copy.
    const random = vi.spyOn(Math, 'random').mockReturnValue(0);
    onTestFinished(() => random.mockRestore());
    expect(await read()).toBe('old');
    let loads = 0;
    owner.load.mockImplementation((_, { options }) => {
      options.store = false;
      return `private ${++loads}`;
    });
    const answers = [await read({ forceRefresh: true }), await read(), await read()];
    expect(answers).toEqual(['private 1', 'private 2', 'private 3']);
    expect([...owner.cache.keys(), ...asker.cache.keys()]).toEqual([]);
  });

  it('a buffer that the loader reuses gives each key its own value', async () => {
    const { owner, asker, reader } = await setUp(through);
    const scratch = Buffer.alloc(16);
    const fill = (key) => scratch.subarray(0, scratch.write(key));
    for (const { load } of [owner, asker]) load.mockImplementation(fill);
    const keys = Array.from({ length: 20 }, (_, i) => `key ${i}`);
    const readAll = (prefix) => Promise.all(keys.map(async (key) => reader.text(prefix + key)));
    await Promise.all(keys.map((key) => reader.group.set(`set ${key}`, fill(key))));
    expect([await readAll(''), await readAll(''), await readAll('set ')]).toEqual([keys, keys, keys]);
  });

  it('a hung load gets another beside it once a caller has given up', async () => {
    const { clock, owner, read } = await setUp(through);
    owner.load.mockImplementationOnce(never);
    const { patient } = await giveUpOn(owner.load, read);
    clock.now += 1000;
    expect([await read(), await patient]).toEqual(['old', 'old']);
    expect(owner.load).toHaveBeenCalledTimes(2);
  });

  it('a slow load that nobody gives up on runs once', async () => {
    const { clock, owner, read } = await setUp(through);
    const slow = deferred();
    owner.load.mockReturnValueOnce(slow.promise);
    const first = read();
    await expect.poll(() => owner.load.mock.calls.length, POLL).toBe(1);
    clock.now += 60_000;
    const second = read();
    slow.resolve('slow');
    expect([await first, await second, owner.load.mock.calls.length]).toEqual(['slow', 'slow', 1]);
  });

  it("the group's timeout fails a load and frees the key", async () => {
    const { owner, read } = await setUp(through, { timeout: 20 });
    owner.load.mockImplementationOnce(never);
    const code = through === 'owner' ? 'ERR_LOAD_TIMEOUT' : 'ERR_PEER_LOAD';
    await expect(read()).rejects.toMatchObject({ code, message: expect.stringContaining('timeout of 20 ms') });
    expect(owner.load.mock.calls[0][1].signal.aborted).toBe(true);
    expect(await read()).toBe('old');
  });

  it("a call's timeout names its key, and is not held against the owner", async () => {
    const { owner, reader, key, read } = await setUp(through);
    owner.load.mockImplementation(never);
    const message = expect.stringContaining(`the load of "${key}" took`);
    await expect(read({ timeout: 20 })).rejects.toMatchObject({ code: 'ERR_LOAD_TIMEOUT', message });
    expect(reader.group.stats().peerErrors).toBe(0);
  });

  it('staleWhileRevalidate gives the old value during one refresh', async () => {
    const { clock, owner, read } = await setUp(through, { staleWhileRevalidate: 50 });
    await read();
    clock.now += 100;
    const refresh = deferred();
    owner.load.mockReturnValueOnce(refresh.promise);
    for (let i = 0; i < 50; i++) expect(await read()).toBe('old');
    expect(owner.load.mock.calls.map(([, { stale }]) => stale?.toString())).toEqual([undefined, 'old']);
    refresh.resolve('new');
    await new Promise(setImmediate);
    expect(await read()).toBe('new');
  });

  it('staleIfError hides a failure for its period, also of a value that was set', async () => {
    const { clock, owner, reader, key, read } = await setUp(through, { staleIfError: 50 });
    await reader.group.set(key, 'written');
    owner.load.mockRejectedValue(new Error('down'));
    clock.now += 149;
    expect(await read()).toBe('written');
    clock.now += 1;
    await expect(read()).rejects.toThrow('down');
  });

  it('negativeTtl remembers "no such thing" until it ends or the key is removed', async () => {
    const { clock, owner, reader, key, read } = await setUp(through, { negativeTtl: 10 });
    owner.load.mockReturnValue(undefined);
    const loads = async () => (await read()) ?? owner.load.mock.calls.length;
    expect([await loads(), await loads()]).toEqual([1, 1]);
    clock.now += 10;
    expect([await loads(), await loads()]).toEqual([2, 2]);
    await reader.group.remove(key);
    expect([await loads(), owner.group.stats().main.items]).toEqual([3, 0]);
  });

  it("forceRefresh replaces the owner's value and the caller's copy, with one load", async () => {
    const { owner, asker, key, read } = await setUp(through);
    await mirror(asker, key);
    owner.load.mockReturnValue('new');
    expect(await Promise.all([read({ forceRefresh: true }), read({ forceRefresh: true })])).toEqual(['new', 'new']);
    expect([await read(), await owner.text(key), owner.load.mock.calls.length]).toEqual(['new', 'new', 2]);
  });

  it('the lifetime that the loader chooses holds for the value and its copies', async () => {
    const { clock, owner, asker, key, read } = await setUp(through);
    owner.load.mockImplementationOnce((_, { options }) => {
      options.ttl /= 10;
      return 'brief';
    });
    await mirror(asker, key);
    clock.now += 9;
    expect(await read()).toBe('brief');
    clock.now += 1;
    expect(await read()).toBe('old');
  });

  it('a load is traced once, under its own key', async () => {
    const { key, read } = await setUp(through);
    const onStart = vi.fn();
    subscribe('tracing:bigcache:load:start', onStart);
    onTestFinished(() => unsubscribe('tracing:bigcache:load:start', onStart));
    await read();
    expect(onStart.mock.calls.map(([event]) => event.key)).toEqual([key]);
  });
});

it('a stale value never becomes a hot copy, however soon its refresh ends', async () => {
  const { clock, owner, asker, key, read } = await setUp('asker', { staleWhileRevalidate: 50 });
  await owner.text(key);
  clock.now += 100;
  owner.load.mockReturnValue('new');
  const answer = await asker.pool.pickPeer(key).get('things', key, {});
  expect([String(answer.value), answer.ttl, await read()]).toEqual(['old', 0, 'new']);
});

it('a hung load in place of an owner that is down gets another beside it too', async () => {
  const { clock, owner, asker, read } = await setUp('asker');
  owner.crash();
  asker.load.mockImplementationOnce(never);
  const { patient } = await giveUpOn(asker.load, read);
  clock.now += 1000;
  expect([await read(), await patient]).toEqual(['old', 'old']);
});

it('options that a call does not take are warned of once, and ignored', async () => {
  const { clock, logger, owner, key, read } = await setUp('owner');
  const others = { ttl: 1, cost: 1, tags: ['t'], staleWhileRevalidate: 1, staleIfError: 1, negativeTtl: 1 };
  await read(others);
  clock.now += 50;
  await read({ ...others, timeout: 1000, forceRefresh: false });
  expect(owner.load).toHaveBeenCalledOnce();
  await owner.group.set(key, 'new', { ttl: 5, expires: 5 });
  const names = [...Object.keys(others), 'expires'];
  expect(logger.warn.mock.calls.flat()).toEqual(names.map((name) => expect.stringContaining(name)));
  await expect(read({ timeout: '1s' })).rejects.toThrow(/timeout must be a number/);
});

describe('the loader runs in the async context of the get that needs it', () => {
  const tenant = new AsyncLocalStorage();
  const load = () => `${tenant.getStore()}`;

  it('after a failed fetch on a connection that another call opened', async () => {
    const { owner, asker } = await setUp('asker');
    owner.listener = (_, response) => response.writeHead(503).end();
    asker.load.mockImplementation(load);
    for (const name of ['a', 'b']) expect(await tenant.run(name, () => asker.text(keyOwnedBy(owner, name)))).toBe(name);
  });

  it('after the load that it joined was cut off', async () => {
    const cache = makeCache();
    const other = BigCache.attach(cache.handle);
    const cutOff = tenant.run('a', () => new Group({ name: 'g', cache: other, load: never }).get('key'));
    const group = tenant.run('start-up', () => new Group({ name: 'g', cache, load }));
    const waiting = tenant.run('b', () => group.get('key'));
    tenant.run('a', () => other.close());
    await expect(cutOff).rejects.toMatchObject({ code: 'ERR_CLOSED' });
    expect(String(await waiting)).toBe('b');
  });
});
