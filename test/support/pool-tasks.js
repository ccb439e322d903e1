// Tasks for a Piscina pool. Each attaches anew, as a user's task would.
import { BigCache } from 'bigcache';
import { keyOf, record } from '../../build/scripts/soak/values.js';
import { raise, until } from './flags.js';

let created;

export function create(config) {
  created = BigCache.create({ ...config, onRemove() {} });
  return created.handle;
}

export function call({ handle, member, args }) {
  return BigCache.attach(handle)[member](...args);
}

export function writeForever({ handle, flags }) {
  const cache = BigCache.attach(handle);
  const values = Array.from({ length: 8 }, (_, id) => record(id, 1, 100_000));
  for (let count = 0; ; count++) {
    cache.set(keyOf(count % 8), values[count % 8]);
    if (count === 8) raise(flags, 0);
  }
}

/** Counts loads in flag 0 and callers in flag 1. A load ends when flag 1 reaches `callers`. */
export async function load({ handle, flags, callers, options }) {
  const loader = async () => {
    raise(flags, 0);
    await until(flags, 1, callers);
    return 'from the pool';
  };
  const loading = BigCache.attach(handle).getOrLoad('key', loader, options);
  raise(flags, 1);
  return `${await loading}`;
}
