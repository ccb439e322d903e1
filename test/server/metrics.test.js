import { spawnSync } from 'node:child_process';
import { BigCache, jsonCodec } from 'bigcache';
import { prometheusMetrics } from 'bigcache/server';
import { expect, onTestFinished, test } from 'vitest';
import { needs } from '../support/needs.js';
import { start } from './support.js';

/** A cache with room for 10 entries, from which 5 were evicted at an age of 3 seconds. */
function usedCache() {
  let now = 0;
  const cache = BigCache.create({ hardMaxCacheSize: 1, shards: 1, maxCost: 10, cleanWindow: 0, clock: () => now });
  onTestFinished(() => cache.close());
  for (let index = 0; index < 15; index++) {
    if (index === 10) now = 3000;
    cache.set(`key ${index}`, 'value');
  }
  for (const key of ['key 13', 'key 14', 'absent']) cache.get(key);
  return cache;
}

function samplesOf(text) {
  const lines = text.split('\n').filter((line) => line.startsWith('bigcache_'));
  return Object.fromEntries(lines.map((line) => line.split(' ')).map(([name, value]) => [name, Number(value)]));
}

test("the samples are the cache's figures", () => {
  const cache = usedCache();
  expect(samplesOf(prometheusMetrics(cache))).toMatchObject({
    bigcache_hits_total: 2,
    bigcache_misses_total: 1,
    bigcache_keys_added_total: 15,
    bigcache_keys_evicted_total: 5,
    bigcache_entries: 10,
    bigcache_capacity_bytes: cache.capacity(),
    bigcache_max_bytes: 2 ** 20,
    bigcache_max_cost: 10,
    bigcache_remaining_cost: 0,
  });
});

test('the buckets of lifetimes are cumulative, and in seconds', () => {
  const samples = samplesOf(prometheusMetrics(usedCache()));
  const buckets = Object.entries(samples).filter(([name]) => name.includes('_bucket'));
  expect(buckets.at(-1)).toEqual(['bigcache_evicted_lifetime_seconds_bucket{le="+Inf"}', 5]);
  for (const [name, count] of buckets.slice(0, -1)) {
    expect(count, name).toBe(Number(/le="(.*)"/.exec(name)[1]) >= 3 ? 5 : 0);
  }
  expect(samples).toMatchObject({
    bigcache_evicted_lifetime_seconds_sum: 15,
    bigcache_evicted_lifetime_seconds_count: 5,
  });
});

test('an object of caches gives each metric one heading, and each series the name of its cache', () => {
  const uncapped = BigCache.create();
  onTestFinished(() => uncapped.close());
  const text = prometheusMetrics({ pages: usedCache(), 'a"b\\c\nd': uncapped });
  const samples = samplesOf(text);
  expect(samples).toMatchObject({
    'bigcache_hits_total{cache="pages"}': 2,
    'bigcache_hits_total{cache="a\\"b\\\\c\\nd"}': 0,
    'bigcache_evicted_lifetime_seconds_bucket{cache="pages",le="+Inf"}': 5,
  });
  expect(Object.keys(samples).filter((name) => !name.includes('{cache="'))).toEqual([]);
  expect(text.match(/^# TYPE bigcache_hits_total /gm)).toHaveLength(1);
  expect(text.match(/^bigcache_max_bytes.*/gm)).toEqual(['bigcache_max_bytes{cache="pages"} 1048576']);
});

test('what is neither a cache nor an object of caches is refused', () => {
  const cache = usedCache();
  for (const given of [undefined, [cache], new Map([['a', cache]]), cache.withCodec(jsonCodec), { a: cache, b: 1 }]) {
    expect(() => prometheusMetrics(given)).toThrow(/must be a BigCache/);
  }
});

test.runIf(needs('promtool'))(
  'promtool accepts the text of a used cache, of several, and of a new server',
  async () => {
    const answer = await (await start()).send('GET', '/metrics');
    expect(answer.headers['content-type']).toBe('text/plain; version=0.0.4; charset=utf-8');
    const several = prometheusMetrics({ pages: usedCache(), 'a"b\\c\n{é}': usedCache() });
    for (const input of [prometheusMetrics(usedCache()), several, answer.text]) {
      expect(input).toContain('bigcache_hits_total');
      const result = spawnSync('promtool', ['check', 'metrics'], { input, encoding: 'utf8' });
      expect(result).toMatchObject({ status: 0, stdout: '', stderr: '' });
    }
  },
);
