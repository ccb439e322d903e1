import { setTimeout } from 'node:timers/promises';
import { BigCache } from 'bigcache';
import { Piscina } from 'piscina';
import { ARRIVED, LOADS, type Task, VALUE } from './worker.js';

function startPool(threads: number): Piscina<Task> {
  return new Piscina({
    filename: new URL('./worker.js', import.meta.url).href,
    minThreads: threads,
    maxThreads: threads,
  });
}

const newCounters = (): Int32Array => new Int32Array(new SharedArrayBuffer(8));

/** Has `callers` callers on each of `threads` threads miss one key at once; gives the number of loads. */
export async function herd(threads: number, callers: number): Promise<number> {
  const cache = BigCache.create();
  const pool = startPool(threads);
  const task = { cache: cache.handle, key: 'key', counters: newCounters(), threads, callers };
  await Promise.all(Array.from({ length: threads }, () => pool.run(task)));
  cache.close();
  return Atomics.load(task.counters, LOADS);
}

/** Loads keys here while another thread waits for them; gives the milliseconds that each took to wake. */
export async function wakeDelays(count: number): Promise<number[]> {
  const cache = BigCache.create();
  const pool = startPool(1);
  const delays: number[] = [];
  for (let n = 0; n < count; n++) {
    const task = { cache: cache.handle, key: `key:${n}`, counters: newCounters(), threads: 1, callers: 1 };
    let woken: Promise<bigint> | undefined;
    let ended = 0n;
    await cache.getOrLoad(task.key, async () => {
      woken = pool.run(task);
      // At least one more millisecond after the waiter has called, so that it is asleep.
      while (Atomics.load(task.counters, ARRIVED) === 0) await Promise.race([woken, setTimeout(1)]);
      await setTimeout(2);
      ended = process.hrtime.bigint();
      return VALUE;
    });
    delays.push(Number((await woken!) - ended) / 1e6);
    if (Atomics.load(task.counters, LOADS) > 0) throw new Error('The waiter loaded the key itself');
  }
  return delays;
}
