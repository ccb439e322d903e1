/** Reads of one key: the clock, the statistics and the policy's share in them. shard/read.ts gets the bytes. */
import { isBytes, wrongType } from '../arguments.js';
import { sampleRead } from '../inspect/sampling.js';
import * as layout from '../shard/entry.js';
import { ABSENT, isExpired, LAPSED } from '../shard/entry.js';
import { Key } from '../shard/key.js';
import { WRITING } from '../shard/lock.js';
import { MISS, NEEDS_LOCK, NO_COPY, NO_LIMIT, readEntry, readOptimistically, TORN } from '../shard/read.js';
import { READING, type Shard } from '../shard/shard.js';
import { copyValue, MAX_SLAB_VALUE } from '../shard/slab.js';
import { tagsOf } from '../tags/tag-list.js';
import { SAMPLING } from '../threads/control.js';
import { HITS, MISSES } from '../threads/registry.js';
import type { Engine } from './engine.js';
import { type Locked, lockKey, type Operation } from './operation.js';
import type { Store } from './store.js';

// The flags of a read.
export const UNSEEN = 0;
/** It counts as a hit or a miss, and the policy is told of it. */
export const COUNTED = 1;
/** An expired entry is found too. */
const EVEN_EXPIRED = 2;

/** A read takes the lock after this many tries without it. */
const TRIES = 64;
/** A try that was torn has copied its value in vain, so it counts as this many. */
const TRIES_WHEN_TORN = 24;
const MAX_REQUESTS = 2 ** 32 - 1;

/** A value with what is known of its lifetime. */
export interface EntryInfo<V = Buffer> {
  value: V;
  /** True if the lifetime has ended. Every other read misses such an entry. */
  expired: boolean;
  /** The first moment at which it is expired, by the cache's clock; Infinity if there is none. */
  expiresAt: number;
}

/** What `inspect` tells of an entry. */
export interface EntryDetails {
  /** The value's length. */
  bytes: number;
  /** The first moment at which it is expired, by the cache's clock; Infinity if there is none. */
  expiresAt: number;
  cost: number;
  tags: string[];
}

export const beginRead = (engine: Engine, key: string): Operation => engine.begin(key, engine.nowForRead());

/**
 * Reads the key of an operation that has just begun, and copies a value of up to `limit` bytes. Returns the value's
 * length or MISS. After a hit, `operation.found` describes the entry, and has LAPSED exactly if that is expired.
 */
export function read(engine: Engine, operation: Operation, key: string, how: number, limit: number): number {
  const { store } = engine;
  const { found } = operation;
  const { hash } = operation.key;
  const shard = store.shardOf(hash);
  const isCounted = (how & COUNTED) !== 0;
  const place = isCounted ? expectRead(store, shard, hash) : 0;
  let length = readOptimistically(shard, operation.key, store.slab, limit, found);
  if (length < MISS || (length !== MISS && hasJustExpired(operation))) {
    length = readSlowly(engine, operation, key, limit, isCounted);
  }
  const isHit = length !== MISS && (found.meta & (LAPSED | ABSENT)) === 0;
  if (isCounted) countRead(store, shard, place, hash, isHit);
  if (isHit || (length !== MISS && (how & EVEN_EXPIRED) !== 0 && (found.meta & ABSENT) === 0)) return length;
  found.large = undefined;
  return MISS;
}

/** Whether the entry that a read has found is expired, and not yet marked as LAPSED. */
function hasJustExpired(operation: Operation): boolean {
  const { meta, deadline } = operation.found;
  if (deadline === Infinity || (meta & LAPSED) !== 0) return false;
  // The system's clock comes last. Reading it waits for all loads from memory, which have overlapped by now.
  if (Number.isNaN(operation.now)) operation.now = Date.now();
  return isExpired(meta, deadline, operation.now);
}

/** The slow path of every read: for a write that came in between, views that are out of date, and expiry. */
function readSlowly(engine: Engine, operation: Operation, key: string, limit: number, isCounted: boolean): number {
  const { found } = operation;
  const readLocked: Locked<number> = (shard, { slab }) => {
    const entry = shard.table.find(operation.key);
    if (isCounted && shard.isLive(entry)) countRequest(shard, entry);
    return readEntry(shard, entry, slab, limit, found, true);
  };
  const lapseAndRead: Locked<number> = (shard, store) => {
    shard.lapseIfExpired(shard.table.find(operation.key));
    return readLocked(shard, store, operation);
  };
  const attempt = (store: Store): number => {
    let length = TORN;
    for (let left = TRIES; left > 0 && length < MISS && length !== NEEDS_LOCK; ) {
      length = readOptimistically(store.shardOf(operation.key.hash), operation.key, store.slab, limit, found);
      left -= length === TORN ? TRIES_WHEN_TORN : 1;
    }
    if (length < MISS) length = lockKey(store, operation, READING, readLocked);
    if (length !== MISS && hasJustExpired(operation)) length = lockKey(store, operation, WRITING, lapseAndRead);
    // The callbacks and the logger may use the slab and the operation, so the read is made again after them.
    return store.hasEvents ? TORN : length;
  };
  for (;;) {
    // The time comes first here. An entry that is expired by it was expired when it was read.
    engine.begin(key, engine.now(), operation);
    const length = engine.run(attempt);
    if (length !== TORN) return length;
  }
}

function countRequest({ arena: { words } }: Shard, entry: number): void {
  if (!layout.hasExtra(words, entry, layout.HAS_REQUESTS)) return;
  words[layout.extraAt(words, entry, layout.HAS_REQUESTS)] = Math.min(
    layout.requestsOf(words, entry) + 1,
    MAX_REQUESTS,
  );
}

/** Tells the policy that a read begins. Returns the key's place in the sketch, or 0. */
export const expectRead = (store: Store, shard: Shard, hash: number): number =>
  store.hasSketch ? (store.allocators[shard.id]!.policy.sketch?.prefetch(hash) ?? 0) : 0;

export function countRead(store: Store, shard: Shard, place: number, hash: number, hit: boolean): void {
  store.threads.counters[hit ? HITS : MISSES]!++;
  if (store.control.words[SAMPLING] !== 0) sampleRead(store, hash);
  // A slow read may have outlasted its shard.
  if (place !== 0) store.allocators[shard.id]?.policy.recordRead?.(place, hash, hit);
}

/** As `read` for the whole value, which it hands over. */
export function readValue(engine: Engine, operation: Operation, key: string, how: number): Buffer | undefined {
  const length = read(engine, operation, key, how, NO_LIMIT);
  if (length === MISS) return undefined;
  return length <= MAX_SLAB_VALUE ? engine.store.slab.take(length) : operation.found.takeLarge();
}

/** The fast path: `readValue` for a counted read that misses, or finds a small live value at the first try. */
export function get(engine: Engine, key: string, operation = beginRead(engine, key)): Buffer | undefined {
  const { store } = engine;
  const { found } = operation;
  const { hash } = operation.key;
  const shard = store.shardOf(hash);
  const place = expectRead(store, shard, hash);
  const length = readOptimistically(shard, operation.key, store.slab, MAX_SLAB_VALUE, found);
  if (length !== MISS) {
    const isUsual = length >= 0 && length <= MAX_SLAB_VALUE && (found.meta & (LAPSED | ABSENT)) === 0;
    if (!isUsual || hasJustExpired(operation)) return readValue(engine, operation, key, COUNTED);
  }
  countRead(store, shard, place, hash, length !== MISS);
  return length === MISS ? undefined : store.slab.take(length);
}

export const peek = (engine: Engine, key: string): Buffer | undefined =>
  readValue(engine, beginRead(engine, key), key, UNSEEN);

export const has = (engine: Engine, key: string): boolean =>
  read(engine, beginRead(engine, key), key, UNSEEN, NO_COPY) !== MISS;

export function getString(engine: Engine, key: string): string | undefined {
  const operation = beginRead(engine, key);
  const length = read(engine, operation, key, COUNTED, NO_LIMIT);
  if (length === MISS) return undefined;
  return length <= MAX_SLAB_VALUE ? engine.store.slab.text(length) : operation.found.takeLarge().toString();
}

export function getInto(engine: Engine, key: string, target: Uint8Array): number {
  if (!isBytes(target)) throw wrongType('target', 'a Uint8Array', target);
  const length = read(engine, beginRead(engine, key), key, COUNTED, Math.min(target.length, MAX_SLAB_VALUE));
  if (length <= 0 || length > target.length) return length;
  if (length > MAX_SLAB_VALUE) return getLargeInto(engine, key, target);
  engine.store.slab.copyOut(length, target);
  return length;
}

/** A large value goes straight to the target. That takes the lock, since the target must never see a torn one. */
function getLargeInto(engine: Engine, key: string, target: Uint8Array): number {
  return engine.inspect(key, engine.now(), (shard, _store, operation) => {
    const entry = shard.table.find(operation.key);
    if (!shard.isLive(entry)) return MISS;
    const length = layout.valueLength(shard.arena.words, entry);
    if (length <= target.length) copyValue(shard.arena, entry, target, 0, length);
    return length;
  });
}

export function getWithInfo(engine: Engine, key: string): EntryInfo | undefined {
  const operation = beginRead(engine, key);
  const value = readValue(engine, operation, key, COUNTED | EVEN_EXPIRED);
  const { meta, deadline } = operation.found;
  return value && { value, expired: (meta & LAPSED) !== 0, expiresAt: deadline };
}

export function timeLeft(engine: Engine, key: string): number | undefined {
  const operation = beginRead(engine, key);
  if (read(engine, operation, key, UNSEEN, NO_COPY) === MISS) return undefined;
  const { deadline } = operation.found;
  return deadline === Infinity ? Infinity : deadline - operation.now;
}

export const requestCount = (engine: Engine, key: string): number =>
  engine.inspect(key, engine.now(), (shard, _store, operation) => {
    const entry = shard.table.find(operation.key);
    return shard.isLive(entry) ? layout.requestsOf(shard.arena.words, entry) : 0;
  });

export const inspect = (engine: Engine, key: string): EntryDetails | undefined =>
  engine.inspect(key, engine.now(), (shard, _store, operation) => {
    const { arena } = shard;
    const entry = shard.table.find(operation.key);
    if (!shard.isLive(entry)) return undefined;
    return {
      bytes: layout.valueLength(arena.words, entry),
      expiresAt: layout.deadlineOf(arena.words, entry),
      cost: layout.costOf(arena.words, entry),
      tags: tagsOf(arena, entry),
    };
  });

/** Reads the keys `prefix + key` without flattening those strings, which would add a quarter to the time of a hit. */
export class PrefixedReader {
  /** What it was given, padded with "\0" to whole words. */
  readonly prefix: string;
  readonly #engine: Engine;
  readonly #encoded = new Key();

  constructor(engine: Engine, prefix: string) {
    this.#engine = engine;
    this.prefix = prefix.padEnd(Math.ceil(prefix.length / 4) * 4, '\0');
    this.#encoded.encode(this.prefix, engine.store.seed);
  }

  get(key: string): Buffer | undefined {
    if (typeof key !== 'string') throw wrongType('key', 'a string', key);
    const engine = this.#engine;
    const whole = this.prefix + key;
    const now = engine.nowForRead();
    return get(engine, whole, engine.beginAfter(this.#encoded, key, now) ?? engine.begin(whole, now));
  }
}
