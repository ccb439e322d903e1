// One process of a server that has several, with the cache that it would use.
import { setImmediate, setTimeout } from 'node:timers/promises';
import { keyOf, uniformIds } from '../../harness/keys.js';
import { collectGarbage } from '../../harness/measure.js';
import type { Places } from '../../harness/places.js';
import { timeBatches } from '../../harness/sample.js';
import { checkStamp, REQUESTS, sourceValue, stampOf, VALUE_BYTES } from '../../stores/workload.js';
import { CLIENTS, type Client, type Kind } from './clients.js';

export { proportionalKiB } from '../../harness/places.js';

/** Calls that are under way at once. Redis gets them as one pipeline, and lmdb commits their writes together. */
const BATCH = 1024;
const CALLS_FOR_ONE_WRITE = 10;
const LOADS_AT_ONCE = 100;

/** A value for each stamp, because a write that is under way may still need its bytes. */
const values = new Map<number, Buffer>();
let client: Client;
let requests: Uint32Array;
let position = 0;

function valueOfId(id: number): Buffer {
  const stamp = stampOf(id);
  if (!values.has(stamp)) values.set(stamp, sourceValue(VALUE_BYTES).fill(stamp, 0, 1));
  return values.get(stamp)!;
}

async function serveBatch(): Promise<void> {
  position = (position + BATCH) % REQUESTS;
  const pending: unknown[] = [setImmediate()];
  for (let n = 0; n < BATCH; n++) {
    const id = requests[position + n]!;
    if (n % CALLS_FOR_ONE_WRITE === 0) {
      const written = client.set(keyOf(id), valueOfId(id));
      if (written instanceof Promise) pending.push(written);
    } else {
      const found = client.get(keyOf(id));
      if (found instanceof Promise) pending.push(found.then((value) => checkStamp(id, value)));
      else checkStamp(id, found);
    }
  }
  await Promise.all(pending);
}

/** Opens or connects to the cache. */
export async function join(kind: Kind, places: Places, entries: number, seed: number): Promise<void> {
  client = await CLIENTS[kind](places, entries);
  requests = uniformIds(REQUESTS, entries, seed);
}

/** Writes the entries of the ids from `from` up to `to`. */
export async function fill(from: number, to: number): Promise<void> {
  for (let first = from; first < to; first += BATCH) {
    const ids = Array.from({ length: Math.min(BATCH, to - first) }, (_, n) => first + n);
    await Promise.all(ids.map((id) => client.set(keyOf(id), valueOfId(id))));
  }
  collectGarbage();
}

/** The calls a second of this process. */
export async function rate(milliseconds: number): Promise<number> {
  return 1e9 / (await timeBatches(milliseconds, BATCH, serveBatch));
}

/** Asks for the ids from `from` up to `to`, from a source that takes a millisecond; gives the number of loads. */
export async function readThrough(from: number, to: number): Promise<number> {
  let [next, loads] = [from, 0];
  const caller = async (): Promise<void> => {
    while (next < to) {
      const id = next++;
      const load = (): Promise<Buffer> => {
        loads++;
        return setTimeout(1, valueOfId(id));
      };
      checkStamp(id, await client.getOrLoad(keyOf(id), load));
    }
  };
  await Promise.all(Array.from({ length: LOADS_AT_ONCE }, caller));
  return loads;
}
