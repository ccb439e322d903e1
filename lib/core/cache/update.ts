/** The writes that depend on the value which the key has: `append`, `increment` and `getAndDelete`. */
import { checkValue, toBuffer, type Value, wrongType } from '../arguments.js';
import { BigCacheError } from '../errors.js';
import type { Draft } from '../shard/draft.js';
import * as layout from '../shard/entry.js';
import type { Shard } from '../shard/shard.js';
import { EXPIRING } from '../threads/control.js';
import { HITS, MISSES } from '../threads/registry.js';
import type { Engine, Locked } from './engine.js';
import type { Operation } from './operation.js';
import type { WriteOptions } from './options.js';
import { NOT_AN_INTEGER, put, putAfter, STORED, TOO_BIG, UNMET } from './put.js';
import { peek } from './reader.js';
import type { Store } from './store.js';
import { holds, removeEntry, write } from './writer.js';

/** From this length on, a value that is appended to gets room to grow by the factor, so that few appends copy it. */
const GROWING_BYTES = 512;
const GROWTH = 1.25;

/** As Redis writes and reads them. */
const INTEGER = /^(?:0|-?[1-9]\d*)$/;
const MAX_INTEGER_LENGTH = String(Number.MIN_SAFE_INTEGER).length;

/** Has the draft keep an entry's deadline, or with `renews` only one that was the entry's own. */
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
  if (write(engine, key, String(by), options, putSum) !== NOT_AN_INTEGER) return sum;
  throw new BigCacheError(
    'ERR_NOT_AN_INTEGER',
    `the value of ${JSON.stringify(key.slice(0, 200))} is no decimal integer, or adding ${by} to it gives no safe integer`,
  );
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
