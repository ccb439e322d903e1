// recovery.test.js checks the versions after each store of each kind of write. These are the cases that it lacks.
import { expect, test } from 'vitest';
import { engineOf } from '../../dist/lib/internal.js';
import { countHit, getVersioned, isUnchanged } from '../../lib/core/cache/versioned.ts';
import { open, range } from '../support/caches.js';
import { storeOf } from '../support/insides.js';

/** Reads a key, and returns a function that says whether a view would still trust that value. */
function keep(cache, key) {
  const { hash, version, tagVersion } = getVersioned(engineOf(cache), key);
  return () => isUnchanged(engineOf(cache), hash, version, tagVersion);
}

test('writers leave the versions alone until a view asks for one', () => {
  const cache = open();
  const churn = () => [cache.set('key', 'one'), cache.set('key', 'two'), cache.delete('key'), cache.set('key', '')];
  churn();
  cache.reset();
  expect(storeOf(cache).control.versions.some(Boolean)).toBe(false);
  getVersioned(engineOf(cache), 'key');
  churn();
  expect(storeOf(cache).control.versions.some(Boolean)).toBe(true);
});

test('a value stays trusted through reads, new keys, and invalidations if it has no tags', () => {
  const cache = open();
  cache.set('plain', 'value');
  cache.set('tagged', 'value', { tags: ['red'] });
  const [plain, tagged] = [keep(cache, 'plain'), keep(cache, 'tagged')];
  for (const id of range(5000)) cache.set(`${id}`, cache.get('plain'));
  expect([plain(), tagged()]).toEqual([true, true]);
  cache.invalidateTags(['red']);
  expect([plain(), tagged()]).toEqual([true, false]);
});

test('an entry that a read has seen expired is not trusted when the clock goes back', () => {
  let now = 1000;
  const cache = open({ clock: () => now, cleanWindow: 0 });
  cache.set('key', 'value', { ttl: 10 });
  const isTrusted = keep(cache, 'key');
  now += 10;
  cache.has('key');
  now -= 10;
  expect([cache.has('key'), isTrusted()]).toEqual([false, false]);
});

test.each([10, 20_000])('a reset of %i entries ends the trust in each', (count) => {
  const cache = open({ shards: 1 });
  const checks = range(count).map((id) => cache.set(`${id}`, '') && keep(cache, `${id}`));
  cache.reset();
  expect(checks.filter((isTrusted) => isTrusted())).toEqual([]);
});

test.each([false, true])('a hit on a kept value is counted, with statsEnabled %s', (statsEnabled) => {
  const cache = open({ statsEnabled });
  cache.set('key', 'value');
  countHit(engineOf(cache), 'key', getVersioned(engineOf(cache), 'key').hash);
  expect([cache.stats().hits, cache.keyMetadata('key').requestCount]).toEqual([2, statsEnabled ? 2 : 0]);
});
