/** A lease as it lies in a shard: an internal entry whose value is a few numbers. See lease.ts for what it is for. */
import type { Arena } from '../shard/arena.js';
import { readWords } from '../shard/copy.js';
import { valueOffset } from '../shard/entry.js';
import { WRITES } from '../shard/header.js';
import type { Key } from '../shard/key.js';
import { RemoveReason } from '../shard/reason.js';
import type { Shard } from '../shard/shard.js';

/** Each field is kept as a Float64. Flags are 0 or 1. */
export interface Lease {
  /** Tells the load from all others of its cache. */
  readonly id: number;
  /** The thread that started the latest attempt. */
  readonly slot: number;
  readonly generation: number;
  /** The loaders that were started. With 0 nothing is loading, and the record marks the pause after a failure. */
  readonly attempts: number;
  /** The refreshes that have failed in a row. */
  readonly failures: number;
  /** When the latest attempt or the pause began, by the cache's clock and by `monotonic()`. */
  readonly since: number;
  readonly sinceMonotonic: number;
  /** From when, by the cache's clock, the load is late enough to get another attempt. */
  readonly overdueAt: number;
  /** The latest attempt was started by a caller who took a stale value, so it goes on with nobody waiting. */
  readonly refresh: number;
  /** A caller waits in the loading thread, which shows that its event loop is meant to turn. */
  readonly attended: number;
  /** More than one thread has taken part, so the outcome must be posted. */
  readonly shared: number;
  /** The threads in which callers wait, and when by `monotonic()` one last said so. */
  readonly waitingThreads: number;
  readonly wantedAt: number;
  /** When the sweep may drop the record, by the cache's clock, or Infinity. It is the same for all of an id's life. */
  readonly dropAt: number;
}

/** One for each field of a lease. They are copied by name, which is several times as fast as a loop over the names. */
const image = new Float64Array(14);
const imageWords = new Int32Array(image.buffer);
const imageBytes = new Uint8Array(image.buffer);

/** The value of a lease's record. It lasts until the next call. */
export function encodeLease(lease: Lease): Uint8Array {
  let at = 0;
  image[at++] = lease.id;
  image[at++] = lease.slot;
  image[at++] = lease.generation;
  image[at++] = lease.attempts;
  image[at++] = lease.failures;
  image[at++] = lease.since;
  image[at++] = lease.sinceMonotonic;
  image[at++] = lease.overdueAt;
  image[at++] = lease.refresh;
  image[at++] = lease.attended;
  image[at++] = lease.shared;
  image[at++] = lease.waitingThreads;
  image[at++] = lease.wantedAt;
  image[at++] = lease.dropAt;
  return imageBytes;
}

export function readLease(arena: Arena, record: number): Lease {
  readWords(arena, arena.advance(record, valueOffset(arena.words, record)), imageWords, 0, imageWords.length);
  let at = 0;
  return {
    id: image[at++]!,
    slot: image[at++]!,
    generation: image[at++]!,
    attempts: image[at++]!,
    failures: image[at++]!,
    since: image[at++]!,
    sinceMonotonic: image[at++]!,
    overdueAt: image[at++]!,
    refresh: image[at++]!,
    attended: image[at++]!,
    shared: image[at++]!,
    waitingThreads: image[at++]!,
    wantedAt: image[at++]!,
    dropAt: image[at++]!,
  };
}

/** The record of a key's lease, or 0. */
export function findLease(shard: Shard, key: Key): number {
  key.toggleInternal();
  const record = shard.table.find(key);
  key.toggleInternal();
  return record;
}

/** Every write of a key calls this. */
export function dropLease(shard: Shard, key: Key): void {
  shard.totals[WRITES]!++;
  const record = shard.internal.count === 0 ? 0 : findLease(shard, key);
  if (record !== 0) shard.remove(record, RemoveReason.Deleted);
}
