/**
 * All that loading needs of the shards. A lease says that a key is being loaded, and by whom. It is a record in the
 * key's own shard, so whatever writes the key ends the lease under the same lock, and a load stores its result only if
 * its lease is still there.
 *
 * - A lease is no entry: no read, count, callback or snapshot shows it, and it can stand beside a live entry.
 * - A write or a `delete` of the key ends it, refused writes included, and so do `reset` and the invalidation of one
 *   of its tags. A conditional write that returns false does not, nor does `expire`.
 * - It may fail to fit, or be evicted. The sweep may drop it after its `dropAt`, or, if `attempts` is above 0, once the
 *   thread with its `slot` and `generation` is gone. The other fields mean nothing to the shard.
 * - A thread that is killed while it changes a lease may lose it.
 */

import type { Engine } from '../cache/engine.js';
import type { Operation } from '../cache/operation.js';
import type { WriteOptions } from '../cache/options.js';
import { NEEDS_PAGES, put, putRecord, retrying, STORED, UNMET } from '../cache/put.js';
import type { Store } from '../cache/store.js';
import { write } from '../cache/writer.js';
import { BigCacheError } from '../errors.js';
import * as layout from '../shard/entry.js';
import { WRITES } from '../shard/header.js';
import { RemoveReason } from '../shard/reason.js';
import { ALIVE, type Shard } from '../shard/shard.js';
import { encodeTags, tagsOf } from '../tags/tag-list.js';
import { EXPIRING } from '../threads/control.js';
import { encodeLease, findLease, type Lease, readLease } from './lease-record.js';

export type { Lease };

/** A key's entry, live or expired. An invalidated one counts as none. */
export interface Entry {
  /** A copy. */
  readonly value: Buffer;
  readonly expired: boolean;
  readonly expiresAt: number;
  /** It is the memory of "no such thing", and its value means nothing. */
  readonly absent: boolean;
  /** As the entry's write gave them: `undefined` if it did not, which differs from 0. */
  readonly staleWhileRevalidate: number | undefined;
  readonly staleIfError: number | undefined;
}

/** What is known of a key at one moment, under its lock. */
export interface Found {
  /** The cache's clock. */
  readonly now: number;
  readonly entry: Entry | undefined;
  readonly lease: Lease | undefined;
  /**
   * Grows with everything that would end a lease of the key, whether or not it has one, except {@link endLease} and
   * {@link claimKey}. It may also grow with writes of other keys and with any invalidation. So where it has not grown,
   * a missing lease was lost for want of room, and its load has not been overtaken.
   */
  readonly version: number;
}

/** What a load leaves in the cache. */
export interface Result {
  /** With `undefined`, the key's old entry goes, and nothing takes its place unless the options say `absent`. */
  readonly value: Buffer | undefined;
  readonly terms: WriteOptions;
}

/** How a lease ended. */
export interface Ending {
  /** The lease as it was, or `undefined` if it had gone already. */
  readonly lease: Lease | undefined;
  /** The lease held to the end, and no tag of the result was invalidated since the lease was made. */
  readonly current: boolean;
}

/**
 * Shows `decide` the key under its lock, and stores the lease that it returns. One with the id of the lease that was
 * found updates that, and keeps its tags. One with another id takes its place, and watches `tags` from now on. With
 * `undefined` nothing changes. `decide` does not throw and does not use the cache. Where room has to be found first it
 * is called again, and its last answer counts.
 *
 * It counts no read, and leaves an expired entry where it is. Returns false if the lease did not fit; the key then has
 * none. Making room may remove entries, so the caller calls `engine.finish()` once it is ready for their callbacks.
 */
export function claimKey(
  engine: Engine,
  key: string,
  tags: readonly string[] | undefined,
  decide: (found: Found) => Lease | undefined,
): boolean {
  const now = engine.now();
  const shard = engine.locate(key);
  const { store, operation } = engine;
  const claim = (): number => {
    // The version first. Invalidations do not take this lock, and one that it counts must show in what is found.
    const version = shard.totals[WRITES]! + store.invalidations.lastStamp();
    const held = findLiveLease(shard, operation);
    const lease = held === 0 ? undefined : readLease(shard.arena, held);
    const next = decide({ now, entry: readEntry(shard, store, operation), lease, version });
    if (next === undefined) return STORED;
    if (next.id === lease?.id) return rewriteLease(shard, operation, held, next);
    if (held !== 0) shard.remove(held, RemoveReason.Deleted);
    return insertLease(shard, store, operation, next, tags ?? []);
  };
  const attempt = (): number => shard.write(now, claim);
  const first = attempt();
  const outcome = first === NEEDS_PAGES ? retrying(store, shard, operation, now, attempt) : first;
  return outcome === STORED;
}

/** What {@link claimKey} finds. It changes nothing. */
export function inspectKey(engine: Engine, key: string): Found {
  let seen!: Found;
  claimKey(engine, key, undefined, (found) => {
    seen = found;
    return undefined;
  });
  engine.finish();
  return seen;
}

/**
 * If the key's lease has this id, stores what `change` makes of it, and returns that. `change` runs under the lock as
 * `decide` does, and keeps the id.
 */
export function updateLease(
  engine: Engine,
  key: string,
  id: number,
  change: (lease: Lease) => Lease,
): Lease | undefined {
  return engine.locate(key).write(Number.NaN, (shard) => {
    const held = findOwnLease(shard, engine.operation, id);
    if (held === 0) return undefined;
    const lease = change(readLease(shard.arena, held));
    rewriteLease(shard, engine.operation, held, lease);
    return lease;
  });
}

/**
 * Removes the key's lease if it has this id, and under the same lock applies `result` if that is `current`. Tags of
 * the result that the lease did not watch are checked here, and one that is invalidated during this call hides the new
 * entry. The old entry goes, live or not, even if the new one is refused, too big or finds no memory: none of those is
 * an error. If this throws, as a user's `cost` function may, the lease may still be there.
 */
export function endLease(engine: Engine, key: string, id: number, result: Result | undefined): Ending {
  let ending: Ending = { lease: undefined, current: false };
  /** Finds the lease, and judges the result. Returns the record, or 0. */
  const judge = (shard: Shard, store: Store, operation: Operation): number => {
    const { arena } = shard;
    const held = findOwnLease(shard, operation, id);
    ending = { lease: undefined, current: false };
    if (held === 0) return 0;
    const stamp = layout.extraFloat(arena.words, held, layout.HAS_TAGS);
    const watched = result?.terms.tags === undefined ? [] : tagsOf(arena, held);
    const added = result?.terms.tags?.filter((tag) => !watched.includes(tag)) ?? [];
    // With the lease's stamp, an invalidation that comes between this check and the store hides the entry too.
    operation.draft.stamp = stamp;
    ending = {
      lease: readLease(arena, held),
      current: added.length === 0 || store.invalidations.untouchedSince(stamp, added),
    };
    return held;
  };
  const storeResult = (shard: Shard, store: Store, operation: Operation): number => {
    if (judge(shard, store, operation) === 0 || !ending.current) return UNMET;
    const writes = shard.totals[WRITES]!;
    // As any write, it ends the lease, unless it has to be tried again.
    const outcome = put(shard, store, operation, shard.table.find(operation.key));
    shard.totals[WRITES] = writes;
    return outcome;
  };
  const release = (shard: Shard, store: Store, operation: Operation): void => {
    const held = judge(shard, store, operation);
    if (held !== 0) shard.remove(held, RemoveReason.Deleted);
    const old = ending.current && result !== undefined ? shard.table.find(operation.key) : 0;
    if (old !== 0) shard.remove(old, shard.fate(old) || RemoveReason.Deleted);
  };
  try {
    if (result !== undefined && (result.value !== undefined || result.terms.absent)) {
      const options = result.value === undefined ? { ...result.terms, cost: 0 } : result.terms;
      if (write(engine, key, result.value ?? '', options, storeResult) !== UNMET) return ending;
    }
  } catch (error) {
    const code = error instanceof BigCacheError && error.code;
    if (code !== 'ERR_ENTRY_TOO_BIG' && code !== 'ERR_OUT_OF_MEMORY') throw error;
  }
  engine.change(key, result === undefined ? Number.NaN : engine.now(), release);
  return ending;
}

/** A copy of a loaded value for one caller, in memory that no other cache's values share. */
export function copyForCaller(value: Uint8Array): Buffer {
  const copy = Buffer.allocUnsafeSlow(value.length);
  copy.set(value);
  return copy;
}

// The rest runs under the lock.

function findLiveLease(shard: Shard, { key }: Operation): number {
  const record = findLease(shard, key);
  if (record === 0 || shard.fate(record) === ALIVE) return record;
  shard.remove(record, RemoveReason.Deleted);
  return 0;
}

function findOwnLease(shard: Shard, operation: Operation, id: number): number {
  const held = findLiveLease(shard, operation);
  return held !== 0 && readLease(shard.arena, held).id === id ? held : 0;
}

function readEntry(shard: Shard, store: Store, { key }: Operation): Entry | undefined {
  const { arena } = shard;
  const entry = shard.table.find(key);
  if (entry === 0 || shard.isInvalid(entry)) return undefined;
  const meta = arena.words[entry + layout.META]!;
  const expiresAt = layout.deadlineOf(arena.words, entry);
  return {
    value: store.slab.takeValueOf(arena, entry),
    expired: layout.isExpired(meta, expiresAt, shard.now),
    expiresAt,
    absent: (meta & layout.ABSENT) !== 0,
    staleWhileRevalidate: layout.stalePeriodOf(arena.words, entry, layout.STALE_WHILE_REVALIDATE),
    staleIfError: layout.stalePeriodOf(arena.words, entry, layout.STALE_IF_ERROR),
  };
}

function rewriteLease(shard: Shard, { key, draft }: Operation, record: number, lease: Lease): number {
  draft.reset(encodeLease(lease));
  draft.inherit(shard.arena, record);
  draft.deadline = lease.dropAt;
  draft.measureExtended(key);
  shard.overwrite(record, draft);
  return STORED;
}

/** The lease has the tags that the result will have, so that their invalidation ends it. */
function insertLease(shard: Shard, store: Store, operation: Operation, lease: Lease, tags: readonly string[]): number {
  const { draft } = operation;
  if (lease.dropAt !== Infinity) store.control.raise(EXPIRING);
  draft.reset(encodeLease(lease));
  draft.setTags(encodeTags(tags, store.seed));
  draft.stamp = store.invalidations.lastStamp();
  draft.deadline = lease.dropAt;
  return putRecord(shard, store, operation);
}
