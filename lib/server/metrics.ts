import type { BigCache, Stats } from '../index.js';
import { CacheAccess } from '../internal.js';

/** The media type of {@link prometheusMetrics}' text. */
export const METRICS_TYPE = 'text/plain; version=0.0.4; charset=utf-8';

const MIB = 2 ** 20;
const LIFETIMES = 'evicted_lifetime_seconds';

/** A cache, and the labels of all its series. */
interface Source {
  readonly cache: BigCache;
  readonly stats: Stats;
  readonly labels: readonly string[];
}

/**
 * Gives the counters of a cache, over all threads and processes, in Prometheus' text format. Every name starts with
 * `bigcache_`. Given an object of caches, it labels each series with the cache's name there, as in `cache="pages"`.
 * Serve it as `text/plain; version=0.0.4`, alone or after the text of another registry.
 */
export function prometheusMetrics(caches: BigCache | Readonly<Record<string, BigCache>>): string {
  const sources = isPlainObject(caches)
    ? Object.entries(caches).map(([name, cache]) => sourceOf(cache, [`cache="${escapeLabel(name)}"`]))
    : [sourceOf(caches, [])];
  /** The format wants all series of a metric together, under one heading. */
  const metric = (name: string, type: string, help: string, samples: (source: Source) => string): string => {
    const text = sources.map(samples).join('');
    return text && `# HELP bigcache_${name} ${help}\n# TYPE bigcache_${name} ${type}\n${text}`;
  };
  const counter = (name: string, help: string, field: Exclude<keyof Stats, 'evictedLifetimes'>): string =>
    metric(`${name}_total`, 'counter', help, ({ stats, labels }) => sample(`${name}_total`, labels, stats[field]));
  /** A limit that a cache does not have is Infinity, and is left out. */
  const gauge = (name: string, help: string, read: (source: Source) => number): string =>
    metric(name, 'gauge', help, (source) => {
      const value = read(source);
      return value === Infinity ? '' : sample(name, source.labels, value);
    });
  return [
    counter('hits', 'Reads that found a value.', 'hits'),
    counter('misses', 'Reads that found none.', 'misses'),
    counter('delete_hits', 'Deletes that found a value.', 'delHits'),
    counter('delete_misses', 'Deletes that found none.', 'delMisses'),
    counter('collisions', 'Lookups that met another key with the same hash.', 'collisions'),
    counter('keys_added', 'Writes of a new key.', 'keysAdded'),
    counter('keys_updated', 'Writes that replaced a value.', 'keysUpdated'),
    counter('keys_evicted', 'Entries removed to make room.', 'keysEvicted'),
    counter('keys_expired', 'Entries removed at the end of their lifetime.', 'keysExpired'),
    counter('sets_rejected', 'Writes that the eviction policy refused.', 'setsRejected'),
    counter('cost_added', 'Cost of the entries written.', 'costAdded'),
    counter('cost_evicted', 'Cost of the entries evicted.', 'costEvicted'),
    counter('recoveries', 'Shards recovered from a thread that died in a write.', 'recoveries'),
    counter('entries_lost', 'Entries dropped by those recoveries.', 'entriesLost'),
    gauge('entries', 'Entries held, with expired ones that are not yet swept.', ({ cache }) => cache.len()),
    gauge('used_bytes', 'Bytes that the entries take.', ({ stats }) => stats.usedBytes),
    gauge('capacity_bytes', 'Shared memory allocated.', ({ cache }) => cache.capacity()),
    gauge(
      'max_bytes',
      'The cap on that memory.',
      ({ cache }) => cache.info().config.hardMaxCacheSize * MIB || Infinity,
    ),
    metric(LIFETIMES, 'histogram', 'How long entries had been held when they were evicted.', lifetimeSamples),
    gauge('max_cost', 'The cost budget.', ({ cache }) => cache.maxCost()),
    gauge('remaining_cost', 'What is left of the cost budget.', ({ cache }) => cache.remainingCost()),
  ].join('');
}

/** It also knows the objects of other realms, such as Jest's. */
function isPlainObject(value: unknown): value is Readonly<Record<string, BigCache>> {
  if (typeof value !== 'object' || value === null) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

function sourceOf(given: BigCache, labels: readonly string[]): Source {
  // This names the mistake if it is no open cache.
  const { cache } = new CacheAccess(given);
  return { cache, stats: cache.stats(), labels };
}

const escapeLabel = (value: string): string => value.replace(/[\\"]/g, '\\$&').replaceAll('\n', '\\n');

function lifetimeSamples({ stats, labels }: Source): string {
  const { bounds, counts, sum } = stats.evictedLifetimes;
  let text = '';
  let total = 0;
  for (const [bucket, bound] of bounds.entries()) {
    total += counts[bucket]!;
    text += sample(`${LIFETIMES}_bucket`, [...labels, `le="${bound === Infinity ? '+Inf' : bound / 1000}"`], total);
  }
  return text + sample(`${LIFETIMES}_sum`, labels, sum / 1000) + sample(`${LIFETIMES}_count`, labels, total);
}

function sample(name: string, labels: readonly string[], value: number): string {
  return `bigcache_${name}${labels.length === 0 ? '' : `{${labels.join(',')}}`} ${value}\n`;
}
