import { Worker } from 'node:worker_threads';
import type { BigCache } from '../../index.js';
import { messageOf, workerFile } from '../../internal.js';
import type { ServerSettings } from './http-server.js';
import type { ServerLog } from './log.js';

/** A thread that ends sooner than this counts as failing again, and the wait before the next one doubles. */
const STABLE_MS = 5000;
const FIRST_BACKOFF_MS = 50;
const MAX_BACKOFF_MS = 2000;

/** How long past the drain timeout a thread has before it is taken for stuck. */
const STUCK_MS = 2000;

/** The `workerData` of a serving thread. */
export interface ThreadData {
  readonly cache: BigCache['handle'];
  readonly settings: ServerSettings;
}

/** What a serving thread tells the main thread. The only message the other way means "drain". */
export type ThreadMessage = { readonly type: 'listening' } | { readonly type: 'info' | 'error'; readonly text: string };

/** Keeps a number of threads serving. The main thread serves nothing itself, so no request can end the process. */
export class ServingThreads {
  readonly #data: ThreadData;
  readonly #log: ServerLog;
  readonly #workers = new Set<Worker>();
  readonly #replacements = new Set<NodeJS.Timeout>();
  /** Settle when a thread that is starting either listens or has ended. */
  readonly #starts = new Set<Promise<void>>();
  #stopping = false;

  constructor(data: ThreadData, log: ServerLog) {
    this.#data = data;
    this.#log = log;
  }

  /** Resolves when `count` threads listen, and rejects if one of them cannot. */
  async start(count: number): Promise<void> {
    await Promise.all(Array.from({ length: count }, () => this.#startOne(0)));
  }

  /** Lets the requests under way finish, and resolves when every thread has ended. */
  async stop(releaseSocket: () => void): Promise<void> {
    this.#stopping = true;
    for (const timer of this.#replacements) clearTimeout(timer);
    const exits = [...this.#workers].map((worker) => {
      worker.postMessage('drain');
      return new Promise((resolve) => worker.once('exit', resolve));
    });
    // Only a last resort: a thread that is terminated in a write costs the entries of a shard.
    const deadline = setTimeout(() => {
      for (const worker of this.#workers) void worker.terminate();
    }, this.#data.settings.drainTimeout + STUCK_MS);
    // A thread that is starting knows the socket by its number, which must not pass to another file meanwhile.
    await Promise.allSettled(this.#starts);
    releaseSocket();
    await Promise.all(exits);
    clearTimeout(deadline);
  }

  /** Starts a thread, which is replaced if it ends after it has listened. `backoff` is the wait in case that is soon. */
  #startOne(backoff: number): Promise<void> {
    const start = new Promise<void>((resolve, reject) => {
      const worker = new Worker(workerFile('server')!, { workerData: this.#data });
      let listeningSince: number | undefined;
      let failure: unknown;
      this.#workers.add(worker);
      worker.on('message', (message: ThreadMessage) => {
        if (message.type === 'listening') {
          listeningSince = performance.now();
          resolve();
        } else {
          this.#log[message.type](message.text);
        }
      });
      worker.on('error', (error) => {
        failure = error;
      });
      worker.once('exit', (code) => {
        this.#workers.delete(worker);
        const cause = failure ?? `exit code ${code}`;
        if (listeningSince === undefined) reject(new Error(`a thread could not start: ${messageOf(cause)}`));
        else this.#replace(performance.now() - listeningSince < STABLE_MS ? backoff : 0, 'a thread crashed:', cause);
      });
    }).finally(() => this.#starts.delete(start));
    this.#starts.add(start);
    return start;
  }

  #replace(delay: number, ...why: unknown[]): void {
    if (this.#stopping) return;
    this.#log.error(...why);
    const backoff = Math.min(Math.max(2 * delay, FIRST_BACKOFF_MS), MAX_BACKOFF_MS);
    const timer = setTimeout(() => {
      this.#replacements.delete(timer);
      this.#startOne(backoff).then(
        () => this.#log.info('a new thread has replaced the one that crashed'),
        (error: unknown) => this.#replace(backoff, messageOf(error)),
      );
    }, delay);
    this.#replacements.add(timer);
  }
}
