// A subject that is one process of a fleet.
import { setTimeout as sleep } from 'node:timers/promises';
import { BigCache } from 'bigcache';
import { RedisTier } from 'bigcache/redis';
import { createClient } from 'redis';
import { idOf, KEY_LENGTH, keyOf } from '../../harness/keys.js';
import { now, PREFIX } from './data.js';

const LOAD_MS = 20;

let tier: RedisTier;
let goneAt: number[] = [];

/** Makes this process's tier. */
export async function join(url: string): Promise<void> {
  const onRemove = (key: string): void => {
    goneAt[idOf(key.slice(-KEY_LENGTH))] = now();
  };
  const client = await createClient({ url }).connect();
  tier = await RedisTier.create({ cache: BigCache.create({ onRemove }), client, prefix: PREFIX });
}

/** Takes a copy of the first `keys` keys. */
export async function copy(keys: number): Promise<void> {
  await Promise.all(Array.from({ length: keys }, (_, id) => tier.get(keyOf(id))));
  goneAt = new Array(keys).fill(Infinity);
}

/** When each copy left the cache; `Infinity` for one that is still there a second from now. */
export async function removals(): Promise<number[]> {
  for (const end = now() + 1000; goneAt.includes(Infinity) && now() < end; ) await sleep(1);
  return goneAt;
}

/** Has `callers` callers ask for one key at once. Gives how many loaders ran here. */
export async function miss(key: string, callers: number): Promise<number> {
  let loads = 0;
  const loader = (): Promise<string> => {
    loads++;
    return sleep(LOAD_MS, key);
  };
  const values = await Promise.all(Array.from({ length: callers }, () => tier.getOrLoad(key, loader)));
  if (values.some((value) => String(value) !== key)) throw new Error(`A caller got the wrong value for ${key}`);
  return loads;
}
