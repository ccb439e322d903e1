// A thread of the soak. It ends when told to, when it is terminated, or with the first wrong answer.
import { workerData } from 'node:worker_threads';
import { BigCache } from 'bigcache';
import { Actor, strictLogger } from './actor.js';
import { Ledger, type LedgerMemory } from './ledger.js';
import type { Workload } from './workload.js';

/** What a thread of the soak is started with. */
export interface WorkerInput {
  readonly handle: BigCache['handle'];
  readonly memory: LedgerMemory;
  readonly workload: Workload;
  /** Its one word becomes 1 when the run is over. */
  readonly over: Int32Array;
  readonly thread: number;
  readonly seed: number;
}

const { handle, memory, workload, over, thread, seed } = workerData as WorkerInput;
const fail = (error: Error): void =>
  queueMicrotask(() => {
    throw error;
  });
const cache = BigCache.attach(handle, { logger: strictLogger(fail) });
await new Actor(cache, new Ledger(memory), workload, thread, seed).run(() => Atomics.load(over, 0) === 1);
