// What a loader may hand over, on the cache itself and through a view.
import { jsonCodec } from 'bigcache';
import { describe, expect, test, vi } from 'vitest';
import { raise } from '../support/flags.js';
import { startThread } from '../support/threads.js';
import { DOWN, failing, never, setUp, text, turn } from './support.js';

const textCodec = { encode: (value) => Buffer.from(value.trim()), decode: String };
const mapOf = (object) => new Map(Object.entries(object));
const unstored = (value) => (_, context) => Object.assign(context.options, { store: false }) && value;

describe('a scratch buffer', () => {
  const scratch = Buffer.alloc(16);
  const write = (value) => scratch.subarray(0, scratch.write(value));

  test("may be the result of many keys' loaders in one turn", async () => {
    const { cache } = setUp();
    const keys = ['one', 'two', 'three'];
    const values = await Promise.all(keys.map((key) => text(cache.getOrLoad(key, write))));
    expect([values, keys.map((key) => cache.getString(key))]).toEqual([keys, keys]);
  });

  test('may be in the Maps of two batches in one turn', async () => {
    const { cache } = setUp();
    const load = (key) => cache.getOrLoadMany([key], () => mapOf({ [key]: write(key) }));
    expect((await Promise.all(['one', 'two'].map(load))).join()).toBe('one,two');
  });

  test('may be overwritten by the cost function and by callbacks', async () => {
    const { cache } = setUp({ maxCost: 10, cost: () => scratch.fill('?') && 1 });
    expect([await text(cache.getOrLoad('key', async () => write('value'))), cache.getString('key')]).toEqual([
      'value',
      'value',
    ]);
  });
});

describe.each([
  ['the cache', (cache) => cache],
  ['a view', (cache) => cache.withCodec(textCodec)],
])('on %s', (_, viewOf) => {
  test("the keys of a batch loader's Map count as their text, and its promises are awaited", async () => {
    const { cache } = setUp();
    const loader = () =>
      new Map()
        .set(1, 'one')
        .set(
          2n,
          turn().then(() => 'two'),
        )
        .set(3, Promise.resolve())
        .set(9, failing());
    const values = await viewOf(cache).getOrLoadMany(['1', '2', '3'], loader);
    expect([values.map((value) => value?.toString()), cache.len()]).toEqual([['one', 'two', undefined], 2]);
  });

  test.each([
    ['an Error', () => DOWN, DOWN.message],
    ['a rejection', failing, DOWN.message],
    ['a promise of an Error', async () => DOWN, DOWN.message],
    ['a value that cannot be stored', () => 7, /result|encode/],
  ])('%s fails its key alone, and is not remembered', async (_, make, words) => {
    const view = viewOf(setUp().cache);
    const loader = async () => mapOf({ bad: make(), now: 'N', later: turn().then(() => 'L') });
    const batch = view.getOrLoadMany(['bad', 'now', 'later'], loader, { negativeTtl: 1000 });
    const joiner = text(view.getOrLoad('now', never));
    await expect(batch).rejects.toThrow(words);
    expect([await joiner, `${view.get('later')}`, await text(view.getOrLoad('bad', () => 'B'))]).toEqual([
      'N',
      'L',
      'B',
    ]);
  });

  test('a key that fails takes its stale value, and the logger is told', async () => {
    const { cache, time, lines } = setUp();
    cache.set('bad', 'old', { ttl: 10, staleIfError: 100 });
    time.now += 10;
    const values = await viewOf(cache).getOrLoadMany(['bad', 'good'], () => mapOf({ bad: DOWN, good: 'new' }));
    expect([values.join(), lines]).toEqual(['old,new', [expect.stringMatching(/"bad" failed.*is down/)]]);
  });

  test('a promise that hangs holds up no other key, and the timeout ends it', async () => {
    const view = viewOf(setUp().cache);
    const batch = view.getOrLoadMany(['hung', 'good'], () => mapOf({ hung: never(), good: 'G' }), { timeout: 20 });
    expect(await text(view.getOrLoad('good', never))).toBe('G');
    await expect(batch).rejects.toMatchObject({ code: 'ERR_LOAD_TIMEOUT' });
  });

  test('with store: false all callers get the value, and the old one goes', async () => {
    const { cache } = setUp();
    cache.set('key', 'old');
    const ask = (loader) => text(viewOf(cache).getOrLoad('key', loader, { forceRefresh: true }));
    expect([await Promise.all([ask(unstored('new')), ask(never)]), cache.len()]).toEqual([['new', 'new'], 0]);
  });

  test('with store: false a batch stores nothing, not even "no such thing"', async () => {
    const view = viewOf(setUp().cache);
    const ask = async (loader) => (await view.getOrLoadMany(['a', 'b'], loader, { negativeTtl: 1000 })).join();
    expect([await ask(unstored(mapOf({ a: 'A' }))), await ask(() => mapOf({ b: 'B' }))]).toEqual(['A,', ',B']);
  });
});

test('with store: false a write during the load stays', async () => {
  const { cache } = setUp();
  await cache.getOrLoad('key', (key, context) => cache.set(key, 'written') && unstored('loaded')(key, context));
  expect(cache.getString('key')).toBe('written');
});

test('with store: false a waiter in another thread gets the value', async () => {
  const { cache } = setUp();
  const thread = await startThread(cache);
  await thread.run(({ BigCache, handle, flags, until }) => {
    BigCache.attach(handle, { clock: () => 0 }).getOrLoad('key', (_, { options }) => {
      options.store = false;
      return until(flags, 0).then(() => 'value');
    });
  });
  const waiting = text(cache.getOrLoad('key', () => 'second load'));
  raise(thread.flags, 0);
  expect([await waiting, cache.len()]).toEqual(['value', 0]);
});

test('a store that is no boolean fails the load', async () => {
  const loader = (_, { options }) => Object.assign(options, { store: 'no' }) && 'value';
  await expect(setUp().cache.getOrLoad('key', loader)).rejects.toThrow('store must be a boolean');
});

describe('a value that cannot be decoded', () => {
  test.each([
    ['live', {}],
    ['stale', { ttl: 10, staleWhileRevalidate: 100 }],
  ])('is replaced by one load that all callers share, when it is %s', async (_, options) => {
    const { cache, time, lines } = setUp();
    cache.set('key', 'no JSON', options);
    time.now += 10;
    const view = cache.withCodec(jsonCodec);
    const loader = vi.fn(() => turn().then(() => 7));
    const values = await Promise.all([view.getOrLoad('key', loader), view.getOrLoad('key', loader)]);
    expect([values, loader.mock.calls.length, view.get('key'), lines.length]).toEqual([[7, 7], 1, 7, 1]);
  });

  test('does not stand in for an error', async () => {
    const { cache, time } = setUp();
    cache.set('key', 'no JSON', { ttl: 10, staleIfError: 100 });
    time.now += 10;
    const loader = vi.fn(failing);
    await expect(cache.withCodec(jsonCodec).getOrLoad('key', loader)).rejects.toBe(DOWN);
    expect(loader).toHaveBeenCalledTimes(1);
  });
});
