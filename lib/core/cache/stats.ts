import * as field from '../shard/header.js';
import { NO_TIME, type Shard } from '../shard/shard.js';
import { BUCKET_BYTES } from '../shard/table.js';
import { BUSY, withoutWaiting } from '../shard/waiting.js';
import { BASELINE } from '../threads/control.js';
import { COLLISIONS, HITS, MISSES } from '../threads/registry.js';
import type { Engine } from './engine.js';

/** What a cache has done, over all threads, since it was made or since `resetStats()`. */
export interface Stats {
  /** Reads that found a live entry, and reads that did not. `has`, `ttl` and iteration do not count. */
  hits: number;
  misses: number;
  /** `hits` over all reads; 0 before the first. */
  ratio: number;
  /** Deletes that found a live entry, and deletes that did not. */
  delHits: number;
  delMisses: number;
  /** Times that a lookup met another key with the same hash. Such keys coexist. */
  collisions: number;
  /** Writes that stored a new key, and writes that replaced a live entry. */
  keysAdded: number;
  keysUpdated: number;
  /** Entries that made room for others, and entries removed after their deadline. */
  keysEvicted: number;
  keysExpired: number;
  /** The cost of all that was stored, and of all that was evicted. */
  costAdded: number;
  costEvicted: number;
  /** Writes that were refused. */
  setsRejected: number;
  /** What the entries take now, with their headers and index buckets. `resetStats()` leaves it. */
  usedBytes: number;
  /** Repairs after a thread died in a write, and the entries that they lost. */
  recoveries: number;
  entriesLost: number;
  /**
   * How long evicted entries had lived since their last write, in milliseconds. `counts[i]` is of those above
   * `bounds[i - 1]` and up to `bounds[i]`; the last bound is Infinity.
   */
  evictedLifetimes: { bounds: number[]; counts: number[]; sum: number };
}

/** The running totals are the shards' statistics, and after them the threads' counters. */
const SHARD_FIELDS = field.STATISTICS_END - field.ADDED;
const THREAD_COUNTERS = [HITS, MISSES, COLLISIONS];

/**
 * Reads a shard's counts without waiting. If a write is under way it tries the lock, which has a dead writer's shard
 * repaired. If a living thread holds the lock, the counts are taken as they stand, and may be off by that one write.
 */
function readCounts<R>(shard: Shard, read: (shard: Shard) => R): R {
  if (shard.lock.beginRead()) {
    const counts = read(shard);
    if (shard.lock.validate()) return counts;
  }
  const counts = withoutWaiting(() => shard.inspect(NO_TIME, read));
  return counts === BUSY ? read(shard) : counts;
}

/** Adds up a figure of each shard. */
export function sumOverShards(engine: Engine, figure: (shard: Shard) => number): number {
  return engine.run(({ shards }) => shards.reduce((sum, shard) => sum + Math.max(0, readCounts(shard, figure)), 0));
}

function runningTotals(engine: Engine): { totals: number[]; usedBytes: number } {
  const { store } = engine;
  const { threads, invalidations, settings, shards } = store;
  // If a change has ended in between, the shards that are gone are in neither.
  if (settings !== store.settings) return runningTotals(engine);
  const totals = Array.from({ length: SHARD_FIELDS }, (_, i) => settings.pastStatistics[i] ?? 0);
  totals[field.RECOVERIES - field.ADDED]! += readCounts(
    invalidations.shard,
    (shard) => shard.totals[field.RECOVERIES]!,
  );
  for (const shard of shards) {
    const own = readCounts(shard, () => shard.totals.slice(field.ADDED, field.STATISTICS_END));
    for (let i = 0; i < SHARD_FIELDS; i++) totals[i]! += own[i]!;
  }
  const usedBytes = sumOverShards(
    engine,
    ({ main, window, count }) => (main.liveWords + window.liveWords) * 4 + count * BUCKET_BYTES,
  );
  totals.push(...THREAD_COUNTERS.map((counter) => threads.total(counter)));
  return { totals, usedBytes };
}

/** Only a counter's one writer may change it, so a reset saves the totals, and stats() subtracts them. */
export function resetStats(engine: Engine): void {
  engine.store.control.floats.set(runningTotals(engine).totals, BASELINE);
}

export function stats(engine: Engine): Stats {
  const baseline = engine.store.control.floats.slice(BASELINE);
  const { totals, usedBytes } = runningTotals(engine);
  const since = (i: number): number => Math.max(0, totals[i]! - baseline[i]!);
  const of = (name: number): number => since(name - field.ADDED);
  const hits = since(SHARD_FIELDS + HITS);
  const misses = since(SHARD_FIELDS + MISSES);
  const buckets = Array.from({ length: field.LIFETIME_BUCKETS }, (_, i) => i);
  return {
    hits,
    misses,
    ratio: hits === 0 ? 0 : hits / (hits + misses),
    delHits: of(field.DELETE_HITS),
    delMisses: of(field.DELETE_MISSES),
    collisions: since(SHARD_FIELDS + COLLISIONS),
    keysAdded: of(field.ADDED),
    keysUpdated: of(field.UPDATED),
    keysEvicted: of(field.EVICTED),
    keysExpired: of(field.EXPIRED),
    costAdded: of(field.COST_ADDED),
    costEvicted: of(field.COST_EVICTED),
    setsRejected: of(field.REJECTED),
    usedBytes,
    recoveries: of(field.RECOVERIES),
    entriesLost: of(field.LOST),
    evictedLifetimes: {
      bounds: buckets.map((i) => (i === field.LIFETIME_BUCKETS - 1 ? Infinity : 4 ** i)),
      counts: buckets.map((i) => of(field.LIFETIMES + i)),
      sum: of(field.LIFETIME_SUM),
    },
  };
}
