import { BigCache, BigCacheError } from 'bigcache';
import { describe, expect, test } from 'vitest';
import { failure, KiB, MiB, open, openObserved, POLICIES, range } from '../support/caches.js';

/** Runs calls that must throw, on a cache that holds one entry, and checks that they changed nothing. */
function expectRefused(calls, error, config) {
  const { cache, removals } = openObserved({ maxCost: 100, ...config });
  cache.set('key', 'old', { ttl: 500, tags: ['tag'] });
  const before = cache.stats();
  for (const call of calls) expect(() => call(cache), String(call)).toThrow(error);
  expect(cache.stats()).toEqual(before);
  expect([[...cache], cache.ttl('key'), cache.maxCost()]).toEqual([[['key', Buffer.from('old')]], 500, 100]);
  expect(removals).toEqual([]);
  expect(cache.set('key', 'new')).toBe(true);
}

const withKey = (key) => [
  (cache) => cache.set(key, 'value'),
  (cache) => cache.append(key, 'value'),
  (cache) => cache.setIfAbsent(key, 'value'),
  (cache) => cache.compareAndSet(key, 'old', 'value'),
  (cache) => cache.getInto(key, Buffer.alloc(8)),
  (cache) => cache.expire(key, 5),
  ...['get', 'getString', 'getWithInfo', 'has', 'delete', 'ttl', 'keyMetadata'].map(
    (member) => (cache) => cache[member](key),
  ),
];

const withValue = (value) => [
  (cache) => cache.set('key', value),
  (cache) => cache.append('key', value),
  (cache) => cache.setIfAbsent('other', value),
  (cache) => cache.compareAndSet('key', 'old', value),
];

const withOptions = (options) => [
  (cache) => cache.set('key', 'value', options),
  (cache) => cache.setIfAbsent('other', 'value', options),
  (cache) => cache.compareAndSet('key', 'old', 'value', options),
];

describe('a wrong type is a TypeError', () => {
  test.each([[undefined], [null], [1], [['key']], [Buffer.from('key')], [Symbol('key')]])('key %s', (key) => {
    expectRefused(withKey(key), TypeError);
  });

  test.each([[undefined], [null], [1], [{ length: 1 }], [[1]], [new Uint16Array(2)], [new ArrayBuffer(2)]])(
    'value or target %s',
    (value) => {
      const others = [(cache) => cache.getInto('key', value), (cache) => cache.compareAndSet('key', value, 'new')];
      expectRefused([...withValue(value), ...others], TypeError);
    },
  );

  test.each([5000, 'ttl', { ttl: '5' }, { cost: '5' }, { tags: 'tag' }, { tags: ['tag', 1] }])(
    'options %j',
    (options) => expectRefused(withOptions(options), TypeError),
  );

  test('in the other members', () => {
    const calls = [
      (cache) => cache.getInto('key', 'text'),
      (cache) => cache.expire('key'),
      (cache) => cache.expire('key', '5'),
      (cache) => cache.updateMaxCost('5'),
      (cache) => cache.invalidateTags('tag'),
      (cache) => cache.invalidateTags(['tag', 1]),
      (cache) => cache.withCodec({}),
    ];
    expectRefused(calls, TypeError);
  });

  test('which getOrLoad gives as a rejection, even on a hit', async () => {
    const cache = open();
    cache.set('key', 'value');
    await expect(cache.getOrLoad(1, () => 'value')).rejects.toThrow(TypeError);
    await expect(cache.getOrLoad('key', 'value')).rejects.toThrow(TypeError);
    await expect(cache.getOrLoad('other', () => 'value', { signal: {} })).rejects.toThrow(TypeError);
    await expect(cache.getOrLoad('other', () => 5)).rejects.toThrow(TypeError);
    expect(cache.len()).toBe(1);
  });
});

describe('a value out of range', () => {
  test.each([-1, Number.NaN, -Infinity])('%d is no time and no cost', async (amount) => {
    const calls = [
      ...withOptions({ ttl: amount }),
      ...withOptions({ cost: amount }),
      (cache) => cache.expire('key', amount),
      (cache) => cache.updateMaxCost(amount),
    ];
    expectRefused(calls, failure('ERR_INVALID_ARGUMENT'));
    for (const option of ['ttl', 'cost', 'staleWhileRevalidate']) {
      const loading = open().getOrLoad('key', () => 'value', { [option]: amount });
      await expect(loading).rejects.toThrow(failure('ERR_INVALID_ARGUMENT', option));
    }
  });

  test('a budget of 0', () => {
    expectRefused([(cache) => cache.updateMaxCost(0)], failure('ERR_INVALID_ARGUMENT'));
  });

  test('a cost function that gives NaN', () => {
    const cost = (value) => (Buffer.from(value).includes('bad') ? Number.NaN : 1);
    expectRefused(withValue('bad'), failure('ERR_INVALID_ARGUMENT', 'cost'), { cost });
  });

  test.each([
    ['k', 65_536],
    ['é', 32_768],
    ['🔑', 16_384],
  ])('a key of %s fits up to 64 KiB', (letter, most) => {
    const cache = open();
    cache.set(letter.repeat(most), 'value');
    expect([...cache.keys()]).toEqual([letter.repeat(most)]);
    expectRefused(withKey(`${letter.repeat(most)}k`), failure('ERR_KEY_TOO_LONG'));
  });

  test.each(POLICIES)('a value larger than a shard, under %s', (policy) => {
    const calls = [...withValue(Buffer.alloc(MiB)), ...withValue('€'.repeat(400 * KiB))];
    expectRefused(calls, failure('ERR_ENTRY_TOO_BIG'), { policy, hardMaxCacheSize: 1, shards: 1 });
  });

  test('too many tags, or one too long', () => {
    const tags = range(257).map((index) => `tag${index}`);
    expectRefused([...withOptions({ tags }), ...withOptions({ tags: ['é'.repeat(513)] })], failure('ERR_TAG_LIMIT'));
  });

  test('is a BigCacheError, which is an Error', () => {
    expect(() => open().expire('key', -1)).toThrow(BigCacheError);
    expect(BigCacheError.prototype).toBeInstanceOf(Error);
  });
});

test('a value that the hasher resizes is stored as it is then', () => {
  const buffer = new ArrayBuffer(8, { maxByteLength: 4096 });
  const cache = open({ shards: 1, hasher: (key) => (key === 'key' && buffer.resize(4096)) || 1 });
  cache.set('key', new Uint8Array(buffer));
  cache.set('after', 'value');
  expect([cache.get('key'), cache.getString('after')]).toEqual([Buffer.alloc(4096), 'value']);
});

describe('attach', () => {
  test.each([[undefined], [null], [5], [{}], [new SharedArrayBuffer(64)]])('refuses %s', (handle) => {
    expect(() => BigCache.attach(handle)).toThrow(/handle/);
  });

  test('refuses a handle that went through JSON', () => {
    const handle = JSON.parse(JSON.stringify(open().handle));
    expect(() => BigCache.attach(handle)).toThrow(failure('ERR_INVALID_HANDLE'));
  });

  test('refuses a missing, different or unexpected hasher', () => {
    const hasher = (key) => key.length;
    const { handle } = open({ hasher });
    expect(() => BigCache.attach(handle)).toThrow(failure('ERR_CONFIG', 'hasher'));
    expect(() => BigCache.attach(handle, { hasher: () => 1 })).toThrow(failure('ERR_CONFIG', 'hasher'));
    expect(() => BigCache.attach(open().handle, { hasher })).toThrow(failure('ERR_CONFIG', 'hasher'));
    BigCache.attach(handle, { hasher: (key) => key.length }).close();
  });

  test('refuses a field that only create takes', () => {
    expect(() => BigCache.attach(open().handle, { onRemove() {} })).toThrow(failure('ERR_CONFIG', 'onRemove'));
  });
});
