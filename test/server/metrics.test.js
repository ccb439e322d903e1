import { spawnSync } from 'node:child_process';
import { BigCache } from 'bigcache';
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

test.runIf(needs('promtool'))("promtool accepts a used cache's text, and a new server's", async () => {
  const answer = await (await start()).send('GET', '/metrics');
  expect(answer.headers['content-type']).toBe('text/plain; version=0.0.4; charset=utf-8');
  for (const input of [prometheusMetrics(usedCache()), answer.text]) {
    expect(input).toContain('bigcache_hits_total');
    const result = spawnSync('promtool', ['check', 'metrics'], { input, encoding: 'utf8' });
    expect(result).toMatchObject({ status: 0, stdout: '', stderr: '' });
  }
});
