import { setTimeout as sleep } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import type { BigCache } from 'bigcache';
import { Actor } from './actor.js';
import { type Ledger, Tally } from './ledger.js';
import type { Random } from './random.js';
import type { WorkerInput } from './worker.js';
import type { Workload } from './workload.js';

/** A thread that is to be terminated first does up to this many operations more. */
const MOST_OPERATIONS_LEFT = 1000;
/** A thread that needs longer for those hangs. */
const PATIENCE_MS = 60_000;

/** The threads of a run: an actor in this one, and one in each of the workers, which come and go. */
export class Crew {
  terminations = 0;
  readonly #input: Omit<WorkerInput, 'thread' | 'seed'>;
  readonly #ledger: Ledger;
  readonly #random: Random;
  readonly #workers = new Map<number, Worker>();
  #running = 1;
  #failure: unknown;

  constructor(cache: BigCache, ledger: Ledger, workload: Workload, random: Random) {
    const over = new Int32Array(new SharedArrayBuffer(4));
    this.#input = { handle: cache.handle, memory: ledger.memory, workload, over };
    this.#ledger = ledger;
    this.#random = random;
    for (let thread = 1; thread < workload.threads; thread++) this.#start(thread);
    new Actor(cache, ledger, workload, 0, random(2 ** 32))
      .run(() => Atomics.load(over, 0) === 1)
      .catch((error) => this.fail(error))
      .finally(() => this.#running--);
  }

  /** Makes the next wait throw. */
  fail(error: unknown): void {
    this.#failure ??= error;
  }

  /** Terminates a worker, wherever it is, and starts another in its place. */
  async replaceOne(): Promise<void> {
    // Mostly the first, so that the others live to run optimized code before their turn comes.
    const thread = 1 + (this.#random(4) === 0 ? this.#random(this.#workers.size) : 0);
    // It gets some more work done first: terminating a thread that hangs would hide the hang.
    const operations = this.#ledger.countOf(thread, Tally.Operations) + this.#random(MOST_OPERATIONS_LEFT);
    await this.#until(() => this.#ledger.countOf(thread, Tally.Operations) > operations, `Thread ${thread} hangs`);
    await this.#workers.get(thread)!.terminate();
    this.terminations++;
    this.#start(thread);
  }

  /** Lets every thread finish what it is doing. */
  async finish(): Promise<void> {
    Atomics.store(this.#input.over, 0, 1);
    await this.#until(() => this.#running === 0, 'A thread does not end');
  }

  /** Ends whatever still runs. */
  async dismiss(): Promise<void> {
    Atomics.store(this.#input.over, 0, 1);
    await Promise.all([...this.#workers.values()].map((worker) => worker.terminate()));
  }

  #start(thread: number): void {
    const workerData: WorkerInput = { ...this.#input, thread, seed: this.#random(2 ** 32) };
    const worker = new Worker(new URL('./worker.js', import.meta.url), { workerData });
    this.#running++;
    worker.on('error', (error) => this.fail(error)).on('exit', () => this.#running--);
    this.#workers.set(thread, worker);
  }

  async #until(isDone: () => boolean, complaint: string): Promise<void> {
    const deadline = performance.now() + PATIENCE_MS;
    while (!this.#failure && !isDone()) {
      if (performance.now() > deadline) throw new Error(complaint);
      await sleep(2);
    }
    if (this.#failure) throw this.#failure;
  }
}
