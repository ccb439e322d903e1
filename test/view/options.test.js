import { jsonCodec, RemoveReason } from 'bigcache';
import { describe, expect, test, vi } from 'vitest';
import { failure, open, openObserved, recordingLogger } from '../support/caches.js';

describe.each([0, 1])('with keepDecoded: %d', (keepDecoded) => {
  test('a prefix goes before the key of every member', () => {
    const { cache } = openObserved();
    const view = cache.withCodec(jsonCodec, { prefix: 'p:', keepDecoded });
    cache.set('a', '"bare"');
    expect([view.get('a'), view.has('a'), view.delete('a')]).toEqual([undefined, false, false]);
    view.set('a', 1);
    view.setMany([['b', 2]]);
    expect([view.setIfAbsent('c', 3), view.compareAndSet('c', 3, 4)]).toEqual([true, true]);
    expect(cache.getMany(['p:a', 'p:b', 'p:c']).map(String)).toEqual(['1', '2', '4']);
    expect([view.get('a'), view.peek('a'), view.getWithInfo('a').value]).toEqual([1, 1, 1]);
    expect(view.getMany(new Set(['b', 'none', 'c']))).toEqual([2, undefined, 4]);
    expect([view.expire('a', 5), view.ttl('a'), cache.ttl('a')]).toEqual([true, 5, Infinity]);
    expect([view.getAndDelete('a'), view.delete('b'), view.deleteMany(['c', 'a'])]).toEqual([1, true, 1]);
    expect([...cache.keys()]).toEqual(['a']);
  });

  test('iteration and reset cover the prefix, and the figures the whole cache', () => {
    const cache = open();
    const view = cache.withCodec(jsonCodec, { prefix: 'p:', keepDecoded });
    cache.set('other', 'no JSON');
    view.set('', 1);
    expect([[...view.keys()], [...view.values()], [...view]]).toEqual([[''], [1], [['', 1]]]);
    expect([view.len(), view.size, view.stats().keysAdded]).toEqual([2, 2, 2]);
    view.reset();
    expect([...cache.keys()]).toEqual(['other']);
  });

  test('loaders see keys without the prefix', async () => {
    const { cache, time } = openObserved();
    const view = cache.withCodec(jsonCodec, { prefix: 'p:', keepDecoded, ttl: 10, staleIfError: 100 });
    expect(await view.getOrLoad('a', (key) => `loaded ${key}`)).toBe('loaded a');
    time.now += 10;
    const loader = vi.fn((keys, { stale }) => new Map(keys.map((key) => [key, [key, stale.get(key) ?? null]])));
    expect(await view.getOrLoadMany(['a', 'b'], loader)).toEqual([
      ['a', 'loaded a'],
      ['b', null],
    ]);
    expect([...cache.keys()].sort()).toEqual(['p:a', 'p:b']);
  });

  test('a key that is no string is refused, and not joined to the prefix', async () => {
    const view = open().withCodec(jsonCodec, { prefix: 'p:', keepDecoded });
    view.set('7', 'seven');
    for (let i = 0; i < 3; i++) view.get('7');
    for (const call of [() => view.get(7), () => view.set(7, 1), () => view.getMany([7]), () => view.has()]) {
      expect(call).toThrow(TypeError);
    }
    await expect(view.getOrLoad(7, () => 1)).rejects.toThrow(TypeError);
    await expect(view.getOrLoadMany([7], () => new Map())).rejects.toThrow(TypeError);
  });

  test("defaults apply to each write and load, and a call's own win", async () => {
    const { cache } = openObserved({ maxCost: 1000 });
    const view = cache.withCodec(jsonCodec, { keepDecoded, ttl: 50, cost: 10 });
    view.set('set', 1);
    view.setMany([['many', 1]], { ttl: undefined });
    view.setIfAbsent('absent', 1, {});
    cache.set('swapped', '0');
    view.compareAndSet('swapped', 0, 1);
    await view.getOrLoad('loaded', () => 1);
    await view.getOrLoadMany(['batch'], () => new Map([['batch', 1]]), { timeout: 0 });
    expect([...cache.keys()].map((key) => cache.ttl(key))).toEqual([50, 50, 50, 50, 50, 50]);
    view.set('own', 1, { ttl: 0 });
    view.set('inherited', 1, Object.create({ ttl: 7, cost: 0 }));
    expect([cache.ttl('own'), cache.ttl('inherited'), cache.remainingCost()]).toEqual([Infinity, 7, 930]);
  });

  test.each(['tenant', 'own'])("a call's and a loader's tags are added to the view's: %s", async (tag) => {
    const tags = ['tenant'];
    const view = open().withCodec(jsonCodec, { keepDecoded, tags });
    tags[0] = 'changed afterwards';
    view.set('set', 1, { tags: ['own'] });
    await view.getOrLoad('call', () => 1, { tags: ['own'] });
    await view.getOrLoad('loader', (_, context) => {
      context.options = { tags: ['own'] };
      return 1;
    });
    expect([...view]).toHaveLength(3);
    view.invalidateTags([tag]);
    expect([...view]).toEqual([]);
  });

  test('the defaults of loads apply to loads, and draw no warning from a write', async () => {
    const { lines, logger } = recordingLogger();
    const view = open({ logger }).withCodec(jsonCodec, { keepDecoded, negativeTtl: 60_000, timeout: 1, ttl: 60_000 });
    view.set('a', 1, { cost: 1 });
    const loader = vi.fn();
    for (let i = 0; i < 2; i++) await view.getOrLoad('none', loader);
    await expect(view.getOrLoad('slow', () => new Promise(() => {}))).rejects.toThrow(failure('ERR_LOAD_TIMEOUT'));
    expect([loader.mock.calls.length, lines]).toEqual([1, []]);
    view.set('a', 1, { tll: 5 });
    expect(lines).toEqual([expect.stringContaining('did you mean ttl?')]);
  });

  test('a bad call fails on a hit too', async () => {
    const view = open().withCodec(jsonCodec, { keepDecoded, ttl: 60_000, tags: ['tag'] });
    for (let i = 0; i < 3; i++) await view.getOrLoad('a', () => 1);
    await expect(view.getOrLoad('a')).rejects.toThrow(TypeError);
    await expect(view.getOrLoad('a', () => 2, { ttl: -1 })).rejects.toThrow(failure('ERR_INVALID_ARGUMENT'));
    await expect(view.getOrLoad('a', () => 2, { signal: AbortSignal.abort('gone') })).rejects.toBe('gone');
    for (const options of [null, 5, { tags: 'tag' }, { ttl: null }]) {
      expect(() => view.set('a', 2, options)).toThrow(TypeError);
    }
    expect(view.get('a')).toBe(1);
    expect(await view.getOrLoad('a', () => 2, { forceRefresh: true })).toBe(2);
    expect(await view.getOrLoadMany(['a'], () => new Map([['a', 3]]), { forceRefresh: true })).toEqual([3]);
  });
});

test.each([
  [{ keepDecode: 1 }, 'did you mean keepDecoded?'],
  [{ signal: new AbortController().signal }, 'signal'],
  [{ forceRefresh: true }, 'forceRefresh'],
  ...[-1, Number.NaN, Infinity, '16', true, null].map((keepDecoded) => [{ keepDecoded }, 'keepDecoded must be']),
  [{ prefix: 7 }, 'prefix must be'],
  [{ prefix: 'é'.repeat(40_000) }, 'prefix must be'],
  [{ ttl: -1 }, 'ttl must be'],
  [{ cost: '1' }, 'cost must be'],
  [{ timeout: Number.NaN }, 'timeout must be'],
  ...['tag', [1], ['x'.repeat(1025)]].map((tags) => [{ tags }, 'tags must be']),
])('withCodec refuses bad options, case %#', (options, words) => {
  expect(() => open().withCodec(jsonCodec, options)).toThrow(failure('ERR_CONFIG', words));
});

test('reset with a prefix also ends stale values, negative entries and loads, and reports Cleared', async () => {
  const { cache, time, removals } = openObserved();
  const view = cache.withCodec(jsonCodec, { prefix: 'p:', ttl: 10, staleWhileRevalidate: 100, negativeTtl: 100 });
  view.set('stale', 'old');
  time.now += 10;
  view.set('live', 1);
  await view.getOrLoad('none', () => undefined);
  const loading = view.getOrLoad('loading', async () => 'from before the reset');
  view.reset();
  await loading;
  expect(removals).toContainEqual(['p:live', '1', RemoveReason.Cleared]);
  const values = await Promise.all(['stale', 'none', 'loading'].map((key) => view.getOrLoad(key, () => 'new')));
  expect(values).toEqual(['new', 'new', 'new']);
});
