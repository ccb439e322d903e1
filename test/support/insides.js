import { engineOf } from '../../dist/lib/internal.js';

/** This thread's view of the shared parts. */
export const storeOf = (cache) => engineOf(cache).store;

/** This thread's view of the first shard. */
export const shardOf = (cache) => storeOf(cache).shards[0];

/**
 * Runs `act` in the middle of this thread's reads without a lock: after each has found an entry, before it compares the
 * key. It ends when `act` returns true.
 */
export function afterEachLookup(cache, act) {
  const keys = Object.getPrototypeOf(engineOf(cache).begin('', 0).key);
  const { isInPlainEntry } = keys;
  const stop = () => Object.assign(keys, { isInPlainEntry });
  keys.isInPlainEntry = function (words, entry, meta) {
    if (act(entry)) stop();
    return isInPlainEntry.call(this, words, entry, meta);
  };
  return stop;
}
