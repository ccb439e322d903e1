// A subject that is "another program": it writes with plain node-redis, and knows nothing of the tier.
import { setTimeout as sleep } from 'node:timers/promises';
import { createClient } from 'redis';
import { keyOf } from '../../harness/keys.js';
import { bytesOf, now, PREFIX } from './data.js';

const BATCH = 1000;

/** Stores the first `keys` keys. */
export async function fill(url: string, keys: number): Promise<void> {
  const client = await createClient({ url }).connect();
  for (let first = 0; first < keys; first += BATCH) {
    const ids = Array.from({ length: Math.min(BATCH, keys - first) }, (_, at) => first + at);
    await client.mSet(ids.map((id): [string, Buffer] => [PREFIX + keyOf(id), bytesOf(id)]));
  }
  await client.close();
}

/** Overwrites the first `keys` keys, about one a millisecond. Gives the time before each call. */
export async function overwrite(url: string, keys: number): Promise<number[]> {
  const client = await createClient({ url }).connect();
  const times: number[] = [];
  for (let id = 0; id < keys; id++) {
    times.push(now());
    await client.set(PREFIX + keyOf(id), bytesOf(id));
    await sleep(1);
  }
  await client.close();
  return times;
}
