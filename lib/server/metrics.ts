import type { BigCache } from '../index.js';
import { engineOf } from '../internal.js';

/** The media type of {@link prometheusMetrics}' text. */
export const METRICS_TYPE = 'text/plain; version=0.0.4; charset=utf-8';

type Lifetimes = ReturnType<BigCache['stats']>['evictedLifetimes'];

/**
 * Gives the cache's counters, over all threads, in Prometheus' text format. Every name starts with `bigcache_`.
 * Serve it as `text/plain; version=0.0.4`, alone or after the text of another registry.
 */
export function prometheusMetrics(cache: BigCache): string {
  engineOf(cache); // Names the mistake if this is no open cache.
  const stats = cache.stats();
  const lines = [
    counter('hits', 'Reads that found a value.', stats.hits),
    counter('misses', 'Reads that found none.', stats.misses),
    counter('delete_hits', 'Deletes that found a value.', stats.delHits),
    counter('delete_misses', 'Deletes that found none.', stats.delMisses),
    counter('collisions', 'Lookups that met another key with the same hash.', stats.collisions),
    counter('keys_added', 'Writes of a new key.', stats.keysAdded),
    counter('keys_updated', 'Writes that replaced a value.', stats.keysUpdated),
    counter('keys_evicted', 'Entries removed to make room.', stats.keysEvicted),
    counter('keys_expired', 'Entries removed at the end of their lifetime.', stats.keysExpired),
    counter('sets_rejected', 'Writes that the eviction policy refused.', stats.setsRejected),
    counter('cost_added', 'Cost of the entries written.', stats.costAdded),
    counter('cost_evicted', 'Cost of the entries evicted.', stats.costEvicted),
    counter('recoveries', 'Shards recovered from a thread that died in a write.', stats.recoveries),
    counter('entries_lost', 'Entries dropped by those recoveries.', stats.entriesLost),
    gauge('entries', 'Entries held, with expired ones that are not yet swept.', cache.len()),
    gauge('used_bytes', 'Bytes that the entries take.', stats.usedBytes),
    gauge('capacity_bytes', 'Shared memory allocated.', cache.capacity()),
    lifetimeHistogram(stats.evictedLifetimes),
  ];
  if (Number.isFinite(cache.maxCost())) {
    lines.push(
      gauge('max_cost', 'The cost budget.', cache.maxCost()),
      gauge('remaining_cost', 'What is left of the cost budget.', cache.remainingCost()),
    );
  }
  return lines.join('');
}

function counter(name: string, help: string, value: number): string {
  return heading(`${name}_total`, 'counter', help) + sample(`${name}_total`, value);
}

function gauge(name: string, help: string, value: number): string {
  return heading(name, 'gauge', help) + sample(name, value);
}

function lifetimeHistogram({ bounds, counts, sum }: Lifetimes): string {
  const name = 'evicted_lifetime_seconds';
  let text = heading(name, 'histogram', 'How long entries had been held when they were evicted.');
  let total = 0;
  for (const [bucket, bound] of bounds.entries()) {
    total += counts[bucket]!;
    text += sample(`${name}_bucket{le="${Number.isFinite(bound) ? bound / 1000 : '+Inf'}"}`, total);
  }
  return text + sample(`${name}_sum`, sum / 1000) + sample(`${name}_count`, total);
}

function heading(name: string, type: string, help: string): string {
  return `# HELP bigcache_${name} ${help}\n# TYPE bigcache_${name} ${type}\n`;
}

function sample(name: string, value: number): string {
  return `bigcache_${name} ${value}\n`;
}
