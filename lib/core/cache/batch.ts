/**
 * Reads and writes of many keys. In a large cache a call waits for memory twice: for the bucket, and then for the entry.
 * A batch first asks for the buckets of all its keys and then for all their entries, so that those waits overlap.
 */
import { checkKey, isBytes, toArray, type Value, wrongType } from '../arguments.js';
import { BigCacheError } from '../errors.js';
import { WRITING } from '../shard/lock.js';
import { PREFETCHED, prefetcher } from '../shard/prefetch.js';
import { MAX_TAG_BYTES } from '../tags/tag-list.js';
import { EXPIRING } from '../threads/control.js';
import type { Engine } from './engine.js';
import { fillDraft, lockKey, Operation, STORED } from './operation.js';
import type { WriteOptions } from './options.js';
import { putAlways, putInSpareRoom, putNothing, removeEntry } from './put.js';
import { get } from './reader.js';
import { checkWrite, timeOfWrite, tooBigError, writeFast, writeSlowly } from './writer.js';

/** More than the header and the extras of any entry take, and than a tag takes beyond its text. */
const HEADER_BYTES = 128;

/** The operations of a group of keys, while no batch is using them. A callback that starts another batch finds none. */
let idle: Operation[] | undefined;

/** Calls `visit` with an operation for each key, after the memory for a group of keys has been asked for. */
function forEachKey(
  engine: Engine,
  keys: readonly string[],
  now: number,
  visit: (operation: Operation, index: number) => void,
): void {
  // A bad key, or a hasher that throws, must end the call before it has changed anything.
  for (const key of keys) checkKey(key);
  const userHashes = engine.hasCustomHasher ? keys.map((key) => engine.userHash(key)) : undefined;
  const operations = idle ?? Array.from({ length: PREFETCHED }, () => new Operation());
  idle = undefined;
  for (let start = 0; start < keys.length; start += PREFETCHED) {
    const count = Math.min(PREFETCHED, keys.length - start);
    const { store } = engine;
    for (let i = 0; i < count; i++) {
      const { hash } = engine.begin(keys[start + i]!, now, operations[i]!, userHashes?.[start + i] ?? 0).key;
      const { arena, table } = store.shardOf(hash);
      prefetcher.add(arena.words, table.homeAddress(hash));
    }
    prefetcher.loadBuckets();
    for (let i = 0; i < count; i++) {
      const { hash } = operations[i]!.key;
      const { arena, table } = store.shardOf(hash);
      prefetcher.add(arena.words, table.findHash(hash));
    }
    prefetcher.loadEntries();
    for (let i = 0; i < count; i++) visit(operations[i]!, start + i);
  }
  idle = operations;
}

export function getMany(engine: Engine, given: Iterable<string>): (Buffer | undefined)[] {
  const keys = [...toArray('keys', given)];
  const values = new Array<Buffer | undefined>(keys.length);
  forEachKey(engine, keys, engine.now(), (operation, index) => {
    values[index] = get(engine, keys[index]!, operation);
  });
  return values;
}

export function deleteMany(engine: Engine, given: Iterable<string>): number {
  let deleted = 0;
  forEachKey(engine, [...toArray('keys', given)], engine.nowIf(EXPIRING), (operation) => {
    if (engine.run((store) => lockKey(store, operation, WRITING, removeEntry))) deleted++;
  });
  return deleted;
}

type Pair = readonly [string, Value];

const copyPair = (pair: Pair): Pair =>
  Array.isArray(pair) ? [pair[0], isBytes(pair[1]) ? Buffer.from(pair[1]) : pair[1]] : pair;

/** An iterator may use one array and one buffer for all its pairs, so each is copied before the next is asked for. */
function pairsOf(entries: Iterable<Pair>): readonly Pair[] {
  const isIterable = typeof entries === 'object' && typeof entries?.[Symbol.iterator] === 'function';
  return isIterable && !Array.isArray(entries) ? Array.from(entries, copyPair) : toArray('entries', entries);
}

export function setMany(engine: Engine, entries: Iterable<Pair>, options: WriteOptions | undefined): boolean[] {
  const pairs = pairsOf(entries);
  const keys = new Array<string>(pairs.length);
  const values = new Array<Value>(pairs.length);
  const costs = new Array<number>(pairs.length);
  // Sizes are bounded by lengths, so that only an entry near the limit has to be measured.
  const tagBytes = (options?.tags?.length ?? 0) * (2 * MAX_TAG_BYTES + HEADER_BYTES);
  const surelyFits = engine.store.settings.maxEntryWords * 4 - HEADER_BYTES - tagBytes;
  for (let i = 0; i < keys.length; i++) {
    const pair = pairs[i]!;
    if (!Array.isArray(pair)) throw wrongType('an entry', 'a [key, value] pair', pair);
    const key: string = pair[0];
    const value: Value = pair[1];
    const cost = checkWrite(engine, key, value, options);
    const mostBytes = 2 * key.length + (typeof value === 'string' ? 3 : 1) * value.length;
    if (mostBytes > surelyFits) checkSize(engine, key, value, options, cost);
    keys[i] = key;
    values[i] = value;
    costs[i] = cost;
  }
  const stored = new Array<boolean>(keys.length);
  forEachKey(engine, keys, timeOfWrite(engine, options), (operation, index) => {
    const value = values[index]!;
    const cost = costs[index]!;
    try {
      stored[index] =
        (cost === 1 && writeFast(engine.store, operation, value, options, true)) ||
        writeSlowly(engine, operation, { value, options, cost }, putAlways) === STORED;
    } catch (error) {
      if (index === 0 || !(error instanceof BigCacheError) || error.code !== 'ERR_OUT_OF_MEMORY') throw error;
      // A call that throws has changed nothing, and this one has written pairs. So this pair counts as refused.
      stored[index] = writeSlowly(engine, operation, { value, options, cost }, putNothing) === STORED;
    }
  });
  return stored;
}

function checkSize(engine: Engine, key: string, value: Value, options: WriteOptions | undefined, cost: number): void {
  const operation = engine.begin(key, timeOfWrite(engine, options));
  const fits = fillDraft(engine.store, operation, value, options, cost);
  operation.draft.release();
  if (!fits) throw tooBigError(engine.store, operation);
}

/**
 * Stores entries that were saved earlier, and returns how many. One is left out if its key has a live entry, if it is
 * too big, or if it would evict. Keys and tags must be within their limits. Each entry's options come with its cost.
 */
export function restoreMany(
  engine: Engine,
  keys: readonly string[],
  values: readonly Value[],
  allOptions: readonly (WriteOptions & { readonly cost: number })[],
): number {
  let stored = 0;
  forEachKey(engine, keys, engine.now(), (operation, index) => {
    const value = values[index]!;
    const options = allOptions[index]!;
    const { cost } = options;
    const isStored =
      (cost === 1 && writeFast(engine.store, operation, value, options, false)) ||
      writeSlowly(engine, operation, { value, options, cost, needsSpareRoom: true }, putInSpareRoom) === STORED;
    if (isStored) stored++;
  });
  return stored;
}
