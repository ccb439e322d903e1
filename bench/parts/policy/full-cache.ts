// A subject: one full cache under a byte cap, asked for Zipf keys of which it can hold about a third.
import { BigCache } from 'bigcache';
import { keyOf, timeBatches, zipfIds } from '../../harness/index.js';
import type { Config } from './replay.js';

/** What is timed: reads, writes, or a read and after a miss a write. */
export type Operation = 'get' | 'set' | 'get, and set on a miss';

const KEYS_PER_MIB = 20_000;
const DRAWS = 2 ** 21;
const BATCH = 2 ** 12;
const value = Buffer.alloc(100, 1);

let cache: BigCache;
let ids: Uint32Array;
let position = 0;

const BATCHES: Record<Operation, (from: number, to: number) => void> = {
  get(from, to) {
    for (let at = from; at < to; at++) cache.get(keyOf(ids[at]!));
  },
  set(from, to) {
    for (let at = from; at < to; at++) cache.set(keyOf(ids[at]!), value);
  },
  'get, and set on a miss'(from, to) {
    for (let at = from; at < to; at++) {
      const key = keyOf(ids[at]!);
      if (cache.get(key) === undefined) cache.set(key, value);
    }
  },
};

/** Makes the cache, overfills it, and lets the policy settle. */
export function fill(policy: Config['policy'], mebibytes: number): void {
  const keys = mebibytes * KEYS_PER_MIB;
  cache = BigCache.create({ policy, hardMaxCacheSize: mebibytes, lifeWindow: 3_600_000 });
  ids = zipfIds(DRAWS, keys);
  for (let id = 0; id < keys; id++) cache.set(keyOf(id), value);
  BATCHES['get, and set on a miss'](0, DRAWS);
}

/** The nanoseconds that one operation takes. */
export function time(operation: Operation, milliseconds: number): Promise<number> {
  return timeBatches(milliseconds, BATCH, () => {
    BATCHES[operation](position, position + BATCH);
    position = (position + BATCH) % DRAWS;
  });
}
