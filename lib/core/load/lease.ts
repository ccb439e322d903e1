/**
 * All that loading needs of the shards. A lease says that a key is being loaded, and by whom. It is a record in the
 * key's own shard, so whatever writes the key ends the lease under the same lock, and a load stores its result only if
 * its lease is still there.
 *
 * - A lease is no entry: no read, count, callback or snapshot shows it, and it can stand beside a live entry.
 * - A write or a `delete` of the key ends it, refused writes included, and so do `reset` and the invalidation of one
 *   of its tags. A conditional write that returns false does not, nor does `expire`.
 * - It may fail to fit, or be evicted. The sweep may drop it after its `dropAt`, or once its thread is gone.
 * - A thread that is killed while it changes a lease may lose it.
 *
 * Within `withoutWaiting`, these functions give BUSY if the lock of the tags is held, and have then changed nothing.
 */
import type { Engine } from '../cache/engine.js';
import { type Locked, type Operation, STORED, UNMET } from '../cache/operation.js';
import type { WriteOptions } from '../cache/options.js';
import { put, putRecord } from '../cache/put.js';
import type { Store } from '../cache/store.js';
import { write } from '../cache/writer.js';
import { BigCacheError } from '../errors.js';
import * as layout from '../shard/entry.js';
import { WRITES } from '../shard/header.js';
import { RemoveReason } from '../shard/reason.js';
import { ALIVE, NO_TIME, type Shard } from '../shard/shard.js';
import { BUSY, unlessBusy } from '../shard/waiting.js';
import { encodeTags, tagsOf } from '../tags/tag-list.js';
import { encodeLease, findLease, type Lease, readLease } from './lease-record.js';
import type { Request } from './request.js';

/** A copy of a key's entry, live or expired. An invalidated one counts as none. */
export interface Entry {
  readonly value: Buffer;
  readonly expired: boolean;
  readonly expiresAt: number;
  /** It is a negative entry, which remembers "no such thing". Its value means nothing. */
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
  readonly version: Version;
}

/** While this stays the same, nothing has written or invalidated a key. It also changes for other keys and tags. */
export interface Version {
  /** The id of the key's shard in this thread, and the writes to it. The results of loads are not counted. */
  readonly shard: number;
  readonly writes: number;
  /** The tag version. It grows with each invalidation, and is the same in all threads and shards. */
  readonly tags: number;
}

export const isSameVersion = (one: Version | undefined, other: Version): boolean =>
  one?.shard === other.shard && one.writes === other.writes && one.tags === other.tags;

/** What a load has brought for a key. */
export interface Result {
  readonly value: Buffer | undefined;
  /** Whether it is to be stored. The key's old entry goes either way. */
  readonly isKept: boolean;
  readonly options: WriteOptions;
}

/** How a lease ended. */
interface Ending {
  /** The lease as it was, or `undefined` if it had gone already. */
  readonly lease: Lease | undefined;
  /** The lease held to the end, and no tag of the result was invalidated since the lease was made. */
  readonly isCurrent: boolean;
}

/** The entry, unless it has bytes that the caller cannot decode. */
export const usableEntry = ({ undecodable }: Request, key: string, entry: Entry | undefined): Entry | undefined =>
  entry !== undefined && !entry.absent && undecodable?.get(key)?.equals(entry.value) ? undefined : entry;

export const inspectKey = (engine: Engine, key: string): Found | typeof BUSY =>
  engine.change(key, engine.now(), readKey);

/** If the key's lease has this id, stores what `change` makes of it, and returns that. `change` runs under the lock. */
export function updateLease(engine: Engine, key: string, id: number, change: (lease: Lease) => Lease) {
  return engine.change(key, NO_TIME, (shard, _store, operation): Lease | undefined | typeof BUSY => {
    const record = unlessBusy(() => findLiveLease(shard, operation));
    if (record === BUSY) return BUSY;
    const lease = record === 0 ? undefined : readLease(shard.arena, record);
    return lease?.id === id ? rewriteLease(shard, operation, record, change(lease)) : undefined;
  });
}

/**
 * Removes the key's lease if it has this id, and under the same lock applies `result` if that is current. The old entry
 * then goes, even if the new one is refused, too big or finds no memory: none of those is an error. If this throws, as
 * a user's `cost` function may, the lease may still be there.
 */
export function endLease(engine: Engine, key: string, id: number, result?: Result): Ending | typeof BUSY {
  let ending!: Ending | typeof BUSY;
  const isCurrent: Locked<boolean> = (shard, store, operation) => {
    ending = unlessBusy(() => judge(shard, store, operation, id, result?.options.tags));
    return ending !== BUSY && ending.isCurrent;
  };
  const storeResult: Locked<number> = (shard, store, operation) => {
    if (!isCurrent(shard, store, operation)) return UNMET;
    // This ends the lease as any write does, but it must not raise the version: it overtakes no other load.
    const writes = shard.totals[WRITES]!;
    const outcome = put(shard, store, operation, shard.table.find(operation.key));
    shard.totals[WRITES] = writes;
    return outcome;
  };
  try {
    const isDone = result?.isKept && write(engine, key, result.value ?? '', result.options, storeResult) !== UNMET;
    if (isDone || ending === BUSY) return ending;
  } catch (error) {
    const code = error instanceof BigCacheError && error.code;
    if (code !== 'ERR_ENTRY_TOO_BIG' && code !== 'ERR_OUT_OF_MEMORY') throw error;
  }
  return engine.change(key, result === undefined ? NO_TIME : engine.now(), (shard, store, operation) => {
    const old = isCurrent(shard, store, operation) && result !== undefined ? shard.table.find(operation.key) : 0;
    if (old !== 0) shard.remove(old, shard.removalCause(old) || RemoveReason.Deleted);
    if (ending !== BUSY && ending.lease !== undefined)
      shard.remove(findLease(shard, operation.key), RemoveReason.Deleted);
    return ending;
  });
}

// The rest runs under the lock of the key's shard, taken for writing.

/** It counts no read, and leaves an expired entry where it is. */
export const readKey: Locked<Found | typeof BUSY> = (shard, store, operation) =>
  unlessBusy(() => {
    // The version first. Invalidations do not take this lock, and one that it counts must show in what is found.
    const version = { shard: shard.id, writes: shard.totals[WRITES]!, tags: store.invalidations.currentVersion() };
    const record = findLiveLease(shard, operation);
    const lease = record === 0 ? undefined : readLease(shard.arena, record);
    return { now: operation.now, entry: readEntry(shard, store, operation), lease, version };
  });

/**
 * Follows `readKey` under the same lock. A lease with the id of the one that was found updates it. Another takes its
 * place, and has the `tags` that its result will have, so that their invalidation ends it. Returns how the write ended.
 */
export function putLease(shard: Shard, store: Store, operation: Operation, lease: Lease, tags: readonly string[] = []) {
  const { key, draft } = operation;
  const record = findLease(shard, key);
  if (record !== 0 && readLease(shard.arena, record).id === lease.id) {
    rewriteLease(shard, operation, record, lease);
    return STORED;
  }
  if (record !== 0) shard.remove(record, RemoveReason.Deleted);
  draft.reset(encodeLease(lease));
  draft.setTags(encodeTags(tags, store.seed));
  draft.tagVersion = store.invalidations.currentVersion();
  draft.deadline = lease.dropAt;
  return putRecord(shard, store, operation);
}

function rewriteLease(shard: Shard, { key, draft }: Operation, record: number, lease: Lease): Lease {
  draft.reset(encodeLease(lease));
  draft.inherit(shard.arena, record);
  draft.deadline = lease.dropAt;
  draft.measureExtended(key);
  shard.overwrite(record, draft);
  return lease;
}

/** Finds the lease with this id, and checks those of a result's `tags` that the lease did not have from its start. */
function judge(shard: Shard, store: Store, operation: Operation, id: number, tags?: readonly string[]): Ending {
  const { arena } = shard;
  const record = findLiveLease(shard, operation);
  const lease = record === 0 ? undefined : readLease(arena, record);
  if (lease?.id !== id) return { lease: undefined, isCurrent: false };
  const ownTags = tags === undefined ? [] : tagsOf(arena, record);
  const added = tags?.filter((tag) => !ownTags.includes(tag)) ?? [];
  // The entry takes over the lease's tag version, so an invalidation between this check and the store hides it too.
  const since = layout.extraFloat(arena.words, record, layout.HAS_TAGS);
  operation.draft.tagVersion = since;
  return { lease, isCurrent: added.length === 0 || store.invalidations.untouchedSince(since, added) };
}

function findLiveLease(shard: Shard, { key }: Operation): number {
  const record = findLease(shard, key);
  if (record === 0 || shard.removalCause(record) === ALIVE) return record;
  shard.remove(record, RemoveReason.Deleted);
  return 0;
}

function readEntry(shard: Shard, store: Store, { key, now }: Operation): Entry | undefined {
  const { arena } = shard;
  const entry = shard.table.find(key);
  if (entry === 0 || shard.isInvalid(entry)) return undefined;
  const meta = arena.words[entry + layout.META]!;
  const expiresAt = layout.deadlineOf(arena.words, entry);
  return {
    value: store.slab.takeValueOf(arena, entry),
    expired: layout.isExpired(meta, expiresAt, now),
    expiresAt,
    absent: (meta & layout.ABSENT) !== 0,
    staleWhileRevalidate: layout.stalePeriodOf(arena.words, entry, layout.STALE_WHILE_REVALIDATE),
    staleIfError: layout.stalePeriodOf(arena.words, entry, layout.STALE_IF_ERROR),
  };
}
