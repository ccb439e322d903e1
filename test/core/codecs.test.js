import { jsonCodec, v8Codec } from 'bigcache';
import { describe, expect, test, vi } from 'vitest';
import { failure, open, openObserved, recordingLogger } from '../support/caches.js';

describe.each(Object.entries({ jsonCodec, v8Codec }))('%s', (_, codec) => {
  test.each([[null], [0], [false], [''], ['é\ud800'], [[1, [2]]], [{ a: { b: 'c' } }]])('keeps %j', async (value) => {
    const typed = open().withCodec(codec);
    expect(typed.set('key', value)).toBe(true);
    expect(typed.get('key')).toEqual(value);
    expect([...typed]).toEqual([['key', value]]);
    expect(await typed.getOrLoad('key', () => 'a hit does not load')).toEqual(value);
    expect(await typed.getOrLoad('other', () => value)).toEqual(value);
    expect(typed.get('other')).toEqual(value);
  });

  test('has the reads and writes of the cache', () => {
    const { cache, time } = openObserved();
    const typed = cache.withCodec(codec);
    expect([typed.get('key'), typed.getWithInfo('key'), typed.has('key')]).toEqual([undefined, undefined, false]);
    expect([typed.setIfAbsent('key', { n: 1 }), typed.setIfAbsent('key', { n: 2 })]).toEqual([true, false]);
    expect(typed.compareAndSet('key', { n: 2 }, { n: 3 })).toBe(false);
    expect(typed.compareAndSet('key', typed.get('key'), { n: 3 }, { ttl: 10 })).toBe(true);
    expect(typed.getWithInfo('key')).toEqual({ value: { n: 3 }, expired: false, expiresAt: time.now + 10 });
    expect([typed.expire('key', 20), typed.ttl('key')]).toEqual([true, 20]);
    expect([[...typed.keys()], [...typed.entries()]]).toEqual([['key'], [['key', { n: 3 }]]]);
    expect([typed.delete('key'), cache.has('key')]).toEqual([true, false]);
    typed.set('key', 1, { tags: ['tag'] });
    cache.invalidateTags(['tag']);
    expect(typed.has('key')).toBe(false);
  });

  test('gives each caller of a load an object of its own, and stores no undefined', async () => {
    const typed = open().withCodec(codec);
    const loader = vi.fn(async () => ({ n: 1 }));
    const [first, second] = await Promise.all([typed.getOrLoad('key', loader), typed.getOrLoad('key', loader)]);
    first.n = 2;
    expect([second, loader.mock.calls.length]).toEqual([{ n: 1 }, 1]);
    expect([await typed.getOrLoad('none', () => undefined), typed.has('none')]).toEqual([undefined, false]);
  });

  test('refuses what it cannot encode, and the old entry stays', async () => {
    const typed = open().withCodec(codec);
    typed.set('key', 'old');
    expect(() => typed.set('key', () => {})).toThrow(failure('ERR_CODEC'));
    expect(() => typed.set('key', Symbol())).toThrow(failure('ERR_CODEC'));
    await expect(typed.getOrLoad('other', () => Symbol())).rejects.toThrow(failure('ERR_CODEC'));
    expect([...typed]).toEqual([['key', 'old']]);
  });

  test('refuses bytes that it did not write', () => {
    const cache = open();
    cache.set('key', '{broken');
    expect(() => cache.withCodec(codec).get('key')).toThrow(failure('ERR_CODEC'));
  });

  test.each([0, 1])('ends with its cache; keepDecoded: %d', async (keepDecoded) => {
    const cache = open();
    const typed = cache.withCodec(codec, { keepDecoded });
    cache.close();
    for (const call of [() => typed.get('key'), () => typed.getMany([]), () => typed.keys(), () => [...typed]]) {
      expect(call).toThrow(failure('ERR_CLOSED'));
    }
    await expect(typed.getOrLoad('key', () => 1, { forceRefresh: true })).rejects.toThrow(failure('ERR_CLOSED'));
    await expect(typed.getOrLoadMany([], () => new Map())).rejects.toThrow(failure('ERR_CLOSED'));
  });
});

test('jsonCodec stores plain JSON, and refuses what has none', () => {
  const cache = open();
  const typed = cache.withCodec(jsonCodec);
  const cycle = {};
  cycle.self = cycle;
  typed.set('key', { a: 1 });
  for (const value of [undefined, 1n, cycle]) expect(() => typed.set('key', value)).toThrow(failure('ERR_CODEC'));
  expect(cache.getString('key')).toBe('{"a":1}');
});

test('v8Codec keeps rich values, which share no memory with the cache or with each other', () => {
  const typed = open().withCodec(v8Codec);
  const value = { map: new Map([[1n, new Date(5)]]), bytes: Uint8Array.of(1, 2), floats: Float64Array.of(0.5) };
  typed.set('key', value);
  const [first, second] = [typed.get('key'), typed.get('key')];
  expect(first.bytes.buffer).not.toBeInstanceOf(SharedArrayBuffer);
  first.bytes.fill(0);
  expect([second, typed.get('key')]).toEqual([value, value]);
});

test('a codec of your own may keep the bytes it decodes, and its failure is the cause', () => {
  const cause = new Error('codec broke');
  const typed = open().withCodec({
    encode(value) {
      if (value === 'bad') throw cause;
      return value;
    },
    decode: (bytes) => bytes,
  });
  typed.set('a', 'first');
  typed.set('b', Buffer.from('other'));
  expect([typed.get('a'), typed.get('b')].map(String)).toEqual(['first', 'other']);
  expect(() => typed.set('a', 'bad')).toThrow(expect.objectContaining({ code: 'ERR_CODEC', cause }));
});

describe('a scratch buffer or object that the next call overwrites', () => {
  const NAMES = ['ann', 'bob', 'eve'];
  const scratch = Buffer.alloc(8);
  const reusing = { encode: (text) => scratch.subarray(0, scratch.write(text)), decode: String };

  test.each([
    ['setMany', (view) => view.setMany(NAMES.map((name) => [name, name]))],
    ['getOrLoad', (view) => Promise.all(NAMES.map((name) => view.getOrLoad(name, async () => name)))],
    ['getOrLoadMany', (view) => view.getOrLoadMany(NAMES, (keys) => new Map(keys.map((key) => [key, key])))],
    ['compareAndSet', (view) => NAMES.map((name) => view.set(name, 'old') && view.compareAndSet(name, 'old', name))],
    ['set', (view) => NAMES.map((name) => view.set(name, name))],
  ])('from a codec gives no key the value of another: %s', async (_, write) => {
    // The cost function stands for any code of the user's that runs before the value is stored.
    const view = open({ maxCost: 100, cost: () => reusing.encode('???').length }).withCodec(reusing);
    await write(view);
    expect(view.getMany(NAMES)).toEqual(NAMES);
  });

  test('from an iterator or a loader is encoded at once', async () => {
    const view = open().withCodec(jsonCodec);
    const row = {};
    const rowOf = (name) => Object.assign(row, { name });
    view.setMany(
      (function* () {
        for (const name of NAMES) yield [name, rowOf(name)];
      })(),
    );
    const loaded = await Promise.all(NAMES.map((name) => view.getOrLoad(`loaded ${name}`, () => rowOf(name))));
    expect([view.getMany(NAMES), loaded]).toEqual(Array(2).fill(NAMES.map((name) => ({ name }))));
  });
});

describe('compareAndSet', () => {
  test('compares values, whatever their bytes', () => {
    const cache = open();
    const [json, v8] = [jsonCodec, v8Codec].map((codec) => cache.withCodec(codec));
    cache.set('json', '{ "b": 2, "a": 1 }');
    expect([json.compareAndSet('json', { a: 1, b: '2' }, 0), json.compareAndSet('json', { a: 1, b: 2 }, 0)]).toEqual([
      false,
      true,
    ]);
    v8.set('cart', { items: ['kettle'] });
    expect(v8.compareAndSet('cart', v8.get('cart'), 'paid', { ttl: 60_000 })).toBe(true);
    expect([v8.get('cart'), v8.ttl('cart') <= 60_000]).toEqual(['paid', true]);
  });

  test('accepts what was set, although it decodes to something else', () => {
    const view = open().withCodec(jsonCodec);
    view.set('key', { at: new Date(0) });
    expect(view.compareAndSet('key', { at: new Date(0) }, 1)).toBe(true);
  });

  test('fails on a miss and on bytes that cannot be decoded', () => {
    const cache = open();
    cache.set('broken', '{');
    const view = cache.withCodec(jsonCodec);
    expect([view.compareAndSet('none', 1, 2), view.compareAndSet('broken', 1, 2)]).toEqual([false, false]);
    expect([...cache.keys(), cache.getString('broken')]).toEqual(['broken', '{']);
  });

  test.each([
    ['another value', '[2]', false],
    ['an equal value', '[  1]', true],
  ])('notices a write of %s while it compares', (_, written, succeeds) => {
    const cache = open();
    cache.set('key', '[ 1]');
    const decode = vi.fn(jsonCodec.decode).mockImplementationOnce((bytes) => {
      cache.set('key', written);
      return jsonCodec.decode(bytes);
    });
    expect(cache.withCodec({ ...jsonCodec, decode }).compareAndSet('key', [1], 'new')).toBe(succeeds);
    expect(cache.getString('key')).toBe(succeeds ? '"new"' : written);
  });
});

describe('a stored value that cannot be decoded', () => {
  const loads = {
    getOrLoad: (view, load, options) => view.getOrLoad('key', load, options),
    getOrLoadMany: async (view, load, options) =>
      (await view.getOrLoadMany(['key'], async () => new Map([['key', await load()]]), options))[0],
  };

  describe.each(Object.entries(loads))('in %s', (_, getOrLoad) => {
    test.each([0, 1])('is a miss, and one load replaces it; keepDecoded: %d', async (keepDecoded) => {
      const { lines, logger } = recordingLogger();
      const cache = open({ logger });
      cache.set('key', '{old');
      const load = vi.fn(async () => 'new');
      const calls = [1, 2, 3].map(() => getOrLoad(cache.withCodec(jsonCodec, { keepDecoded }), load));
      expect(await Promise.all(calls)).toEqual(['new', 'new', 'new']);
      expect([load.mock.calls.length, lines]).toEqual([1, [expect.stringContaining('cannot decode')]]);
      expect(cache.stats()).toMatchObject({ hits: 0, misses: 3 });
      expect(cache.getString('key')).toBe('"new"');
    });

    test.each(['staleWhileRevalidate', 'staleIfError'])('does not stand in under %s', async (period) => {
      const { cache, time } = openObserved({ logger: recordingLogger().logger });
      const view = cache.withCodec(jsonCodec, { [period]: 100 });
      cache.set('key', '{old', { ttl: 1, [period]: 100 });
      time.now++;
      await expect(getOrLoad(view, () => Promise.reject(new Error('source is down')))).rejects.toThrow(
        'source is down',
      );
      const load = vi.fn(async () => 'new');
      expect([await getOrLoad(view, load), load.mock.calls.length]).toEqual(['new', 1]);
    });

    test("is an error if it is the loader's own, and is not loaded again and again", async () => {
      const view = open().withCodec({ encode: String, decode: jsonCodec.decode });
      const load = vi.fn(() => 'no JSON');
      await expect(getOrLoad(view, load)).rejects.toThrow(failure('ERR_CODEC'));
      expect(load).toHaveBeenCalledOnce();
    });
  });
});

test("a batch loader's keys count as strings, its promises are awaited, and a bad value fails its key alone", async () => {
  const view = open().withCodec(jsonCodec, { prefix: 'p:' });
  const results = [1, Promise.resolve(2), new Error('no such row'), 4n, Promise.reject(new Error('timed out'))];
  const loading = view.getOrLoadMany(['0', '1', '2', '3', '4'], () => new Map(results.entries()));
  const joined = ['0', '1', '2', '3', '4'].map((key) => view.getOrLoad(key, () => 'not joined').catch(String));
  await expect(loading).rejects.toThrow();
  expect(await Promise.all(joined)).toEqual([
    1,
    2,
    'Error: no such row',
    expect.stringMatching(/encode/),
    'Error: timed out',
  ]);
  expect([...view].sort()).toEqual([
    ['0', 1],
    ['1', 2],
  ]);
});

test('a loader can hand its value over without storing it', async () => {
  const view = open().withCodec(jsonCodec, { keepDecoded: 1, tags: ['tag'] });
  view.set('key', 'old');
  const load = (_, context) => {
    context.options.store = false;
    return { n: 1 };
  };
  expect([await view.getOrLoad('key', load, { forceRefresh: true }), view.get('key')]).toEqual([{ n: 1 }, undefined]);
});
