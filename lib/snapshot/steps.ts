/** The steps of a save and of a load. A step is short, so that the work can stop without a thread being killed. */
import { setImmediate as nextTurn } from 'node:timers/promises';
import { checkKey, checkTags, type Engine, restoreMany, scan } from '../internal.js';
import type { BlockReader } from './block-reader.js';
import type { BlockWriter } from './block-writer.js';
import { BLOCK_BYTES, damaged, FIRST_VERSION, STALE_PERIODS_VERSION, type Totals } from './format.js';
import { type RecordHead, RecordReader } from './record.js';

/** A step ends once it has handled this much of the file. */
const STEP_BYTES = 8 * BLOCK_BYTES;
/** The cursor at which a shard has been saved to its end. */
const END_OF_SHARD = -1;

/** A step lets the event loop run this often, for it may be on the caller's thread. */
const TURN_MS = 4;
/** The records that go to the cache in one call, between two looks at the time. */
const BATCH_RECORDS = 32;

/** What is left of a run of shards: from `cursor` in `shard` up to, and without, the shard `end`. */
export interface Span {
  /** The number of shards when the save began. The scan keeps to those, even if the cache gets others. */
  readonly parts: number;
  readonly shard: number;
  readonly cursor: number;
  readonly end: number;
}

/** Where a save goes on, and the time by the cache's clock. */
export interface SaveFrom extends Span {
  readonly now: number;
}

/** What a step of a save wrote, and where the next one starts. */
export interface Saved extends Totals {
  readonly rest: Span;
  /** The lowest version of the format that has all the fields of these records. */
  readonly version: number;
}

/** What a step of a load read, and how many of those entries it stored. At the end of the file, `bytes` is 0. */
export interface Restored extends Totals {
  stored: number;
}

/** What runs the steps: a pool of threads, or the calling thread. */
export interface Runner {
  /** How many steps may run at once. */
  readonly threads: number;
  save(from: SaveFrom): Promise<Saved>;
  load(fileBytes: number): Promise<Restored>;
  close(): Promise<void>;
}

/** Saves some of a span. */
export async function saveStep(
  engine: Engine,
  blocks: BlockWriter,
  { shard, parts, cursor, end, now }: SaveFrom,
): Promise<Saved> {
  const before = { ...blocks.written };
  let version = FIRST_VERSION;
  let turnEnd = performance.now() + TURN_MS;
  do {
    if (performance.now() >= turnEnd) {
      await nextTurn();
      turnEnd = performance.now() + TURN_MS;
    }
    cursor = scan(engine, { part: shard, parts, cursor }, now, (entry) => {
      const { valueLength, deadline, renewable, grace, staleWhileRevalidate, staleIfError, cost } = entry;
      const key = entry.key();
      const tags = entry.tags();
      if (staleWhileRevalidate !== undefined || staleIfError !== undefined) version = STALE_PERIODS_VERSION;
      blocks.add(
        { key, valueLength, deadline, renewable, grace, staleWhileRevalidate, staleIfError, cost, tags },
        entry,
      );
    });
    await blocks.flushFull();
    if (cursor === END_OF_SHARD) [shard, cursor] = [shard + 1, 0];
  } while (shard < end && blocks.written.bytes - before.bytes < STEP_BYTES);
  await blocks.flush();
  return {
    rest: { shard, parts, cursor, end },
    version,
    entries: blocks.written.entries - before.entries,
    bytes: blocks.written.bytes - before.bytes,
  };
}

/** Loads some blocks. */
export async function loadStep(engine: Engine, blocks: BlockReader, path: string): Promise<Restored> {
  const restored = { entries: 0, bytes: 0, stored: 0 };
  while (restored.bytes < STEP_BYTES) {
    const block = await blocks.next((head) => isWanted(engine, head, engine.now()));
    if (!block) break;
    restored.entries += block.entries;
    restored.bytes += block.bytes;
    if (!block.contents) continue;
    const records = new RecordReader(block.contents, path);
    for (let left = block.entries; left > 0; await nextTurn()) {
      const turnEnd = performance.now() + TURN_MS;
      do {
        const count = Math.min(left, BATCH_RECORDS);
        restored.stored += restore(engine, records, count);
        left -= count;
      } while (left > 0 && performance.now() < turnEnd);
    }
    if (!records.done) throw damaged(path, 'a block has bytes after its last record');
  }
  return restored;
}

function isWanted(engine: Engine, { key, valueLength, deadline, grace }: RecordHead, now: number): boolean {
  return now < deadline + grace && valueLength <= engine.maxValueBytes(key);
}

/** Reads so many records, and gives how many of them it stored. */
function restore(engine: Engine, records: RecordReader, count: number): number {
  const now = engine.now();
  const keys: string[] = [];
  const values: Uint8Array[] = [];
  const heads: RecordHead[] = [];
  for (let left = count; left > 0; left--) {
    const head = records.head();
    const value = records.value(head);
    if (now >= head.deadline + head.grace || !isWithinLimits(head)) continue;
    keys.push(head.key);
    values.push(value);
    heads.push(head);
  }
  // This evicts nothing. An eviction could take a key that the cache holds, and let the file's older value in.
  return restoreMany(engine, keys, values, heads);
}

/** A release with other limits may have saved the file. An entry beyond this one's is skipped, and the rest load. */
function isWithinLimits({ key, tags }: RecordHead): boolean {
  try {
    checkKey(key);
    if (tags !== undefined) checkTags(tags);
    return true;
  } catch {
    return false;
  }
}
