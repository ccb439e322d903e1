/** The writes that depend on the entry which the key has. */
import { checkAmount, checkKey, checkValue, toBuffer, type Value, wrongType } from '../arguments.js';
import { BigCacheError } from '../errors.js';
import type { Draft } from '../shard/draft.js';
import * as layout from '../shard/entry.js';
import type { Shard } from '../shard/shard.js';
import { EXPIRING } from '../threads/control.js';
import { HITS, MISSES } from '../threads/registry.js';
import type { Engine } from './engine.js';
import {
  deadlineAfter,
  type Locked,
  NOT_AN_INTEGER,
  noteDeadline,
  type Operation,
  REFUSED,
  STORED,
  TOO_BIG,
  UNMET,
} from './operation.js';
import type { WriteOptions } from './options.js';
import { put, putAfter, removeEntry } from './put.js';
import { peek } from './reader.js';
import type { Store } from './store.js';
import { write } from './writer.js';

/** From this length on, a value that is appended to gets room to grow by the factor, so that few appends copy it. */
const GROWING_BYTES = 512;
const GROWTH = 1.25;

/** An integer in the one form that Redis writes and accepts. */
const INTEGER = /^(?:0|-?[1-9]\d*)$/;
const MAX_INTEGER_LENGTH = String(Number.MIN_SAFE_INTEGER).length;

/** Gives the draft an entry's deadline. A write that `renews` lifeWindow keeps only a deadline from the entry's own ttl. */
function keepDeadline({ arena }: Shard, draft: Draft, entry: number, renews: boolean): void {
  const own = arena.words[entry + layout.META]! & layout.OWN_DEADLINE;
  if (own === 0 && renews) return;
  draft.deadline = layout.deadlineOf(arena.words, entry);
  draft.flags = own;
}

/** Stores a draft that has changed since it was measured. */
function putChanged(shard: Shard, store: Store, operation: Operation, entry: number): number {
  const size = operation.draft.measure(operation.key, store.plainKeyWords);
  return size > store.settings.maxEntryWords ? TOO_BIG : put(shard, store, operation, entry);
}

/** Whether a live entry has these bytes. */
function holds(shard: Shard, store: Store, entry: number, expected: Uint8Array): boolean {
  const hasLength = shard.isLive(entry) && layout.valueLength(shard.arena.words, entry) === expected.length;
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

const putAppended: Locked<number> = (shard, store, operation) => {
  const { arena } = shard;
  const { key, draft } = operation;
  const entry = shard.table.find(key);
  if (!shard.isLive(entry)) return put(shard, store, operation, entry);
  keepDeadline(shard, draft, entry, true);
  const length = layout.valueLength(arena.words, entry) + draft.length;
  const capacity = layout.extraWord(arena.words, entry, layout.HAS_CAPACITY);
  if (capacity > 0 && length <= capacity) return putAfter(shard, operation, entry);

  draft.inherit(arena, entry);
  draft.setValue(Buffer.concat([store.slab.takeValueOf(arena, entry), draft.bytes]));
  if (length >= GROWING_BYTES) {
    const spareBytes = 4 * (store.settings.maxEntryWords - draft.measureExtended(key) - layout.CAPACITY_WORDS);
    if (spareBytes > 0) draft.setCapacity(Math.min(Math.floor(length * GROWTH), length + spareBytes));
  }
  return putChanged(shard, store, operation, entry);
};

export function append(engine: Engine, key: string, value: Value): boolean {
  if (engine.cost === undefined) return write(engine, key, value, undefined, putAppended) === STORED;
  // The cost function needs the whole value, and may not run under the lock. A try fails only if another write won.
  checkValue(value);
  for (;;) {
    const before = peek(engine, key);
    const putIfUnchanged: Locked<number> = (shard, store, operation) => {
      const { draft } = operation;
      const entry = shard.table.find(operation.key);
      if (before === undefined) return shard.isLive(entry) ? UNMET : put(shard, store, operation, entry);
      if (!holds(shard, store, entry, before)) return UNMET;
      const { cost } = draft;
      draft.inherit(shard.arena, entry);
      draft.setCost(cost);
      keepDeadline(shard, draft, entry, true);
      return putChanged(shard, store, operation, entry);
    };
    const whole = before === undefined ? value : Buffer.concat([before, toBuffer(value)]);
    const outcome = write(engine, key, whole, undefined, putIfUnchanged);
    if (outcome !== UNMET) return outcome === STORED;
  }
}

export function increment(engine: Engine, key: string, by: number, options: WriteOptions | undefined): number {
  if (typeof by !== 'number') throw wrongType('by', 'a number', by);
  if (!Number.isSafeInteger(by)) throw new BigCacheError('ERR_NOT_AN_INTEGER', `by must be a safe integer, not ${by}`);
  let sum = 0;
  const putSum: Locked<number> = (shard, store, operation) => {
    const { arena } = shard;
    const { draft } = operation;
    const entry = shard.table.find(operation.key);
    operation.throwsIfRefused = true;
    // Adding 0 turns -0 into 0.
    sum = by + 0;
    if (!shard.isLive(entry)) return put(shard, store, operation, entry);
    const length = layout.valueLength(arena.words, entry);
    if (length > MAX_INTEGER_LENGTH) return NOT_AN_INTEGER;
    store.slab.copy(arena, entry, layout.valueOffset(arena.words, entry), length);
    const text = store.slab.text(length);
    sum += Number(text);
    if (!INTEGER.test(text) || !Number.isSafeInteger(Number(text)) || !Number.isSafeInteger(sum)) return NOT_AN_INTEGER;
    draft.setValue(String(sum));
    draft.inherit(arena, entry);
    keepDeadline(shard, draft, entry, false);
    return putChanged(shard, store, operation, entry);
  };
  const outcome = write(engine, key, String(by), options, putSum);
  if (outcome === STORED) return sum;
  const name = JSON.stringify(key.slice(0, 200));
  if (outcome === REFUSED) {
    throw new BigCacheError(
      'ERR_ENTRY_TOO_BIG',
      `the counter ${name} was refused, so nothing was counted: it takes too much of maxCost or of the cap; ` +
        'give it a lower cost, or the cache more room',
    );
  }
  throw new BigCacheError(
    'ERR_NOT_AN_INTEGER',
    `the value of ${name} is no decimal integer, or adding ${by} to it gives no safe integer`,
  );
}

export function expire(engine: Engine, key: string, ttl: number): boolean {
  checkKey(key);
  checkAmount('ttl', ttl);
  const now = engine.now();
  const deadline = deadlineAfter(ttl, now);
  noteDeadline(engine.store, deadline);
  return engine.change(key, now, (shard, _store, operation) => {
    const entry = shard.table.find(operation.key);
    const isLive = shard.isLive(entry);
    if (isLive) shard.setDeadline(entry, deadline);
    return isLive;
  });
}

const takeEntry: Locked<Buffer | undefined> = (shard, store, operation) => {
  const entry = shard.table.find(operation.key);
  const value = shard.isLive(entry) ? store.slab.takeValueOf(shard.arena, entry) : undefined;
  const wasLive = removeEntry(shard, store, operation);
  store.threads.counters[wasLive ? HITS : MISSES]!++;
  return wasLive ? value : undefined;
};

export const getAndDelete = (engine: Engine, key: string): Buffer | undefined =>
  engine.change(key, engine.nowIf(EXPIRING), takeEntry);
