import { engineOf } from '../../dist/lib/internal.js';

/** This thread's view of the shared parts. */
export const storeOf = (cache) => engineOf(cache).store;

/** This thread's view of the first shard. */
export const shardOf = (cache) => storeOf(cache).shards[0];

/**
 * Runs `act` once, in the middle of this thread's next lookup in the first shard: after the entry has been found. A
 * read looks with `findHash` first, and with `find` if that has not given it a plain entry with its key.
 */
export function duringNextLookup(cache, act, methods = ['find', 'findHash']) {
  const { table } = shardOf(cache);
  for (const method of methods) {
    table[method] = (...args) => {
      for (const each of methods) delete table[each];
      const entry = table[method](...args);
      act(entry);
      return entry;
    };
  }
}
