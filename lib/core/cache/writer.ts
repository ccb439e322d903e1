/** What a write does before and after it holds the lock. put.ts has what it does in between. */
import { checkAmount, checkKey, checkValue, toBuffer, type Value } from '../arguments.js';
import { BigCacheError } from '../errors.js';
import { LOOP_BYTES } from '../shard/copy.js';
import { HAS_TAGS, MAX_PLAIN_VALUE } from '../shard/entry.js';
import { WRITING } from '../shard/lock.js';
import { writePlain } from '../shard/plain.js';
import { EVICTING, EXPIRING, WATCHED } from '../threads/control.js';
import { enforceBudget } from './bulk.js';
import type { Engine } from './engine.js';
import { fillDraft, type Locked, lockKey, NO_MEMORY, type Operation, STORED, TOO_BIG } from './operation.js';
import type { Write, WriteOptions } from './options.js';
import { putAlways } from './put.js';
import type { Store } from './store.js';

/** Checks a write's key and value, and gives its cost. */
export function checkWrite({ cost }: Engine, key: string, value: Value, options: WriteOptions | undefined): number {
  checkKey(key);
  checkValue(value);
  return options?.cost ?? (cost === undefined ? 1 : checkAmount('the result of cost', cost(toBuffer(value))));
}

export const timeOfWrite = (engine: Engine, options: WriteOptions | undefined): number =>
  options?.ttl || options?.deadline !== undefined ? engine.now() : engine.nowIf(EXPIRING | EVICTING);

/** A whole write, with `locked` as its part under the lock. Returns STORED, REFUSED, or what `locked` ends it with. */
export function write(
  engine: Engine,
  key: string,
  value: Value,
  options: WriteOptions | undefined,
  locked: Locked<number>,
): number {
  const cost = checkWrite(engine, key, value, options);
  return writeSlowly(engine, engine.begin(key, timeOfWrite(engine, options)), { value, options, cost }, locked);
}

/** As `write` with `putAlways`, by the fast path where that will do. */
export function set(engine: Engine, key: string, value: Value, options: WriteOptions | undefined): boolean {
  const cost = checkWrite(engine, key, value, options);
  const operation = engine.begin(key, timeOfWrite(engine, options));
  if (cost === 1 && writeFast(engine.store, operation, value, options, true)) return true;
  return writeSlowly(engine, operation, { value, options, cost }, putAlways) === STORED;
}

/**
 * The fast path, for a plain entry of cost 1. It takes the place of an entry only if it `replaces`. It removes no other
 * entry, so there are no events to deliver. Returns false, with nothing changed, if the write must take the slow path.
 */
export function writeFast(
  store: Store,
  operation: Operation,
  value: Value,
  options: WriteOptions | undefined,
  replaces: boolean,
): boolean {
  const { key, draft } = operation;
  const shard = store.shardOf(key.hash);
  if (store.control.has(WATCHED)) return false;
  // These tests spare a write the work of encoding a long text or its tags, or of taking the lock, twice.
  const longest = typeof value === 'string' ? LOOP_BYTES : MAX_PLAIN_VALUE;
  if (value.length > longest || key.length > store.plainKeyWords || options?.tags !== undefined) return false;
  if (store.hasSketch && shard.table.findHash(key.hash) === 0) return false;
  const isStored =
    fillDraft(store, operation, value, options, 1) && writePlain(shard, operation, !store.hasSketch, replaces);
  draft.release();
  return isStored;
}

/** The slow path of every write, from an operation that has begun to its end. It throws for TOO_BIG and NO_MEMORY. */
export function writeSlowly(engine: Engine, operation: Operation, write: Write, locked: Locked<number>): number {
  return engine.run((store) => {
    const { key, draft, now } = operation;
    const outcome = lockKey(store, operation, WRITING, locked, write);
    draft.release();
    if (outcome === TOO_BIG) throw tooBigError(store, operation);
    if (outcome === NO_MEMORY) throw store.shardOf(key.hash).arena.failure ?? noMemoryError(draft.length);
    if ((draft.extras & HAS_TAGS) !== 0) store.invalidations.assist();
    if (outcome === STORED && store.budget.limited) enforceBudget(engine, store.shardOf(key.hash).id, now);
    return outcome;
  });
}

const noMemoryError = (bytes: number): Error =>
  new BigCacheError(
    'ERR_OUT_OF_MEMORY',
    `no memory for a value of ${bytes} bytes; set hardMaxCacheSize, so that old entries make room`,
  );

export function tooBigError(store: Store, { key, draft }: Operation): Error {
  draft.measureExtended(key);
  const limit = Math.max(0, (store.settings.maxEntryWords - draft.valueOffset) * 4);
  return new BigCacheError(
    'ERR_ENTRY_TOO_BIG',
    `the value takes ${draft.length} bytes, and with this key and these options the limit is ${limit}; ` +
      "an entry must fit in one shard's share of the cap, so raise hardMaxCacheSize or use fewer shards",
  );
}
