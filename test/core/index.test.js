import { describe, expect, test } from 'vitest';
import { engineOf } from '../../dist/lib/internal.js';
import { open, POLICIES, range } from '../support/caches.js';

const withLetterAt = (length, index, letter) => `${'k'.repeat(index)}${letter}${'k'.repeat(length - index - 1)}`;

/** Keys that a careless encoding or comparison takes for one another. */
const LOOKALIKES = [
  ...['', '\0', '\0\0', 'a', 'a\0', 'a\0\0\0', '\0a', 'A', 'š', '\u0100', '\u6161', 'aa', '__proto__'],
  ...['é', 'e\u0301', 'Ã©', '\ud800', '\ud801', '\udc00', '\ufffd', '\ud800\udc00', '\udc00\ud800', 'í\u00a0\u0080'],
  ...[3, 4, 5, 8, 9, 16, 17].flatMap((length) => range(length).map((index) => withLetterAt(length, index, 'x'))),
  ...[64, 257, 5000].flatMap((length) =>
    [0, length >> 1, length - 1].flatMap((index) =>
      ['x', 'é', 'Ÿ', '\ud800', '\ud801', '\ufffd'].map((letter) => withLetterAt(length, index, letter)),
    ),
  ),
];

const HASHERS = {
  'the built-in hasher': undefined,
  'a hasher that gives 0': () => 0,
  'a hasher that gives 1': () => 1,
  'a hasher that gives 2^32 - 1': () => 2 ** 32 - 1,
  'a hasher that gives the length': (key) => key.length,
};

describe.each(Object.entries(HASHERS))('with %s', (_, hasher) => {
  test.each(POLICIES)('every key keeps its own value under %s, as the others leave', (policy) => {
    const cache = open({ hasher, policy });
    const expected = new Map(LOOKALIKES.map((key, index) => [key, `value${index}`]));
    for (const [key, value] of expected) expect(cache.setIfAbsent(key, value)).toBe(true);
    expect([...cache.keys()].sort()).toEqual([...LOOKALIKES].sort());
    for (const step of [3, 2, 1]) {
      for (const key of LOOKALIKES.filter((_, index) => index % step === 0)) {
        expect(cache.delete(key)).toBe(expected.delete(key));
      }
      expect(LOOKALIKES.map((key) => cache.getString(key))).toEqual(LOOKALIKES.map((key) => expected.get(key)));
      expect(cache.len()).toBe(expected.size);
    }
  });

  test('eviction takes the right one of colliding keys', () => {
    const cache = open({ hasher, hardMaxCacheSize: 0.125, shards: 1 });
    for (const id of range(2000)) cache.set(`key${id}`, `${id}`.padEnd(200));
    const kept = range(2000).filter((id) => cache.getString(`key${id}`)?.trim() === `${id}`);
    expect(kept).toEqual(range(2000).slice(-cache.len()));
  });
});

test('a lookup that meets another key of its hash counts a collision', () => {
  const cache = open({ hasher: () => 7 });
  cache.set('one', 'value');
  expect(cache.get('two')).toBeUndefined();
  expect(cache.stats()).toMatchObject({ collisions: 1, misses: 1 });
});

test('two short keys with the same hash and length are told apart under the built-in hasher', () => {
  const cache = open();
  const engine = engineOf(cache);
  const byHash = new Map();
  let [key, twin] = [];
  for (let id = 1e7; twin === undefined; id++) {
    key = `${id}`;
    const { hash } = engine.begin(key, 0).key;
    twin = byHash.get(hash);
    byHash.set(hash, key);
  }
  cache.set(key, 'one');
  cache.set(twin, 'two');
  expect([cache.getString(key), cache.getString(twin)]).toEqual(['one', 'two']);
  expect(cache.getMany([key, twin]).map(String)).toEqual(['one', 'two']);
});

test.each(['', 'key'])('an empty value under the key %j is a hit', (key) => {
  const cache = open();
  cache.set(key, new Uint8Array(0));
  expect([cache.get(key), cache.getString(key), cache.has(key)]).toEqual([Buffer.alloc(0), '', true]);
  expect(cache.getInto(key, Buffer.alloc(0))).toBe(0);
  expect([...cache]).toEqual([[key, Buffer.alloc(0)]]);
});

test('a table that grows many times finds every key', () => {
  const cache = open({ shards: 1, maxEntriesInWindow: 1, maxEntrySize: 1 });
  const ids = range(200_000);
  for (const id of ids) cache.set(`key${id}`, `${id}`);
  for (const id of ids) if (id % 3 === 0) cache.delete(`key${id}`);
  expect(ids.filter((id) => cache.getString(`key${id}`) !== (id % 3 === 0 ? undefined : `${id}`))).toEqual([]);
});

test('each cache hashes with a seed of its own', () => {
  const [first, second] = [open(), open()].map((cache) => {
    for (const id of range(100)) cache.set(`key${id}`, '');
    return [...cache.keys()];
  });
  expect(first).not.toEqual(second);
});

test('keys that run past the end of a page are told apart by their last character', () => {
  const cache = open({ hasher: () => 0 });
  const [key, twin] = ['a', 'b'].map((last) => 'k'.repeat(40_000) + last);
  cache.set(key, 'one');
  expect([cache.getString(key), cache.getString(twin)]).toEqual(['one', undefined]);
});
