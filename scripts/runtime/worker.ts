// The jobs that the checks give to other threads, and with `worker.js JOB FOLDER` to other processes.
import assert from 'node:assert/strict';
import { createRequire } from 'node:module';
import { parentPort, workerData } from 'node:worker_threads';
import { BigCache } from 'bigcache';

/** How many entries the job `fill` writes. */
export const ENTRIES = 100_000;
/** Large, so that a writer spends nearly all its time under the lock. */
export const LARGE_VALUE_BYTES = 2 ** 20;

/** The time on the clock by which the holders of a cache judge each other's leases and heartbeats. */
export const { monotonicNow } = createRequire(import.meta.resolve('bigcache'))('./internal.js') as {
  monotonicNow(): number;
};

const JOBS = {
  tellTime: (cache) => cache.set('time', String(monotonicNow())),
  fill(cache) {
    for (let n = 0; n < ENTRIES; n++) cache.set(`key:${n}`, `value:${n}`);
  },
  append(cache) {
    for (let n = 0; n < 2000; n++) cache.append('log', '.');
  },
  async wait(cache) {
    const waiting = cache.getOrLoad('slow', () => 'loaded by the waiter');
    parentPort!.postMessage('waiting');
    cache.set('heard', (await waiting)!);
  },
  /** Reads what `fill` wrote, again and again, until the key `finish` is there. */
  verify(cache) {
    for (let n = 0; !cache.has('finish'); n = (n + 1) % ENTRIES) {
      assert.equal(cache.getString(`key:${n}`), `value:${n}`);
      cache.increment('reads');
    }
  },
  writeForever(cache) {
    const values = [1, 2].map((byte) => Buffer.alloc(LARGE_VALUE_BYTES, byte));
    parentPort?.postMessage('writing');
    cache.set('writing', '');
    // A process that nobody kills ends by itself.
    for (let n = 0; performance.now() < 60_000; n++) cache.set('large', values[n & 1]!);
  },
} satisfies Record<string, (cache: BigCache) => unknown>;

export type Job = keyof typeof JOBS;

if (parentPort) await JOBS[workerData.job as Job](BigCache.attach(workerData.cache));
else if (process.argv[1]!.endsWith('worker.js')) {
  await JOBS[process.argv[2] as Job](BigCache.open('shared', { directory: process.argv[3]! }));
}
