import { type ChildProcess, fork, spawn } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { Worker } from 'node:worker_threads';
import type { BigCache, BigCacheError } from 'bigcache';
import { Actor } from './actor.js';
import type { Stop } from './bystander.js';
import { type Ledger, Tally } from './ledger.js';
import type { Random } from './random.js';
import type { Access, WorkerInput } from './worker.js';
import { pickChanges, type Workload } from './workload.js';

const WORKER = fileURLToPath(new URL('./worker.js', import.meta.url));
const BYSTANDER = new URL('./bystander.js', import.meta.url);
/** A worker does up to this many operations before it is killed. */
const SHORT_LIFE = 300;
/** One in so many lives so many times longer, to be killed in optimized code. */
const LONG_LIVES = 50;
/** One process in so many is stopped for a while before it is killed. The first always is. */
const LIVES_FOR_ONE_STOP = 4;
/** Most stops are short. Some outlast the time after which a listener or a loader is replaced. */
const STOPS_MS = [20, 20, 50, 50, 100, 100, 200, 1500];
/** While the config is being changed, one new process in so many starts a change, and is likely killed during it. */
const LIVES_FOR_ONE_CHANGE = 4;
/** A worker that gets nothing done for this long hangs. */
const PATIENCE_MS = 60_000;

interface Member {
  /** Settles when it has ended: well if by itself or by `kill`, and otherwise with its error. */
  readonly ended: Promise<void>;
  readonly pid?: number | undefined;
  kill(): void;
}

function startThread(workerData: WorkerInput): Member {
  const worker = new Worker(WORKER, { workerData });
  const ended = new Promise<void>((resolve, reject) => worker.on('error', reject).on('exit', () => resolve()));
  return { ended, kill: () => void worker.terminate() };
}

function startProcess(input: WorkerInput): Member {
  // Loading extra certificates would take longer than all the rest of a short life.
  const env = { ...process.env, NODE_EXTRA_CA_CERTS: undefined };
  const child = spawn(process.execPath, [WORKER, JSON.stringify(input)], {
    env,
    stdio: ['ignore', 'ignore', 'inherit'],
  });
  const ended = new Promise<void>((resolve, reject) =>
    child.on('error', reject).on('exit', (code, signal) => {
      if (code === 0 || child.killed) resolve();
      else reject(new Error(`Process ${input.thread} ended with ${signal ?? code}`));
    }),
  );
  return { ended, pid: child.pid, kill: () => child.kill('SIGKILL') };
}

/** The actors of a run: one in this thread, and one in each worker, which is killed and replaced again and again. */
export class Crew {
  kills = 0;
  stops = 0;
  changes = 0;
  readonly #workload: Workload;
  #isChanging = false;
  readonly #ledger: Ledger;
  readonly #random: Random;
  readonly #jobs: Promise<void>[];
  /** Where processes can be stopped: the process that does it, and the end of the last stop that was asked for. */
  readonly #bystander: ChildProcess | undefined;
  readonly #bystanderEnded: Promise<void> | undefined;
  #lastStop: Promise<unknown> | undefined;
  #failure: unknown;

  constructor(cache: BigCache, access: Access, ledger: Ledger, workload: Workload, random: Random) {
    this.#ledger = ledger;
    this.#random = random;
    this.#workload = workload;
    if ('name' in access && process.platform !== 'win32') {
      this.#bystander = fork(BYSTANDER, [JSON.stringify({ access, workload })]);
      this.#bystanderEnded = once(this.#bystander, 'exit').then(([code, signal]) => {
        if (code !== 0) this.fail(new Error(`The bystander ended with ${signal ?? code}`));
      });
    }
    const start = 'name' in access ? startProcess : startThread;
    const jobs = [new Actor(cache, ledger, workload, 0, random(2 ** 32)).run(() => ledger.isOver())];
    for (let thread = 1; thread < workload.threads; thread++) {
      const startNext = (): Member => {
        const isChanger = this.#isChanging && random(LIVES_FOR_ONE_CHANGE) === 0;
        const changes = isChanger ? pickChanges(workload, random) : undefined;
        return start({ access, workload, thread, seed: random(2 ** 32), changes });
      };
      jobs.push(this.#keepKilling(thread, startNext));
    }
    this.#jobs = jobs.map((job) => job.catch((error) => this.fail(error)));
  }

  /** Changes a named cache's config again and again, from this thread and from new workers, until endChanges(). */
  startChanges(cache: BigCache): void {
    this.#isChanging = true;
    this.#jobs.push(this.#keepChanging(cache).catch((error) => this.fail(error)));
  }

  endChanges(): void {
    this.#isChanging = false;
  }

  /** Ends the run, and makes `check` throw. */
  fail(error: unknown): void {
    this.#failure ??= error;
    this.#ledger.end();
  }

  check(): void {
    if (this.#failure) throw this.#failure;
  }

  /** Lets every actor finish what it is doing. */
  async finish(): Promise<void> {
    this.#ledger.end();
    await Promise.all(this.#jobs);
    if (this.#bystander?.connected) this.#bystander.disconnect();
    await this.#bystanderEnded;
  }

  async #keepKilling(thread: number, start: () => Member): Promise<void> {
    const operations = (): number => this.#ledger.countOf(thread, Tally.Operations);
    while (!this.#ledger.isOver()) {
      // It gets some work done first: killing a worker that hangs would hide the hang.
      let goal = operations() + this.#random(SHORT_LIFE * (this.#random(LONG_LIVES) === 0 ? LONG_LIVES : 1));
      const member = start();
      let hasEnded = false;
      let isToBeStopped = this.#lastStop === undefined || this.#random(LIVES_FOR_ONE_STOP) === 0;
      const ended = member.ended.catch((error) => this.fail(error)).finally(() => (hasEnded = true));
      let [done, since] = [operations(), performance.now()];
      while (!hasEnded && !this.#failure && (done <= goal || this.#ledger.isOver())) {
        await sleep(2);
        if (operations() > done) [done, since] = [operations(), performance.now()];
        else if (performance.now() - since > PATIENCE_MS) this.fail(new Error(`Worker ${thread} hangs`));
        if (isToBeStopped && done > goal && !hasEnded && !this.#ledger.isOver()) {
          isToBeStopped = false;
          await this.#stop(member);
          // It must be able to go on from wherever it was stopped.
          [goal, since] = [operations() + this.#random(SHORT_LIFE), performance.now()];
        }
      }
      if (!hasEnded) this.kills++;
      member.kill();
      await ended;
    }
  }

  async #keepChanging(cache: BigCache): Promise<void> {
    while (this.#isChanging && !this.#ledger.isOver()) {
      try {
        await cache.reconfigure(pickChanges(this.#workload, this.#random));
        this.changes++;
      } catch (error) {
        // The folder may be full.
        if ((error as BigCacheError).code !== 'ERR_OUT_OF_MEMORY') throw error;
      }
      await sleep(this.#random(200));
    }
  }

  /** Runs `act` once no process is stopped, and before the next one is. */
  betweenStops(act: () => void): void {
    this.#lastStop = Promise.resolve(this.#lastStop).then(act);
    this.#lastStop.catch((error) => this.fail(error));
  }

  /** Has the bystander stop a process and resume it, once it is done with the others. */
  async #stop({ pid }: Member): Promise<void> {
    const bystander = this.#bystander;
    if (bystander === undefined || pid === undefined) return;
    const stop: Stop = { pid, milliseconds: STOPS_MS[this.#random(STOPS_MS.length)]! };
    this.#lastStop = Promise.resolve(this.#lastStop).then(() => {
      if (this.#ledger.isOver()) return undefined;
      this.stops++;
      bystander.send(stop);
      return Promise.race([once(bystander, 'message'), this.#bystanderEnded]);
    });
    await this.#lastStop;
  }
}
