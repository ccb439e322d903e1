/** The one read path, from the engine to the shard: the clock, the statistics and the policy's share in a read. */
import { checkKey, isBytes, wrongType } from '../arguments.js';
import { ABSENT, LAPSED, requestsOf } from '../shard/entry.js';
import { Key } from '../shard/key.js';
import { readPlain, UNUSUAL } from '../shard/plain.js';
import { MISS, NEEDS_LOCK, NO_COPY, NO_LIMIT, readLocked, readOptimistically } from '../shard/read.js';
import { RemoveReason } from '../shard/reason.js';
import type { Shard } from '../shard/shard.js';
import { MAX_SLAB_VALUE, type Slab } from '../shard/slab.js';
import { HITS, MISSES } from '../threads/registry.js';
import { type Engine, threadOperation } from './engine.js';
import type { Operation } from './operation.js';
import type { Store } from './store.js';

// The flags of a read.
export const UNSEEN = 0;
/** It counts as a hit or a miss, and the policy hears of it. */
export const COUNTED = 1;
/** An expired entry is found too. */
const EVEN_EXPIRED = 2;

/** A value with what is known of its lifetime. */
export interface EntryInfo<V = Buffer> {
  value: V;
  /** True if the lifetime has ended. Every other read misses such an entry. */
  expired: boolean;
  /** The first moment at which it is expired, by the cache's clock; Infinity if there is none. */
  expiresAt: number;
}

/**
 * Reads the key that `locate` has just put in the engine's operation, and copies a value of up to `limit` bytes.
 * Returns the value's length or MISS. The operation's `found` has LAPSED exactly if the entry is expired.
 */
export function read(
  engine: Engine,
  shard: Shard,
  key: string,
  how: number,
  limit: number,
  target?: Uint8Array,
): number {
  const { store, operation } = engine;
  const { found, uses } = operation;
  const { hash } = operation.key;
  const isWatched = (how & COUNTED) !== 0 && store.hasSketch;
  const place = isWatched ? store.allocators[shard.id]!.policy.expectRead(hash) : 0;
  found.target = target;
  let length = store.settings.statsEnabled
    ? NEEDS_LOCK
    : readOptimistically(shard, operation.key, store.slab, limit, found);
  if (length === NEEDS_LOCK) {
    length = readSlowly(engine, key, how, limit, target, engine.now());
  } else if (length !== MISS && (found.meta & (LAPSED | ABSENT)) !== 0) {
    if ((found.meta & ABSENT) !== 0 || (how & EVEN_EXPIRED) === 0) length = MISS;
  } else if (length !== MISS && found.deadline !== Infinity) {
    // The clock comes last. Reading it waits for all loads from memory, which have overlapped by now.
    const now = engine.now();
    if (operation.uses !== uses || found.deadline <= now) length = readSlowly(engine, key, how, limit, target, now);
    else found.now = now;
  }
  if ((how & COUNTED) !== 0) countRead(store, shard, place, hash, length !== MISS && (found.meta & LAPSED) === 0);
  if (length === MISS) found.large = undefined;
  return length;
}

/** The way out of every difficulty: writers that do not pause, old views, expiry, a user's clock that called the cache. */
function readSlowly(
  engine: Engine,
  key: string,
  how: number,
  limit: number,
  target: Uint8Array | undefined,
  now: number,
): number {
  for (;;) {
    const shard = engine.locate(key);
    const { store, operation } = engine;
    const { found } = operation;
    found.target = target;
    found.now = now;
    found.newlyExpired = false;
    const length = shard.inspect(now, () =>
      readLocked(shard, operation.key, store.slab, limit, found, (how & COUNTED) !== 0),
    );
    if (found.newlyExpired) {
      shard.write(now, () => {
        const entry = shard.table.find(operation.key);
        if (entry !== 0 && shard.fate(entry) === RemoveReason.Expired) shard.lapse(entry);
      });
    }
    const isHidden = (found.meta & ((how & EVEN_EXPIRED) === 0 ? LAPSED | ABSENT : ABSENT)) !== 0;
    if (!store.hasNews) return isHidden ? MISS : length;
    // The callbacks and the logger may use the slab and the operation, so the read is made again after them.
    engine.finish();
  }
}

export function countRead(store: Store, shard: Shard, place: number, hash: number, hit: boolean): void {
  store.threads.counters[hit ? HITS : MISSES]!++;
  if (place !== 0) store.allocators[shard.id]!.policy.recordRead(place, hash, hit);
}

/** Hands over the value that a read has copied, and keeps no reference to it. */
export function takeValue(slab: Slab, { found }: Operation, length: number): Buffer {
  if (length <= MAX_SLAB_VALUE) return slab.take(length);
  const value = found.large!;
  found.large = undefined;
  return value;
}

export function get(engine: Engine, key: string): Buffer | undefined {
  const shard = engine.locate(key);
  const { store } = engine;
  const length = readUsually(engine, store, shard, key);
  return length === MISS ? undefined : takeValue(store.slab, threadOperation, length);
}

/** As `read` for a counted read of any value, by the short way where that will do. */
function readUsually(engine: Engine, store: Store, shard: Shard, key: string): number {
  const { found, uses } = threadOperation;
  const { hash } = threadOperation.key;
  const place = store.hasSketch ? store.allocators[shard.id]!.policy.expectRead(hash) : 0;
  const length = readPlain(shard, threadOperation.key, store.slab, found);
  if (length === UNUSUAL) return read(engine, shard, key, COUNTED, NO_LIMIT);
  if (length !== MISS && found.deadline !== Infinity) {
    const now = engine.now();
    if (threadOperation.uses !== uses || found.deadline <= now)
      return read(engine, engine.locate(key), key, COUNTED, NO_LIMIT);
  }
  countRead(store, shard, place, hash, length !== MISS);
  return length;
}

/** As get, but neither the statistics nor the policy hear of it. */
export function peek(engine: Engine, key: string): Buffer | undefined {
  const length = read(engine, engine.locate(key), key, UNSEEN, NO_LIMIT);
  return length === MISS ? undefined : takeValue(engine.store.slab, engine.operation, length);
}

export function getString(engine: Engine, key: string): string | undefined {
  const shard = engine.locate(key);
  const length = readUsually(engine, engine.store, shard, key);
  if (length === MISS) return undefined;
  const { slab } = engine.store;
  return length <= MAX_SLAB_VALUE ? slab.text(length) : takeValue(slab, engine.operation, length).toString();
}

export function getInto(engine: Engine, key: string, target: Uint8Array): number {
  if (!isBytes(target)) throw wrongType('target', 'a Uint8Array', target);
  const length = read(engine, engine.locate(key), key, COUNTED, Math.min(target.length, NO_LIMIT), target);
  engine.operation.found.target = undefined;
  if (length > 0 && length <= MAX_SLAB_VALUE && length <= target.length) target.set(engine.store.slab.view(length));
  return length;
}

export function getWithInfo(engine: Engine, key: string): EntryInfo | undefined {
  const length = read(engine, engine.locate(key), key, COUNTED | EVEN_EXPIRED, NO_LIMIT);
  if (length === MISS) return undefined;
  const { store, operation } = engine;
  const { meta, deadline } = operation.found;
  return { value: takeValue(store.slab, operation, length), expired: (meta & LAPSED) !== 0, expiresAt: deadline };
}

export const has = (engine: Engine, key: string): boolean =>
  read(engine, engine.locate(key), key, UNSEEN, NO_COPY) !== MISS;

export function timeLeft(engine: Engine, key: string): number | undefined {
  if (!has(engine, key)) return undefined;
  const { deadline, now } = engine.operation.found;
  return deadline === Infinity ? Infinity : deadline - now;
}

export function requestCount(engine: Engine, key: string): number {
  checkKey(key);
  const now = engine.now();
  const count = engine.locate(key).inspect(now, (shard) => {
    const entry = shard.table.find(engine.operation.key);
    return shard.isLive(entry) ? requestsOf(shard.arena.words, entry) : 0;
  });
  engine.finish();
  return count;
}

/** Reads the keys `prefix + key` without flattening those strings, which would add a quarter to the time of a hit. */
export class PrefixedReader {
  /** What it was given, padded with "\0" to whole words. */
  readonly prefix: string;
  private readonly engine: Engine;
  private readonly encoded = new Key();

  constructor(engine: Engine, prefix: string) {
    this.engine = engine;
    this.prefix = prefix.padEnd(Math.ceil(prefix.length / 4) * 4, '\0');
    this.encoded.encode(this.prefix, engine.store.seed);
  }

  get(key: string): Buffer | undefined {
    const { engine, encoded } = this;
    if (typeof key !== 'string') throw wrongType('key', 'a string', key);
    const { store, operation } = engine;
    const whole = this.prefix + key;
    operation.begin();
    const isEncoded =
      !engine.hasCustomHasher && encoded.isShortPrefix && operation.key.encodeAfter(encoded, key, store.seed);
    const shard = isEncoded ? store.shardOf(operation.key.hash) : engine.locate(whole);
    const length = readUsually(engine, store, shard, whole);
    return length === MISS ? undefined : takeValue(store.slab, operation, length);
  }
}
