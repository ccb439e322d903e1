import { availableParallelism } from 'node:os';
import type { Piscina } from 'piscina';
import type { BigCache } from '../index.js';
import { type Log, lazyRequire, workerFile } from '../internal.js';
import { identityOf, type SnapshotFile } from './format.js';
import { type StepResult, unwrap } from './step-result.js';
import type { Restored, Runner, Saved, SaveFrom } from './steps.js';

/** More threads would only wait for the disk, and each has a heap of its own. */
const MAX_THREADS = 4;
/** Starting another thread pays only if it gets this much to do. */
const BYTES_PER_THREAD = 16 << 20;
/** The steps make only short-lived garbage, for which V8 would otherwise grow each heap by tens of MiB. */
const YOUNG_GENERATION_MB = 4;

/** What every thread of a pool works on. */
export interface Job {
  readonly handle: BigCache['handle'];
  readonly file: SnapshotFile;
}

/** The threads of one save or load. */
export class Pool implements Runner {
  readonly threads: number;
  readonly #piscina: Piscina;
  readonly #logger: Log;
  #failure: unknown;
  #closing: Promise<void> | undefined;

  /** Starts as many threads as so many bytes are worth. It rejects, with nothing done, if they cannot work here. */
  static async start(job: Job, bytes: number, logger: Log): Promise<Pool> {
    const pool = new Pool(job, bytes, logger);
    try {
      await pool.#run('check', identityOf(job.file));
      return pool;
    } catch (error) {
      await pool.close();
      throw error;
    }
  }

  private constructor(job: Job, bytes: number, logger: Log) {
    const filename = workerFile('snapshot');
    if (filename === undefined) throw new Error("the package's worker file is missing, as in a bundled application");
    const piscina = lazyRequire<{ Piscina: typeof Piscina }>('piscina');
    this.#logger = logger;
    this.threads = Math.min(Math.floor(bytes / BYTES_PER_THREAD) + 1, availableParallelism(), MAX_THREADS);
    this.#piscina = new piscina.Piscina({
      filename,
      workerData: job,
      minThreads: this.threads,
      maxThreads: this.threads,
      // The application's flags are not for these threads: --import would run again, and --input-type would fail.
      execArgv: [],
      resourceLimits: { maxYoungGenerationSizeMb: YOUNG_GENERATION_MB },
      recordTiming: false,
    });
    // A thread failed outside any step, most likely at its start. A step that is queued for it would wait for ever.
    this.#piscina.on('error', (error) => {
      this.#failure ??= error;
      void this.close();
    });
  }

  save(from: SaveFrom): Promise<Saved> {
    return this.#run('save', from);
  }

  load(fileBytes: number): Promise<Restored> {
    return this.#run('load', fileBytes);
  }

  /** Ends the threads. Let their steps end first: one that is killed while it holds a shard's lock costs entries. */
  close(): Promise<void> {
    this.#closing ??= this.#piscina.destroy();
    return this.#closing;
  }

  async #run<Value>(name: string, task: unknown): Promise<Value> {
    if (this.#failure) throw this.#failure;
    const result: StepResult<Value> = await this.#piscina.run(task, { name }).catch((error: unknown) => {
      throw this.#failure ?? error;
    });
    return unwrap(result, this.#logger);
  }
}
