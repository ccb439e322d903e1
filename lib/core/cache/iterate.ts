/**
 * Walks the cache by its keys' hashes, a batch for each turn of a lock. The low bits of a hash say which part it is in,
 * and a walk has a part for each shard that it starts with. Between batches, entries move, indexes are resized, and even
 * the shards may be replaced. But a key's hash stays, so one that is there throughout is met exactly once.
 */

import { setImmediate } from 'node:timers/promises';
import { wrongType } from '../arguments.js';
import { BigCacheError } from '../errors.js';
import { SLICE_MS } from '../memory/timers.js';
import type { Arena } from '../shard/arena.js';
import * as layout from '../shard/entry.js';
import { WRITES } from '../shard/header.js';
import { keyOf } from '../shard/key.js';
import { WRITING } from '../shard/lock.js';
import { RemoveReason } from '../shard/reason.js';
import { MOVED, NO_TIME, READING, type Shard } from '../shard/shard.js';
import { copyValue } from '../shard/slab.js';
import { BUCKET_BYTES, HASHES } from '../shard/table.js';
import { tagsOf } from '../tags/tag-list.js';
import type { Engine } from './engine.js';
import { has, peek } from './reader.js';
import type { Store } from './store.js';

/** The cursor after the last batch. */
export const END = -1;
/** A batch covers this many buckets, or fewer where their entries would take more words than the second figure. */
const BATCH_BUCKETS = 512;
const BATCH_WORDS = 64 * 1024;

/** Where a walk stands: at `cursor` among the hashes whose low bits are `part`, of so many `parts`. */
export interface Position {
  readonly part: number;
  readonly parts: number;
  readonly cursor: number;
}

/** Receives the entries and internal records of a batch under their shard's lock. */
type Visit = (shard: Shard, entries: number[]) => void;

/** The hash at which a batch of this shard should end. It needs the lock. */
function batchEnd({ table, rings, main, window }: Shard, cursor: number): number {
  const count = rings.reduce((sum, ring) => sum + ring.count, 0);
  if (count === 0) return HASHES;
  const words = main.liveWords + window.liveWords;
  const share = Math.min(BATCH_BUCKETS / table.buckets, Math.max(BATCH_WORDS / words, 1 / count));
  return Math.min(HASHES, cursor + Math.ceil(share * HASHES));
}

/** Visits the batch that starts at a position, and returns the next cursor. */
export function visitBatch(store: Store, position: Position, mode: number, now: number, visit: Visit): number {
  const { cursor } = position;
  store.follow();
  const shards = [store.move?.from, store.set].flatMap((set) => set?.allocatorOf(position.part).shard ?? []);
  const end = Math.min(...shards.map((shard) => shard.inspect(now, batchEnd, cursor)));
  const visitPart = (part: number, parts: number): void => {
    const visitLocked = (shard: Shard): void => {
      const entries: number[] = [];
      if (shard.count + shard.internal.count > 0) {
        shard.table.forEachBetween(cursor, end, (entry, hash) => (hash & (parts - 1)) === part && entries.push(entry));
      }
      visit(shard, entries);
    };
    while (store.parts <= parts) {
      const shard = store.move?.shardOfRange(part, cursor, end) ?? store.set.allocatorOf(part).shard;
      if ((shard.locked(mode, now, visitLocked, undefined, undefined, true) as unknown) !== MOVED) return;
    }
    // The cache has got more shards since the walk began, so this part lies in several.
    visitPart(part, 2 * parts);
    visitPart(part + parts, 2 * parts);
  };
  visitPart(position.part, position.parts);
  return end === HASHES ? END : end;
}

/** Gives each batch to `visit` under the lock, and yields what that returns once the lock is free. */
function* walk<R>(
  engine: Engine,
  mode: number,
  time: () => number,
  visit: (shard: Shard, entries: number[]) => R,
): Generator<R, void> {
  const { parts } = engine.store;
  const results: R[] = [];
  const collect: Visit = (shard, entries) => results.push(visit(shard, entries));
  for (let part = 0; part < parts; part++) {
    for (let cursor = 0; cursor !== END; ) {
      const now = time();
      cursor = engine.run((store) => visitBatch(store, { part, parts, cursor }, mode, now, collect));
      yield* results.splice(0);
    }
  }
}

export const isListed = ({ arena }: Shard, entry: number): boolean =>
  (arena.words[entry + layout.META]! & layout.UNLISTED) === 0;

/** Every key with this prefix that has an entry, live or not. */
function* allKeys(engine: Engine, prefix: string): Generator<string, void> {
  const keysOf = (shard: Shard, entries: number[]): string[] =>
    entries.filter((entry) => isListed(shard, entry)).map((entry) => keyOf(shard.arena, entry));
  for (const batch of walk(engine, READING, () => NO_TIME, keysOf))
    yield* batch.filter((key) => key.startsWith(prefix));
}

export function* keys(engine: Engine, prefix = ''): Generator<string, void> {
  for (const key of allKeys(engine, prefix)) if (has(engine, key)) yield key;
}

export function* entries(engine: Engine, prefix = ''): Generator<[string, Buffer], void> {
  for (const key of allKeys(engine, prefix)) {
    const value = peek(engine, key);
    if (value !== undefined) yield [key, value];
  }
}

export function* values(engine: Engine): Generator<Buffer, void> {
  for (const [, value] of entries(engine)) yield value;
}

/** Removes those of a batch whose keys pass a test, and so ends their loads. Returns the keys of the live entries. */
export function removeWhere(
  shard: Shard,
  entries: number[],
  test: (key: string) => boolean,
  reason: RemoveReason,
): string[] {
  const live: string[] = [];
  // A load whose lease was lost for want of room learns from this count that it may have been overtaken.
  shard.totals[WRITES]!++;
  // Removals leave the other entries where they are, so the addresses stay right.
  for (const entry of entries) {
    const key = keyOf(shard.arena, entry);
    if (!test(key)) continue;
    if (isListed(shard, entry) && shard.isLive(entry)) live.push(key);
    shard.removeAs(entry, reason);
  }
  return live;
}

/** Ends the loads of a shard whose keys pass a test. It needs the lock for writing. */
export function endLoadsWhere(shard: Shard, test: (key: string) => boolean): void {
  const { internal } = shard;
  const leases = internal.pages().flatMap((page) => internal.entriesIn(page));
  removeWhere(shard, leases, test, RemoveReason.Deleted);
}

/**
 * Removes the entries whose keys start with `prefix`. It works while it is iterated, and yields for each batch how many
 * of the entries were live. It needs no hasher, and counts no deletes.
 */
export function* removePrefix(engine: Engine, prefix: string, reason: RemoveReason): Generator<number, void> {
  const hasPrefix = (key: string): boolean => key.startsWith(prefix);
  // The loads end first. One that went on during the walk could store its result where the walk has already been.
  for (const shard of engine.store.eachShard()) {
    engine.run(() => shard.write(NO_TIME, endLoadsWhere, hasPrefix));
    yield 0;
  }
  const remove = (shard: Shard, entries: number[]): number => removeWhere(shard, entries, hasPrefix, reason).length;
  yield* walk(engine, WRITING, () => engine.now(), remove);
}

export async function deletePrefix(engine: Engine, prefix: string): Promise<number> {
  if (typeof prefix !== 'string') throw wrongType('prefix', 'a string', prefix);
  if (prefix === '') throw new BigCacheError('ERR_INVALID_ARGUMENT', 'prefix is empty; use reset() to remove all keys');
  let deleted = 0;
  let sliceEnd = performance.now() + SLICE_MS;
  for (const count of removePrefix(engine, prefix, RemoveReason.Deleted)) {
    deleted += count;
    if (performance.now() < sliceEnd) continue;
    await setImmediate();
    sliceEnd = performance.now() + SLICE_MS;
  }
  return deleted;
}

/** An entry in shared memory. It is valid only while the visit lasts. */
export class ScannedEntry {
  readonly #arena: Arena;
  readonly #address: number;

  constructor(arena: Arena, address: number) {
    this.#arena = arena;
    this.#address = address;
  }

  /** The bytes of the cache that it takes, with its header and its bucket. */
  get size(): number {
    return layout.sizeOf(this.#arena.words, this.#address) * 4 + BUCKET_BYTES;
  }

  get valueLength(): number {
    return layout.valueLength(this.#arena.words, this.#address);
  }

  get deadline(): number {
    return layout.deadlineOf(this.#arena.words, this.#address);
  }

  get renewable(): boolean {
    return (this.#arena.words[this.#address + layout.META]! & layout.OWN_DEADLINE) === 0;
  }

  get grace(): number {
    return layout.extraFloat(this.#arena.words, this.#address, layout.HAS_GRACE);
  }

  get staleWhileRevalidate(): number | undefined {
    return layout.stalePeriodOf(this.#arena.words, this.#address, layout.STALE_WHILE_REVALIDATE);
  }

  get staleIfError(): number | undefined {
    return layout.stalePeriodOf(this.#arena.words, this.#address, layout.STALE_IF_ERROR);
  }

  get cost(): number {
    return layout.costOf(this.#arena.words, this.#address);
  }

  key(): string {
    return keyOf(this.#arena, this.#address);
  }

  tags(): string[] {
    return tagsOf(this.#arena, this.#address);
  }

  copyValue(target: Uint8Array, offset: number): void {
    copyValue(this.#arena, this.#address, target, offset, this.valueLength);
  }
}

/**
 * Visits one batch of the entries that are not transient, and at `now` are live or in their stale period. `visit` runs
 * under the shard's lock and must only copy. Start with cursor 0; returns the next cursor, or -1 after the last batch.
 */
export function scan(engine: Engine, position: Position, now: number, visit: (entry: ScannedEntry) => void): number {
  const visitSaved: Visit = (shard, entries) => {
    const { words } = shard.arena;
    for (const entry of entries) {
      if (!isListed(shard, entry) || layout.hasExtra(words, entry, layout.TRANSIENT)) continue;
      const isStale = layout.deadlineOf(words, entry) <= now && now < layout.dueOf(words, entry);
      if (isStale ? !shard.isInvalid(entry) : shard.isLive(entry)) visit(new ScannedEntry(shard.arena, entry));
    }
  };
  return engine.run((store) => visitBatch(store, position, READING, now, visitSaved));
}
