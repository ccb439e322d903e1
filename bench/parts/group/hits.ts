// A subject: reads that all hit, through a group or through getOrLoad.
import { BigCache } from 'bigcache';
import { Group } from 'bigcache/group';
import { keyOf, timeBatches, uniformIds } from '../../harness/index.js';

const VALUE = Buffer.alloc(100, 'v');
const TTL = 3_600_000;
const BATCH = 10_000;

let read: (key: string) => Promise<Buffer | undefined>;
let ids: Uint32Array;
let next = 0;
let loads = 0;

function load(): Buffer {
  loads++;
  return VALUE;
}

/** Stores `entries` values, to be read in the given way. */
export async function fill(way: 'group' | 'getOrLoad', entries: number): Promise<void> {
  const cache = BigCache.create({ lifeWindow: TTL });
  const group = way === 'group' ? new Group({ name: 'things', cache, load }) : undefined;
  read = group ? (key) => group.get(key) : (key) => cache.getOrLoad(key, load);
  for (let id = 0; id < entries; id++) await (group ?? cache).set(keyOf(id), VALUE);
  ids = uniformIds(100 * BATCH, entries);
}

/** Nanoseconds a hit. */
export async function time(milliseconds: number): Promise<number> {
  const nanoseconds = await timeBatches(milliseconds, BATCH, async () => {
    for (let i = 0; i < BATCH; i++) await read(keyOf(ids[next + i]!));
    next = (next + BATCH) % ids.length;
  });
  if (loads > 0) throw new Error(`${loads} reads missed`);
  return nanoseconds;
}
