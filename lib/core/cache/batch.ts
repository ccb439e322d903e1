/**
 * Reads and writes of many keys. In a large cache a call waits for memory twice: for the bucket, and then for the entry.
 * A batch first asks for the buckets of all its keys and then for all their entries, so that those waits overlap.
 */
import { checkKey, checkValue, toArray, type Value, wrongType } from '../arguments.js';
import { readPlain, UNUSUAL } from '../shard/plain.js';
import { PREFETCHED, prefetcher } from '../shard/prefetch.js';
import { MISS } from '../shard/read.js';
import type { Shard } from '../shard/shard.js';
import { MAX_TAG_BYTES } from '../tags/tag-list.js';
import { EXPIRING } from '../threads/control.js';
import type { Engine, Locked } from './engine.js';
import { Operation } from './operation.js';
import type { WriteOptions } from './options.js';
import { putInSpareRoom, STORED, TOO_BIG, UNMET } from './put.js';
import { countRead, get } from './reader.js';
import * as writer from './writer.js';

/** The keys that are in flight together. The clock is read once for them. */
const STAGE_KEYS = PREFETCHED;
/** More than the header and the extras of any entry take, and than a tag takes beyond its text. */
const HEADER_BYTES = 128;

/** The operations of a stage, while no batch is using them. A callback that starts another batch finds none here. */
let idle: Operation[] | undefined;

/** Calls `visit` for each key, after the memory for its stage has been asked for. `time` is called once for a stage. */
function forEachKey(
  engine: Engine,
  keys: readonly string[],
  time: () => number,
  visit: (index: number, shard: Shard, operation: Operation, now: number) => void,
): void {
  const operations = idle ?? Array.from({ length: STAGE_KEYS }, () => new Operation(engine.operation.draft));
  idle = undefined;
  for (let start = 0; start < keys.length; start += STAGE_KEYS) {
    const count = Math.min(STAGE_KEYS, keys.length - start);
    const now = time();
    for (let i = 0; i < count; i++) engine.locate(keys[start + i]!, operations[i]!);
    const { store } = engine;
    for (let i = 0; i < count; i++) {
      const { hash } = operations[i]!.key;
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
    for (let i = 0; i < count; i++) visit(start + i, store.shardOf(operations[i]!.key.hash), operations[i]!, now);
  }
  idle = operations;
}

export function getMany(engine: Engine, given: Iterable<string>): (Buffer | undefined)[] {
  const keys = toArray('keys', given);
  const values = new Array<Buffer | undefined>(keys.length);
  const { store } = engine;
  const { slab, hasSketch } = store;
  // These reads use the slab, so they must tell a read that has called a user's clock, and is waiting for it.
  engine.operation.begin();
  const read = (index: number, shard: Shard, { key, found }: Operation, now: number): void => {
    const place = hasSketch ? store.allocators[shard.id]!.policy.expectRead(key.hash) : 0;
    const length = readPlain(shard, key, slab, found);
    if (length === UNUSUAL || (length !== MISS && found.deadline <= now)) {
      values[index] = get(engine, keys[index]!);
    } else {
      countRead(store, shard, place, key.hash, length !== MISS);
      values[index] = length === MISS ? undefined : slab.take(length);
    }
  };
  forEachKey(engine, keys, () => engine.nowIf(EXPIRING), read);
  return values;
}

export function setMany(
  engine: Engine,
  entries: Iterable<readonly [string, Value]>,
  options: WriteOptions | undefined,
): boolean[] {
  const pairs = toArray('entries', entries);
  const keys = new Array<string>(pairs.length);
  const values = new Array<Value>(pairs.length);
  const costs: number[] = [];
  // Sizes are bounded by lengths, so that only an entry near the limit has to be measured.
  const surelyFits =
    engine.store.settings.maxEntryWords * 4 -
    HEADER_BYTES -
    (options?.tags?.length ?? 0) * (2 * MAX_TAG_BYTES + HEADER_BYTES);
  for (let i = 0; i < keys.length; i++) {
    const pair = pairs[i]!;
    if (!Array.isArray(pair)) throw wrongType('an entry', 'a [key, value] pair', pair);
    const key: string = pair[0];
    const value: Value = pair[1];
    checkKey(key);
    checkValue(value);
    const cost = writer.costOfWrite(engine, value, options);
    if (2 * key.length + (typeof value === 'string' ? 3 : 1) * value.length > surelyFits)
      checkSize(engine, key, value, options, cost);
    keys[i] = key;
    values[i] = value;
    costs.push(cost);
  }
  const isPlain = engine.cost === undefined && writer.isPlain(options);
  const stored = new Array<boolean>(keys.length);
  const set = (index: number, shard: Shard, operation: Operation, now: number): void => {
    stored[index] = isPlain && writer.setPlain(engine.store, shard, operation, values[index]!, options?.ttl, now);
    if (stored[index]) return;
    const write = { value: values[index]!, options, cost: costs[index]!, now };
    stored[index] = writer.finishWrite(engine, shard, operation, write, writer.putAlways) === STORED;
  };
  forEachKey(engine, keys, () => writer.timeOfWrite(engine, options), set);
  return stored;
}

export function deleteMany(engine: Engine, given: Iterable<string>): number {
  const keys = toArray('keys', given);
  for (const key of keys) checkKey(key);
  let deleted = 0;
  const remove = (_: number, shard: Shard, operation: Operation, now: number): void => {
    if (shard.write(now, writer.removeEntry, engine.store, operation)) deleted++;
    engine.finish();
  };
  forEachKey(engine, keys, () => engine.nowIf(EXPIRING), remove);
  return deleted;
}

const putIfRoom: Locked<number> = (shard, store, operation) => {
  const entry = shard.table.find(operation.key);
  return shard.isLive(entry) ? UNMET : putInSpareRoom(shard, store, operation, entry);
};

/**
 * Stores entries that were saved earlier, and returns how many. One is left out if its key has a live entry, if it is
 * too big, or if it would evict. Keys and tags must be within their limits. Each entry's options come with its cost.
 */
export function restoreMany(
  engine: Engine,
  keys: readonly string[],
  values: readonly Value[],
  options: readonly (WriteOptions & { readonly cost: number })[],
): number {
  let stored = 0;
  const restore = (index: number, shard: Shard, operation: Operation, now: number): void => {
    const value = values[index]!;
    const own = options[index]!;
    const isStored =
      writer.restorePlain(engine.store, shard, operation, value, own, now) ||
      writer.finishWrite(engine, shard, operation, { value, options: own, cost: own.cost, now }, putIfRoom, false) ===
        STORED;
    if (isStored) stored++;
  };
  forEachKey(engine, keys, () => engine.now(), restore);
  return stored;
}

function checkSize(engine: Engine, key: string, value: Value, options: WriteOptions | undefined, cost: number): void {
  const shard = engine.locate(key);
  const { store, operation } = engine;
  const fits = writer.fillDraft(store, operation, { value, options, cost, now: 0 });
  operation.draft.release();
  if (!fits) throw writer.failureOf(store, shard, operation, TOO_BIG);
}
