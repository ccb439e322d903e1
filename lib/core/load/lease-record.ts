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
  /** A caller waits in the loading thread, so that thread is not idle, and gets longer to show a heartbeat. */
  readonly attended: number;
  /** More than one thread has taken part, so the outcome must be posted. */
  readonly shared: number;
  /** The threads in which callers wait, and when by `monotonic()` one last said so. */
  readonly waitingThreads: number;
  readonly wantedAt: number;
  /** When the sweep may drop the record, by the cache's clock, or Infinity. */
  readonly dropAt: number;
}

/** The value of a record passes through here: one number for each field. */
const image = new Float64Array(14);
const imageWords = new Int32Array(image.buffer);
const imageBytes = new Uint8Array(image.buffer);

/** The order of these fields is the stored format. */
function leaseInImage(): Lease {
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

const FIELDS = Object.keys(leaseInImage()) as (keyof Lease)[];

/** The value of a lease's record. The next call of this or of `readLease` overwrites it. */
export function encodeLease(lease: Lease): Uint8Array {
  for (let at = 0; at < FIELDS.length; at++) image[at] = lease[FIELDS[at]!];
  return imageBytes;
}

export function readLease(arena: Arena, record: number): Lease {
  readWords(arena, arena.advance(record, valueOffset(arena.words, record)), imageWords, 0, imageWords.length);
  return leaseInImage();
}

/** The record of a key's lease, or 0. */
export function findLease(shard: Shard, key: Key): number {
  key.toggleInternal();
  const record = shard.table.find(key);
  key.toggleInternal();
  return record;
}

/** Every write of a key calls this, so that a load in flight cannot overwrite what it wrote. */
export function dropLease(shard: Shard, key: Key): void {
  shard.totals[WRITES]!++;
  const record = shard.internal.count === 0 ? 0 : findLease(shard, key);
  if (record !== 0) shard.remove(record, RemoveReason.Deleted);
}
