/** What a write does before and after it holds the lock, and the plain writes. */
import { checkAmount, checkKey, checkValue, toBuffer, type Value } from '../arguments.js';
import { BigCacheError } from '../errors.js';
import { dropLease } from '../load/lease-record.js';
import { realSetTimeout } from '../memory/timers.js';
import { LOOP_BYTES } from '../shard/copy.js';
import { ABSENT, HAS_REQUESTS, HAS_TAGS, OWN_DEADLINE, TRANSIENT, valueLength } from '../shard/entry.js';
import { DELETE_HITS, DELETE_MISSES } from '../shard/header.js';
import { writePlain } from '../shard/plain.js';
import { RemoveReason } from '../shard/reason.js';
import type { Shard } from '../shard/shard.js';
import { encodeTags } from '../tags/tag-list.js';
import { ACCOUNTING, EVICTING, EXPIRING, WATCHED } from '../threads/control.js';
import { enforceBudget } from './bulk.js';
import { type Engine, type Locked, threadOperation } from './engine.js';
import type { Operation } from './operation.js';
import type { WriteOptions } from './options.js';
import { NEEDS_PAGES, NO_MEMORY, put, retrying, STORED, TOO_BIG, UNMET, UNSTAMPED } from './put.js';
import type { Store } from './store.js';

/** A write that has been checked, and for which the user's functions have run. */
export interface Write {
  readonly value: Value;
  readonly options: WriteOptions | undefined;
  readonly cost: number;
  readonly now: number;
}

export function costOfWrite(engine: Engine, value: Value, options: WriteOptions | undefined): number {
  const { cost } = engine;
  return options?.cost ?? (cost === undefined ? 1 : checkAmount('the result of cost', cost(toBuffer(value))));
}

export const timeOfWrite = (engine: Engine, options: WriteOptions | undefined): number =>
  options?.ttl || options?.deadline !== undefined ? engine.now() : engine.nowIf(EXPIRING | EVICTING);

/** A whole write. Returns STORED, REFUSED, or what `locked` has ended it with. */
export function write(
  engine: Engine,
  key: string,
  value: Value,
  options: WriteOptions | undefined,
  locked: Locked<number>,
): number {
  checkKey(key);
  checkValue(value);
  const cost = costOfWrite(engine, value, options);
  const now = timeOfWrite(engine, options);
  return finishWrite(engine, engine.locate(key), threadOperation, { value, options, cost, now }, locked);
}

/** As `write` for `set`, by the short way where that will do. */
export function set(engine: Engine, key: string, value: Value, options: WriteOptions | undefined): boolean {
  if (engine.cost !== undefined || !isPlain(options)) return write(engine, key, value, options, putAlways) === STORED;
  checkKey(key);
  checkValue(value);
  const now = timeOfWrite(engine, options);
  const shard = engine.locate(key);
  const { store } = engine;
  if (setPlain(store, shard, threadOperation, value, options?.ttl, now)) return true;
  return finishWrite(engine, shard, threadOperation, { value, options, cost: 1, now }, putAlways) === STORED;
}

export const isPlain = (options: WriteOptions | undefined): boolean =>
  options === undefined ||
  (options.cost ?? options.tags ?? options.staleWhileRevalidate ?? options.staleIfError) === undefined;

const mayBePlain = (store: Store, key: Operation['key'], value: Value): boolean =>
  key.length <= store.plainKeyWords &&
  value.length <= LOOP_BYTES &&
  !store.control.has(WATCHED) &&
  setTimeout === realSetTimeout;

/** Tries the short way for a write whose only option is its `ttl`. False if it must go the general way. */
export function setPlain(
  store: Store,
  shard: Shard,
  { key, draft }: Operation,
  value: Value,
  ttl: number | undefined,
  now: number,
): boolean {
  if (!mayBePlain(store, key, value)) return false;
  // A new key that the policy has to judge need not take the lock twice.
  if (store.hasSketch && shard.table.findHash(key.hash) === 0) return false;
  const lifetime = ttl === undefined ? store.settings.lifeWindow : ttl || Infinity;
  if (ttl !== undefined && ttl !== 0) store.control.raise(EXPIRING);
  draft.setValue(value);
  draft.flags = ttl === undefined ? 0 : OWN_DEADLINE;
  draft.deadline = lifetime === Infinity ? lifetime : now + lifetime;
  draft.birth = (now - store.epoch) | 0;
  return writePlain(shard, key, draft, now, !store.hasSketch, true);
}

/** The same for an entry that was saved earlier, if its key has no entry. */
export function restorePlain(
  store: Store,
  shard: Shard,
  { key, draft }: Operation,
  value: Value,
  options: WriteOptions,
  now: number,
): boolean {
  const { deadline, cost, grace, tags, staleWhileRevalidate, staleIfError } = options;
  if (deadline === undefined || cost !== 1 || grace || (tags ?? staleWhileRevalidate ?? staleIfError) !== undefined)
    return false;
  if (!mayBePlain(store, key, value)) return false;
  if (deadline !== Infinity) store.control.raise(EXPIRING);
  draft.setValue(value);
  draft.flags = options.renewable ? 0 : OWN_DEADLINE;
  draft.deadline = deadline;
  draft.birth = (now - store.epoch) | 0;
  return writePlain(shard, key, draft, now, !store.hasSketch, false);
}

/** The rest of a write whose key has been located. */
export function finishWrite(
  engine: Engine,
  shard: Shard,
  operation: Operation,
  write: Write,
  locked: Locked<number>,
  mayEvict = true,
): number {
  const { store } = engine;
  let outcome = attempt(store, shard, operation, write, locked);
  if (outcome === NEEDS_PAGES) {
    outcome = retrying(
      store,
      shard,
      operation,
      write.now,
      () => attempt(store, shard, operation, write, locked),
      mayEvict,
    );
  }
  return conclude(engine, shard, operation, outcome === TOO_BIG && !mayEvict ? UNMET : outcome);
}

/** Fills in the draft, and runs `locked`. */
function attempt(store: Store, shard: Shard, operation: Operation, write: Write, locked: Locked<number>): number {
  // Before the lock: an oversized write changes nothing, not even by removing an expired entry.
  return fillDraft(store, operation, write) ? shard.write(write.now, locked, store, operation) : TOO_BIG;
}

/** Returns false if the entry is too big. */
export function fillDraft(store: Store, { key, draft }: Operation, { value, options, cost, now }: Write): boolean {
  const { settings } = store;
  draft.reset(value);
  if (settings.lifeWindow !== Infinity) draft.deadline = now + settings.lifeWindow;
  draft.birth = (now - store.epoch) | 0;
  if (settings.statsEnabled) draft.extras = HAS_REQUESTS;
  if (cost !== 1) draft.setCost(cost);
  if (options !== undefined) applyOptions(store, draft, options, now);
  return draft.measure(key, store.plainKeyWords) <= settings.maxEntryWords;
}

function applyOptions(store: Store, draft: Operation['draft'], options: WriteOptions, now: number): void {
  const { ttl, deadline, grace, staleWhileRevalidate, staleIfError, account, tags } = options;
  if (deadline !== undefined) draft.deadline = deadline;
  else if (ttl !== undefined) draft.deadline = ttl === 0 ? Infinity : now + ttl;
  if (deadline === undefined ? ttl !== undefined : !options.renewable) draft.flags |= OWN_DEADLINE;
  if (draft.deadline !== Infinity) {
    store.control.raise(EXPIRING);
    const hasGrace = grace || staleWhileRevalidate !== undefined || staleIfError !== undefined;
    if (hasGrace) draft.setGrace(grace ?? 0, staleWhileRevalidate, staleIfError);
  }
  if (options.absent) draft.flags |= ABSENT;
  if (options.transient) draft.extras |= TRANSIENT;
  if (account !== undefined) {
    store.control.raise(ACCOUNTING);
    draft.setAccount(account.id);
  }
  if (tags !== undefined && tags.length > 0) {
    draft.setTags(encodeTags(tags, store.seed));
    draft.stamp = UNSTAMPED;
  }
}

/** Does what a write owes once its lock is free, and ends the operation. It throws for TOO_BIG and NO_MEMORY. */
function conclude(engine: Engine, shard: Shard, operation: Operation, outcome: number): number {
  const { store } = engine;
  const { draft } = operation;
  draft.release();
  if (outcome === TOO_BIG || outcome === NO_MEMORY) {
    const error = failureOf(store, shard, operation, outcome);
    engine.finish();
    throw error;
  }
  if ((draft.extras & HAS_TAGS) !== 0) store.invalidations.assist();
  if (setTimeout !== realSetTimeout) store.onDeadline?.(draft.deadline);
  if (store.budget.limited && outcome === STORED) enforceBudget(engine, shard.id, shard.now);
  engine.finish();
  return outcome;
}

export function failureOf(store: Store, shard: Shard, { key, draft }: Operation, outcome: number): Error {
  if (outcome === NO_MEMORY) {
    const message = `no memory for a value of ${draft.length} bytes; set hardMaxCacheSize, so that old entries make room`;
    return shard.arena.failure ?? new BigCacheError('ERR_OUT_OF_MEMORY', message);
  }
  draft.measureExtended(key);
  const limit = Math.max(0, (store.settings.maxEntryWords - draft.valueOffset) * 4);
  return new BigCacheError(
    'ERR_ENTRY_TOO_BIG',
    `the value takes ${draft.length} bytes, and with this key and these options the limit is ${limit}; ` +
      "an entry must fit in one shard's share of the cap, so raise hardMaxCacheSize or use fewer shards",
  );
}

export const putAlways: Locked<number> = (shard, store, operation) =>
  put(shard, store, operation, shard.table.find(operation.key));

export const putIfAbsent: Locked<number> = (shard, store, operation) => {
  const entry = shard.table.find(operation.key);
  return shard.isLive(entry) ? UNMET : put(shard, store, operation, entry);
};

/** Whether a live entry has these bytes. */
export function holds(shard: Shard, store: Store, entry: number, expected: Uint8Array): boolean {
  const hasLength = shard.isLive(entry) && valueLength(shard.arena.words, entry) === expected.length;
  return hasLength && store.slab.takeValueOf(shard.arena, entry).equals(expected);
}

export function compareAndSet(
  engine: Engine,
  key: string,
  expected: Value,
  value: Value,
  options: WriteOptions | undefined,
): boolean {
  checkValue(expected, 'expected');
  const bytes = toBuffer(expected);
  const putIfEqual: Locked<number> = (shard, store, operation) => {
    const entry = shard.table.find(operation.key);
    return holds(shard, store, entry, bytes) ? put(shard, store, operation, entry) : UNMET;
  };
  return write(engine, key, value, options, putIfEqual) === STORED;
}

/** Removes whatever the key has. Returns whether that was a live entry. */
export const removeEntry: Locked<boolean> = (shard, _store, { key }) => {
  dropLease(shard, key);
  const entry = shard.table.find(key);
  const isLive = shard.isLive(entry);
  if (entry !== 0) shard.remove(entry, (isLive ? 0 : shard.fate(entry)) || RemoveReason.Deleted);
  shard.totals[isLive ? DELETE_HITS : DELETE_MISSES]!++;
  return isLive;
};

export function expire(engine: Engine, key: string, ttl: number): boolean {
  checkKey(key);
  const lifetime = checkAmount('ttl', ttl) || Infinity;
  const now = engine.now();
  if (lifetime !== Infinity) engine.store.control.raise(EXPIRING);
  if (setTimeout !== realSetTimeout) engine.store.onDeadline?.(now + lifetime);
  return engine.change(key, now, (shard, _store, operation) => {
    const entry = shard.table.find(operation.key);
    const isLive = shard.isLive(entry);
    if (isLive) shard.setDeadline(entry, now + lifetime);
    return isLive;
  });
}
