import { BigCache } from 'bigcache';
import { LRUCache } from 'lru-cache';
import { keyOf, seededRandom } from '../../harness/index.js';

/** What `BigCache.create` takes. */
export type Config = NonNullable<Parameters<typeof BigCache.create>[0]>;

/** The length of each key's value, by id. */
export type Sizes = (id: number) => number;

const MIB = 2 ** 20;
const SMALLEST_VALUE = 64;
const LARGEST_VALUE = 16 * 1024;
const bytes = new Uint8Array(LARGEST_VALUE);
const oneByte: Sizes = () => 1;

/** Lengths from 64 bytes to 16 KiB, with as many in each doubling, and unrelated to popularity. */
export function mixedSizes(): Sizes {
  const random = seededRandom(7);
  const sizes = new Uint32Array(0x10000).map(() => SMALLEST_VALUE * (LARGEST_VALUE / SMALLEST_VALUE) ** random());
  return (id) => sizes[id % sizes.length]!;
}

/** The percentage of hits when each key is read from a real cache, and written after a miss. */
export function replay(requests: Uint32Array, config: Config, sizeOf: Sizes = oneByte): number {
  const cache = BigCache.create(config);
  const target = new Uint8Array(LARGEST_VALUE);
  for (const id of requests) {
    const key = keyOf(id);
    if (cache.getInto(key, target) < 0) cache.set(key, bytes.subarray(0, sizeOf(id)));
  }
  const { hits } = cache.stats();
  cache.close();
  return (100 * hits) / requests.length;
}

function replayThrough(cache: LRUCache<number, true>, requests: Uint32Array): number {
  let hits = 0;
  for (const id of requests) {
    if (cache.get(id)) hits++;
    else cache.set(id, true);
  }
  return (100 * hits) / requests.length;
}

/** As {@link replay}, through lru-cache with room for `capacity` entries. */
export function replayLru(requests: Uint32Array, capacity: number): number {
  return replayThrough(new LRUCache({ max: capacity }), requests);
}

/** As {@link replay}, through lru-cache with room for `mebibytes` of values. Its keys and bookkeeping go free. */
export function replayLruBySize(requests: Uint32Array, mebibytes: number, sizeOf: Sizes): number {
  const cache = new LRUCache<number, true>({ maxSize: mebibytes * MIB, sizeCalculation: (_, id) => sizeOf(id) });
  return replayThrough(cache, requests);
}
