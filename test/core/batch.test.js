import { BigCache, jsonCodec, RemoveReason, v8Codec } from 'bigcache';
import { describe, expect, test } from 'vitest';
import { failure, MiB, open, openObserved, POLICIES, range, recordingLogger } from '../support/caches.js';
import { storeOf } from '../support/insides.js';

const texts = (values) => values.map((value) => value?.toString());

describe.each([...POLICIES.map((policy) => ({ policy })), { statsEnabled: true }, { hasher: (key) => key.length }])(
  'with %j',
  (config) => {
    test('getMany gives what get gives, over several stages and for every form of entry', () => {
      const { cache, time } = openObserved(config);
      const keys = range(100).map((id) => [`key${id}`, `日${id}`, `${id}`.padEnd(300, 'k')][id % 3]);
      const options = [undefined, { ttl: 10 }, { ttl: 11 }, { tags: ['gone'] }, { cost: 2 }];
      for (const [id, key] of keys.entries()) {
        if (id % 7 !== 0) cache.set(key, `${id}`.padEnd([0, 100, 1000, 20_000][id % 4]), options[id % 5]);
      }
      cache.invalidateTags(['gone']);
      time.now += 10;
      const values = cache.getMany(keys);
      const hits = range(100).filter((id) => id % 7 !== 0 && id % 5 !== 1 && id % 5 !== 3).length;
      expect(cache.stats()).toMatchObject({ hits, misses: 100 - hits });
      expect(values).toEqual(keys.map((key) => cache.get(key)));
    });

    test('setMany writes in order, with its options for each pair', () => {
      const { cache } = openObserved(config);
      const pairs = range(70).map((id) => [`key${id % 50}`, `${id}`]);
      expect(cache.setMany(pairs.values(), { ttl: 5 })).toEqual(pairs.map(() => true));
      expect(texts(cache.getMany(['key0', 'key49', 'none']))).toEqual(['50', '49', undefined]);
      expect([cache.size, cache.ttl('key3')]).toEqual([50, 5]);
    });
  },
);

test('setMany says which writes were refused', () => {
  const cache = open({ maxCost: 3, cost: (value) => value.length });
  expect(cache.setMany(new Map(Object.entries({ a: 'x', b: 'too dear', c: 'x' })))).toEqual([true, false, true]);
});

test.each([
  ['no pair', 'ab', TypeError],
  ['a key that is no string', [1, 'value'], TypeError],
  ['no value', ['key'], TypeError],
  ['a long key', ['k'.repeat(70_000), ''], failure('ERR_KEY_TOO_LONG')],
  ['a large value', ['key', Buffer.alloc(MiB)], failure('ERR_ENTRY_TOO_BIG')],
  ['a text that is too large only as UTF-8', ['key', '日'.repeat(MiB / 2)], failure('ERR_ENTRY_TOO_BIG')],
])('setMany writes nothing if its last pair has %s', (_, pair, error) => {
  const cache = open({ hardMaxCacheSize: 1, shards: 1 });
  expect(() => cache.setMany([...range(40).map((id) => [`${id}`, 'value']), pair])).toThrow(error);
  expect(cache.size).toBe(0);
});

test('deleteMany counts the live entries, and deletes nothing if a key is bad', () => {
  const { cache, time } = openObserved();
  cache.set('expired', 'value', { ttl: 1 });
  cache.setMany(range(40).map((id) => [`${id}`, 'value']));
  time.now++;
  expect(() => cache.deleteMany(['0', 5])).toThrow(TypeError);
  expect(cache.deleteMany(['0', '0', 'none', 'expired', ...range(39).map(String)])).toBe(39);
  expect([...cache.keys()]).toEqual(['39']);
});

test.each(['getMany', 'setMany', 'deleteMany'])('%s takes no string, and nothing from a closed cache', (member) => {
  const cache = open();
  expect(() => cache[member]('key')).toThrow(TypeError);
  cache.close();
  expect(() => cache[member]([])).toThrow(failure('ERR_CLOSED'));
});

test('a callback may start a batch in the middle of another', () => {
  const onRemove = (key) => key.startsWith('outer') && cache.setMany(range(40).map((id) => [`inner${id}`, key]));
  const cache = open({ onRemove, onRemoveFilter: [RemoveReason.Replaced] });
  const keys = range(40).map((id) => `outer${id}`);
  for (const round of ['old', 'new']) cache.setMany(keys.map((key) => [key, `${round} ${key}`]));
  expect(texts(cache.getMany(keys))).toEqual(keys.map((key) => `new ${key}`));
  expect(cache.size).toBe(80);
});

test('a clock that reads a batch does not change what the interrupted read returns', () => {
  let isInside = false;
  const clock = () => {
    if (isInside) return 0;
    isInside = true;
    cache?.getMany(['other']);
    isInside = false;
    return 0;
  };
  let cache;
  cache = open({ clock, lifeWindow: 10, cleanWindow: 0 });
  cache.setMany(Object.entries({ key: 'mine', other: 'hers' }));
  expect(texts([cache.get('key'), cache.getString('key')])).toEqual(['mine', 'mine']);
});

test('peek is not counted, and values and size follow the entries', () => {
  const cache = open({ statsEnabled: true });
  cache.set('key', 'value');
  expect(texts([cache.peek('key'), cache.peek('none'), ...cache.values()])).toEqual(['value', undefined, 'value']);
  expect(cache.stats()).toMatchObject({ hits: 0, misses: 0 });
  expect([cache.keyMetadata('key').requestCount, cache.size]).toEqual([0, 1]);
});

test('a typed view has the batch members', () => {
  const view = open().withCodec(jsonCodec);
  expect(() => view.setMany(Object.entries({ a: 1, b: 2n }))).toThrow(failure('ERR_CODEC'));
  expect(view.size).toBe(0);
  expect(view.setMany(Object.entries({ a: [1], b: null, c: 3 }))).toEqual([true, true, true]);
  expect(view.getMany(new Set(['a', 'b', 'none']))).toEqual([[1], null, undefined]);
  expect([view.peek('c'), view.getAndDelete('c'), view.deleteMany(['b', 'c'])]).toEqual([3, 3, 1]);
  expect([[...view.values()], view.stats().keysAdded]).toEqual([[[1]], 3]);
  view.reset();
  expect(view.size).toBe(0);
});

test.each([
  ['TTL', 'ttl'],
  ['maxAge', 'ttl'],
  ['tag', 'tags'],
])('the unknown option %s is ignored, and the logger hears once of %s', (name, meant) => {
  const { lines, logger } = recordingLogger();
  const cache = open({ logger });
  cache.set('a', '1', { [name]: 1 });
  cache.setMany([['b', '1']], { [name]: 1 });
  cache.increment('c', 1, { [name]: 1 });
  expect([cache.size, cache.ttl('a')]).toEqual([3, Infinity]);
  expect(lines).toEqual([expect.stringMatching(new RegExp(`\\b${name}\\b.*did you mean ${meant}\\?`))]);
});

describe('the memory behind a value', () => {
  test('holds no byte of another cache, not even as padding', () => {
    const [pages, secrets] = [open(), open()];
    const buffers = range(40).flatMap((length) => {
      secrets.set('token', 'S'.repeat(64));
      secrets.get('token');
      pages.set('page', length % 2 ? 'p'.repeat(length) : Buffer.alloc(length, 'p'));
      return [pages.get('page').buffer, pages.getMany(['page'])[0].buffer];
    });
    expect(buffers.filter((buffer) => Buffer.from(buffer).includes('S'))).toEqual([]);
  });

  test('is aligned for any typed array', () => {
    const cache = open();
    const offsets = range(20).map((length) => cache.set('key', Buffer.alloc(length)) && cache.get('key').byteOffset);
    expect(offsets.filter((offset) => offset % 8 !== 0)).toEqual([]);
  });

  test('is its own for each array that v8Codec decodes', () => {
    const view = BigCache.create().withCodec(v8Codec);
    const arrays = [Uint8Array.of(1, 2, 3), Float64Array.of(1.5), Buffer.from('b'), new DataView(new ArrayBuffer(2))];
    view.set('key', arrays);
    expect(view.get('key')).toStrictEqual(arrays);
    expect(view.get('key').map((array) => array.buffer.byteLength)).toEqual([3, 8, 1, 2]);
  });
});

test('setMany copies what an iterator gives, which may reuse one pair and one buffer', () => {
  const cache = open();
  function* pairs() {
    const pair = ['', Buffer.alloc(4)];
    for (const id of range(100)) {
      pair[0] = `${id}`;
      pair[1].writeUInt32LE(id);
      yield pair;
    }
  }
  cache.setMany(pairs());
  expect(range(100).map((id) => cache.get(`${id}`).readUInt32LE())).toEqual(range(100));
});

test('a batch whose hasher throws for a late key has changed nothing', () => {
  const cache = open({ hasher: (key) => (key === '99' ? JSON.parse('{') : Number(key) || key.length) });
  const keys = range(100).map(String);
  cache.set('0', 'old');
  expect(() => cache.setMany(keys.map((key) => [key, 'new']))).toThrow(SyntaxError);
  expect(() => cache.deleteMany(keys)).toThrow(SyntaxError);
  expect([...cache].map(String)).toEqual(['0,old']);
});

test('a setMany that runs out of memory throws only if it has written nothing', () => {
  const cache = open({ shards: 1 });
  cache.setMany([
    ['small', 'old'],
    ['large', 'old'],
  ]);
  const { arena } = storeOf(cache).shards[0];
  // The arena acts as one that the system will not let grow.
  arena.lend = () => false;
  const pairs = [
    ['large', Buffer.alloc(2 ** 20)],
    ['small', 'new'],
  ];
  expect(() => cache.setMany(pairs)).toThrow(failure('ERR_OUT_OF_MEMORY'));
  expect(cache.getMany(['small', 'large']).map(String)).toEqual(['old', 'old']);
  expect(cache.setMany(pairs.reverse())).toEqual([true, false]);
  expect([...cache].map(String)).toEqual(['small,new']);
});
