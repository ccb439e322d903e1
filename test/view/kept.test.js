import assert from 'node:assert/strict';
import { BigCache, jsonCodec, v8Codec } from 'bigcache';
import { describe, expect, test } from 'vitest';
import { seeded } from '../../build/scripts/soak/random.js';
import { failure, MiB, open, openObserved, range } from '../support/caches.js';
import { storeOf } from '../support/insides.js';
import { inProcess } from '../support/process.js';
import { heavyTest } from '../support/sets.js';

/** A JSON codec that counts its decodes. */
function countingCodec() {
  const codec = {
    decodes: 0,
    encode: jsonCodec.encode,
    decode(bytes) {
      codec.decodes++;
      return jsonCodec.decode(bytes);
    },
  };
  return codec;
}

/** Reads a key until its value is kept, and returns that. */
function heat(view, key) {
  const values = range(5).map(() => view.get(key));
  assert.ok(values[4] !== undefined && values[4] === values[3], `${key} is not kept`);
  return values[4];
}

test('the four reads give a hot value again without decoding it, and count as hits', async () => {
  const codec = countingCodec();
  const cache = open({ statsEnabled: true });
  const view = cache.withCodec(codec, { keepDecoded: 1 });
  view.set('a', { n: 1 });
  const kept = heat(view, 'a');
  const { decodes } = codec;
  const unused = () => expect.unreachable();
  const reads = [view.get('a'), view.getMany(['a'])[0], await view.getOrLoad('a', unused)];
  reads.push((await view.getOrLoadMany(['a', 'b'], () => new Map()))[0]);
  expect(reads.map((value) => value === kept)).toEqual([true, true, true, true]);
  expect(codec.decodes).toBe(decodes);
  expect(cache.stats()).toMatchObject({ hits: 9, misses: 1 });
  expect(cache.keyMetadata('a').requestCount).toBe(9);
});

test('the policy learns of hits on kept values', () => {
  const cache = open({ policy: 'tinylfu', maxCost: 200, shards: 1 });
  const view = cache.withCodec(jsonCodec, { keepDecoded: 1 });
  const hot = range(20).map((n) => `hot:${n}`);
  for (const key of hot) view.set(key, {});
  for (let n = 0; n < 30_000; n++) {
    // Each of these is read too, so a hot key stays only for as long as the policy hears that it is read more.
    cache.set(`other:${n}`, '0');
    cache.get(`other:${n}`);
    if (n % 10 === 0) view.getMany(hot);
  }
  expect(hot.filter((key) => !cache.has(key))).toEqual([]);
});

describe('a kept value is never stale', () => {
  const changes = {
    'a write in place': [({ cache }) => cache.set('a', '[2]'), [2]],
    'a longer write': [({ cache }) => cache.set('a', '[1,2,3,4,5]', { cost: 2 }), [1, 2, 3, 4, 5]],
    'a batch': [({ cache }) => cache.setMany([['a', '[2]']]), [2]],
    'a swap': [({ cache }) => cache.compareAndSet('a', '[1]', '[2]'), [2]],
    'a delete': [({ cache }) => cache.delete('a')],
    'a batch of deletes': [({ cache }) => cache.deleteMany(['a'])],
    getAndDelete: [({ cache }) => cache.getAndDelete('a')],
    'a reset': [({ cache }) => cache.reset()],
    'an invalidation': [({ cache }) => cache.invalidateTags(['tag'])],
    'its deadline': [({ time }) => (time.now += 100)],
    'an earlier deadline': [({ cache, time }) => cache.expire('a', 1) && time.now++],
    'an eviction': [({ cache }) => range(3000).map((n) => cache.set(`other:${n}`, Buffer.alloc(1000)))],
    'a lower budget': [({ cache }) => cache.updateMaxCost(0.5)],
    'an expiry that another read saw before the clock went back': [
      ({ cache, time }) => {
        time.now += 100;
        cache.get('a');
        time.now -= 100;
      },
    ],
  };

  test.each(Object.keys(changes))('after %s', (name) => {
    const [change, expected] = changes[name];
    const { cache, time } = openObserved({ hardMaxCacheSize: 1 });
    const view = cache.withCodec(jsonCodec, { keepDecoded: 1, ttl: 100, tags: ['tag'] });
    view.set('a', [1]);
    heat(view, 'a');
    change({ cache, time });
    expect(view.get('a')).toEqual(expected);
  });

  test('when the same bytes are written again with tags or a shorter life', () => {
    const { cache, time } = openObserved();
    const view = cache.withCodec(jsonCodec, { keepDecoded: 1 });
    for (const key of ['tagged', 'short']) view.set(key, {});
    const kept = [heat(view, 'tagged'), heat(view, 'short')];
    view.set('tagged', {}, { tags: ['tag'] });
    view.set('short', {}, { ttl: 1 });
    expect(view.getMany(['tagged', 'short']).map((value, index) => value === kept[index])).toEqual([true, true]);
    cache.invalidateTags(['tag']);
    time.now++;
    expect(view.getMany(['tagged', 'short'])).toEqual([undefined, undefined]);
  });

  test('when a codec or a clock writes in the middle of the read', () => {
    let interrupt;
    const runInterrupt = () => {
      const run = interrupt;
      interrupt = undefined;
      run?.();
    };
    const codec = { encode: jsonCodec.encode, decode: (bytes) => [jsonCodec.decode(bytes), runInterrupt()][0] };
    const view = open().withCodec(codec, { keepDecoded: 1 });
    view.set('a', [1]);
    view.get('a');
    interrupt = () => view.set('a', [2]) && heat(view, 'a');
    expect([view.get('a'), view.get('a')]).toEqual([[1], [2]]);

    const clock = () => [1000, runInterrupt()][0];
    const timed = open({ clock, lifeWindow: 10, cleanWindow: 0 }).withCodec(jsonCodec, { keepDecoded: 1 });
    for (const key of ['a', 'b']) timed.set(key, [key]);
    heat(timed, 'a');
    interrupt = () => timed.delete('a') && timed.get('a') === undefined && heat(timed, 'b');
    expect(timed.get('a')).toBeUndefined();
  });

  test('by the clock of the attachment that reads it, or after that is closed', () => {
    const { cache, time } = openObserved();
    const later = BigCache.attach(cache.handle, { clock: () => time.now + 100 });
    const [view, laterView] = [cache, later].map((each) => each.withCodec(jsonCodec, { keepDecoded: 1 }));
    view.set('short', {}, { ttl: 100 });
    view.set('long', {});
    heat(view, 'short');
    expect([laterView.get('short'), laterView.get('long') && heat(laterView, 'long')]).toEqual([undefined, {}]);
    later.close();
    expect(() => laterView.get('long')).toThrow(failure('ERR_CLOSED'));
    expect(view.get('long')).toEqual({});
  });

  test('when its new bytes cannot be decoded', () => {
    const cache = open();
    const view = cache.withCodec(jsonCodec, { keepDecoded: 1 });
    view.set('a', {});
    heat(view, 'a');
    cache.set('a', '{]');
    for (let i = 0; i < 2; i++) expect(() => view.get('a')).toThrow(failure('ERR_CODEC'));
  });
});

test('changes to other keys and other tags cost no decode', () => {
  const codec = countingCodec();
  const cache = open({ hardMaxCacheSize: 1 });
  const view = cache.withCodec(codec, { keepDecoded: 1 });
  view.set('a', { text: 'é€' }, { tags: ['tag'] });
  const kept = heat(view, 'a');
  // Many times as many keys as a cache of this size has versions.
  for (let n = 0; n < 20_000; n++) {
    cache.set(`other:${n}`, 'x');
    cache.delete(`other:${n}`);
    if (n % 1000 === 0) cache.invalidateTags([`tag:${n}`]);
    if (n % 100 === 0) view.set('a', { text: 'é€' }, { tags: ['tag'] });
    assert.equal(view.get('a'), kept);
  }
  expect(codec.decodes).toBe(2);
});

test('a read of a key without tags does not wait for one who is invalidating', () => {
  const cache = open();
  const view = cache.withCodec(jsonCodec, { keepDecoded: 1 });
  view.set('a', [1]);
  storeOf(cache).invalidations.currentVersion = () => expect.unreachable();
  heat(view, 'a');
  cache.getAndDelete('a');
  expect(view.get('a')).toBeUndefined();
});

describe('freezing', () => {
  test.each(Object.entries({ jsonCodec, v8Codec }))('covers all that a view gives: %s', async (_, codec) => {
    const view = open().withCodec(codec, { keepDecoded: 1 });
    const given = { list: [{ deep: {} }] };
    const values = [await view.getOrLoad('a', () => given), view.get('a'), heat(view, 'a'), view.peek('a')];
    values.push(view.getWithInfo('a').value, ...view.values(), ...view.getMany(['a']));
    values.push(...(await view.getOrLoadMany(['b'], () => new Map([['b', given]]))));
    await view.getOrLoad('a', (_, { stale }) => values.push(stale) && given, { forceRefresh: true });
    view.set('a', given);
    values.push(view.getAndDelete('a'));
    for (const value of values) {
      expect([value, value.list, value.list[0], value.list[0].deep].every(Object.isFrozen)).toBe(true);
    }
    expect([given, given.list].some(Object.isFrozen)).toBe(false);
  });

  test('leaves Maps, Sets and Dates equal to plain ones, and they refuse changes', () => {
    const make = () => {
      const value = {
        map: new Map([[{ key: 1 }, { value: 2 }]]),
        set: new Set([[3]]),
        date: new Date(5),
        bytes: Uint8Array.of(1),
        error: new Error('failed', { cause: { why: 1 } }),
      };
      return Object.assign(value, { self: value });
    };
    const view = open().withCodec(v8Codec, { keepDecoded: 1 });
    view.set('a', make());
    const kept = heat(view, 'a');
    const { map, set, date, error } = kept;
    const setters = Object.getOwnPropertyNames(Date.prototype).filter((name) => name.startsWith('set'));
    for (const name of setters) expect(() => date[name](1)).toThrow(TypeError);
    for (const name of ['set', 'delete', 'clear']) expect(() => map[name](1, 1)).toThrow(TypeError);
    for (const name of ['add', 'delete', 'clear']) expect(() => set[name](1)).toThrow(TypeError);
    expect([map, ...map.keys(), ...map.values(), ...set, error.cause].every(Object.isFrozen)).toBe(true);
    assert.deepStrictEqual(kept, make());
    assert.deepStrictEqual(structuredClone(kept).map.set(1, 1).size, 2);
    expect(view.compareAndSet('a', kept, { ...kept, self: null })).toBe(true);
  });

  test('reaches into instances, symbols and what a codec froze only on top, and runs no getter', () => {
    const symbol = Symbol();
    class User {
      [symbol] = {};
      roles = Object.freeze([{}]);
    }
    const decode = () => Object.defineProperty(new User(), 'lazy', { get: () => expect.unreachable() });
    const view = open().withCodec({ encode: () => '', decode }, { keepDecoded: 1 });
    view.set('a', null);
    const user = view.get('a');
    expect([user, user[symbol], user.roles[0], User.prototype].map(Object.isFrozen)).toEqual([true, true, true, false]);
  });

  test('copes with cycles, with an object that is held many times, and with a sparse array', () => {
    let shared = { sparse: Object.assign([], { 4000000000: {}, note: {} }) };
    const bottom = shared;
    for (let n = 0; n < 30; n++) shared = { left: shared, right: shared };
    bottom.top = shared;
    const view = open().withCodec(v8Codec, { keepDecoded: 1 });
    view.set('a', shared);
    let value = view.get('a');
    for (; value.right !== undefined; value = value.right) expect(Object.isFrozen(value)).toBe(true);
    expect([value, value.sparse[4e9], value.sparse.note].map(Object.isFrozen)).toEqual([true, true, true]);
  });

  test('copes with any depth', () => {
    const cache = open();
    cache.set('a', `${'['.repeat(100_000)}${']'.repeat(100_000)}`);
    for (const codec of [jsonCodec, countingCodec()]) {
      let value = cache.withCodec(codec, { keepDecoded: 1 }).get('a');
      while (value.length > 0) [value] = value;
      expect(Object.isFrozen(value)).toBe(true);
    }
  });
});

describe('what is kept', () => {
  const TEXT = 'x'.repeat(1000);

  /** A view with room for about 900 values, on a cache that has `count` of them. */
  function filled(count) {
    const codec = countingCodec();
    const view = open().withCodec(codec, { keepDecoded: 1 });
    for (let n = 0; n < count; n++) view.set(`key:${n}`, [TEXT]);
    /** Reads these keys, and returns how many were decoded. */
    const read = (from, to) => {
      const before = codec.decodes;
      for (let n = from; n < to; n++) view.get(`key:${n}`);
      return codec.decodes - before;
    };
    return { view, read };
  }

  test('outlasts a scan, and gives way to keys that have become hot', () => {
    const { read } = filled(30_000);
    for (let round = 0; round < 20; round++) read(0, 800);
    read(800, 30_000);
    expect(read(0, 800)).toBe(0);
    for (let round = 0; round < 40; round++) read(1000, 1800);
    expect(read(1000, 1800)).toBe(0);
    expect(read(0, 800)).toBeGreaterThan(650);
  });

  test('is shared by the views of a cache and a codec, under the largest budget', () => {
    const cache = open();
    const small = cache.withCodec(jsonCodec, { keepDecoded: 0.001 });
    small.set('user:1', [TEXT.repeat(2)]);
    expect(new Set(range(5).map(() => small.get('user:1'))).size).toBe(5);
    const kept = heat(cache.withCodec(jsonCodec, { keepDecoded: 1, prefix: 'user:' }), '1');
    expect(small.get('user:1')).toBe(kept);
    expect(cache.withCodec(jsonCodec, { keepDecoded: 0.001, prefix: 'us' }).get('er:1')).toBe(kept);
    expect(cache.withCodec(countingCodec(), { keepDecoded: 1 }).get('user:1')).not.toBe(kept);
    expect(Object.isFrozen(cache.withCodec(jsonCodec).get('user:1'))).toBe(false);
    expect(open().withCodec(jsonCodec, { keepDecoded: 1 }).get('user:1')).toBeUndefined();
  });

  test('gives each key its own value while keys come and go', () => {
    const cache = open();
    const views = ['', 'k', 'key:'].map((prefix) => [
      prefix,
      cache.withCodec(jsonCodec, { keepDecoded: 0.02, prefix }),
    ]);
    const model = new Map();
    const random = seeded(1);
    for (let step = 0; step < 50_000; step++) {
      const key = `key:${random(1 + random(400))}`;
      const [prefix, view] = views[random(3)];
      const rest = key.slice(prefix.length);
      const dice = random(20);
      if (dice < 2) view.set(rest, model.set(key, [step, 'x'.repeat(random(200))]).get(key));
      if (dice === 2) assert.equal(view.delete(rest), model.delete(key));
      assert.deepEqual(view.get(rest), model.get(key));
    }
  });

  test('does not hold on to the memory of other values', () => {
    const view = open().withCodec({ encode: (bytes) => bytes, decode: (bytes) => bytes }, { keepDecoded: 1 });
    view.set('a', Buffer.from('abc'));
    expect(heat(view, 'a').buffer.byteLength).toBe(3);
  });

  heavyTest('takes little heap for keys read once, and a bounded heap for any number of hot ones', () => {
    const { status, stdout, stderr } = inProcess(({ BigCache, jsonCodec }) => {
      const used = () => {
        gc();
        return process.memoryUsage().heapUsed;
      };
      const measure = (count, makeValue, keyOf) => {
        const view = BigCache.create().withCodec(jsonCodec, { keepDecoded: 4 });
        for (let n = 0; n < count; n++) view.set(keyOf(n), makeValue(n));
        const before = used();
        const growthAfter = (reads) => {
          for (let n = 0; n < count; n++) for (let i = 0; i < reads; i++) view.get(keyOf(n));
          return used() - before;
        };
        return [growthAfter(1), growthAfter(4), view.size === count];
      };
      const tiny = (n) => ({ n });
      const user = (n) => ({ id: n, name: `user ${n}`, roles: [{ role: 'a' }, { role: 'b' }], bio: `${n}`.repeat(40) });
      const keyOf = (n) => `key:${n}`;
      const cutFromLongText = (n) => `${n}:`.padEnd(20_000, '-').slice(0, 30);
      console.log(
        JSON.stringify([
          measure(120_000, tiny, keyOf),
          measure(40_000, user, keyOf),
          measure(2000, tiny, cutFromLongText),
        ]),
      );
    }, '--expose-gc');
    expect([status, stderr]).toEqual([0, '']);
    const results = JSON.parse(stdout);
    for (const [once, hot, isWhole] of results) {
      expect(isWhole).toBe(true);
      expect(once).toBeLessThan(0.5 * MiB);
      expect(hot).toBeLessThan(5 * 4 * MiB);
    }
    expect(Math.min(results[0][1], results[1][1])).toBeGreaterThan(4 * MiB);
  });
});
