import { setTimeout } from 'node:timers/promises';
import { BigCache } from 'bigcache';

export interface Task {
  readonly cache: BigCache['handle'];
  readonly key: string;
  readonly counters: Int32Array;
  readonly threads: number;
  readonly callers: number;
}

/** The counter of threads whose callers have all called. */
export const ARRIVED = 0;
/** The counter of loaders that ran in the pool. */
export const LOADS = 1;

export const VALUE = 'the loaded value';

let cache: BigCache | undefined;

/** Asks for a key many times at once; gives the time at which all had their answer. */
export default async function ask({ cache: handle, key, counters, threads, callers }: Task): Promise<bigint> {
  cache ??= BigCache.attach(handle);
  // The load lasts until every caller has missed, so that none of them gets off with a hit.
  const load = async (): Promise<string> => {
    Atomics.add(counters, LOADS, 1);
    while (Atomics.load(counters, ARRIVED) < threads) await setTimeout(1);
    return VALUE;
  };
  const answers = Promise.all(Array.from({ length: callers }, () => cache!.getOrLoad(key, load)));
  Atomics.add(counters, ARRIVED, 1);
  const values = await answers;
  const answered = process.hrtime.bigint();
  if (values.some((value) => value?.toString() !== VALUE)) throw new Error('A caller got a wrong value');
  return answered;
}
