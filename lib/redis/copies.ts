import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import type { LoadContext, LoadOptions } from '../index.js';
import {
  BUSY,
  type CacheAccess,
  type Call,
  hasCode,
  Loaded,
  type PrefixedReader,
  RunningFetches,
  SLICE_MS,
  withoutWaiting,
} from '../internal.js';
import type { RemoteValue } from './entries.js';
import { ignore } from './errors.js';
import { fitsAsKey } from './options.js';

/** The result of a shared load. */
export interface LoadResult {
  readonly value: Buffer | undefined;
  /** It takes account of every change made in Redis before this time, on the monotonic clock. */
  readonly asOf: number;
}

/** How soon a drop is tried again when its lock was held. */
const RETRY_MS = 2;
/** When this many drops are queued, one drop of all copies takes their place. */
const MAX_QUEUED = 100_000;
/** In the queue, it stands for all copies. */
const ALL = null;

// Between threads a result travels as bytes.
const AS_OF = 0;
const HAS_VALUE = 8;
const VALUE = 16;

function packLoadResult({ value, asOf }: LoadResult): Buffer {
  const header = Buffer.alloc(VALUE);
  header.writeDoubleLE(asOf, AS_OF);
  header[HAS_VALUE] = Number(value !== undefined);
  return value === undefined ? header : Buffer.concat([header, value]);
}

function unpackLoadResult(bytes: Buffer): LoadResult {
  return { value: bytes[HAS_VALUE] ? bytes.subarray(VALUE) : undefined, asOf: bytes.readDoubleLE(AS_OF) };
}

/**
 * The tier's part of the local cache: the copies of Redis's values, and the work that threads share.
 *
 * A copy is made by a load of the cache. Deleting a key or invalidating a tag ends such a load under the lock that
 * stores its result, so a reply that was overtaken by its invalidation is neither stored nor given to later callers.
 */
export class Copies {
  readonly #access: CacheAccess;
  readonly #reader: PrefixedReader;
  readonly #loadPrefix: string;
  readonly #refreshPrefix: string;
  /** The tag that every copy carries. */
  readonly #tags: readonly string[];
  readonly #waitMs: number;
  readonly #fetching = new RunningFetches();
  /** The cache's keys that are still to be deleted. */
  #queue: (string | typeof ALL)[] = [];
  #dropped = Promise.resolve();

  /** `id` tells this tier's copies from others in the cache. Another thread's request is awaited for `waitMs`. */
  constructor(access: CacheAccess, id: number, waitMs: number) {
    this.#access = access;
    this.#reader = access.reader(`\0r${id}:`);
    this.#loadPrefix = `\0l${id}:`;
    this.#refreshPrefix = `\0f${id}:`;
    this.#tags = [`\0r${id}`];
    this.#waitMs = waitMs;
  }

  get(key: string): Buffer | undefined {
    return this.#reader.get(key);
  }

  getMany(keys: readonly string[]): (Buffer | undefined)[] {
    return this.#access.cache.getMany(keys.map((key) => this.#reader.prefix + key));
  }

  /** Makes a copy with `read`, once for all the threads that miss together. */
  fill(key: string, read: () => Promise<RemoteValue | undefined>): Promise<Buffer | undefined> {
    const call = { key: this.#reader.prefix + key, options: { tags: this.#tags } };
    let isOwn = false;
    const filling = this.#join(call, () => {
      isOwn = true;
      return this.#fetching.run(key, () => this.#fetch(read));
    });
    if (isOwn) return filling;
    // A request of this thread has the connection's timeout. One of another thread has none if that thread is blocked.
    return new Promise((resolve, reject) => {
      const readAlone = async (): Promise<Buffer | undefined> => {
        clearInterval(timer);
        this.dropSoon(key);
        return (await read())?.value;
      };
      const timer = setInterval(() => this.#fetching.has(key) || resolve(readAlone()), this.#waitMs);
      filling.then(resolve, reject).then(() => clearInterval(timer));
    });
  }

  /** Runs `load` once for all the threads that ask together, and stores nothing. */
  async share(
    key: string,
    options: LoadOptions,
    load: (signal: AbortSignal) => Promise<LoadResult>,
  ): Promise<LoadResult> {
    const { signal, timeout, forceRefresh } = options;
    // A refresh must not join a load that may just find the old value.
    const prefix = forceRefresh ? this.#refreshPrefix : this.#loadPrefix;
    const call = { key: prefix + key, name: key, options: { signal, timeout } };
    const packed = await this.#join(
      call,
      async (context) => new Loaded(packLoadResult(await load(context.signal)), { store: false }),
    );
    return unpackLoadResult(packed!);
  }

  /** For a key that a caller has changed: drops its copy, and keeps later callers out of what {@link share} runs. */
  forget(key: string): void {
    if (!this.#access.isClosed) for (const name of this.#namesOf(key)) this.#access.cache.delete(name);
  }

  // Timers and sockets call the next three, so they must not wait for a lock. They queue their work, and it begins
  // before the event loop turns.

  forgetSoon(key: string): void {
    for (const name of this.#namesOf(key)) this.#enqueue(name);
  }

  /** Drops the copy of a key, or the one that is being made. Other programs may name keys that can have none. */
  dropSoon(key: string): void {
    if (fitsAsKey(key)) this.#enqueue(this.#reader.prefix + key);
  }

  dropAllSoon(): void {
    this.#enqueue(ALL);
  }

  /** Resolves when all that is queued by now has been dropped. Rejects if the cache is closed. */
  get dropped(): Promise<void> {
    return this.#dropped;
  }

  #namesOf(key: string): string[] {
    return [this.#reader.prefix + key, this.#loadPrefix + key, this.#refreshPrefix + key];
  }

  #enqueue(name: string | typeof ALL): void {
    if (this.#queue.length === MAX_QUEUED) this.#queue = [ALL];
    if (this.#queue.push(name) > 1) return;
    this.#dropped = this.#dropped.then(() => this.#dropQueued());
    this.#dropped.catch(ignore);
  }

  async #dropQueued(): Promise<void> {
    let sliceEnd = performance.now() + SLICE_MS;
    for (const name of this.#queue.splice(0)) {
      while (withoutWaiting(() => this.#drop(name)) === BUSY) await sleep(RETRY_MS, undefined, { ref: false });
      if (performance.now() < sliceEnd) continue;
      await nextTurn();
      sliceEnd = performance.now() + SLICE_MS;
    }
  }

  #drop(name: string | typeof ALL): void {
    try {
      if (name !== ALL) return void this.#access.cache.delete(name);
    } catch (error) {
      // A user's hasher may throw for one key. The copy must go all the same, and the tag needs no hasher.
      if (error === BUSY) throw error;
    }
    this.#access.cache.invalidateTags(this.#tags);
  }

  /**
   * Does `work`, or waits for the same work of another caller. That fails if the other's tier closes, which is no
   * concern of this caller, who then starts over.
   */
  async #join(
    call: Pick<Call, 'key' | 'options' | 'name'>,
    work: (context: LoadContext) => Promise<Loaded | undefined>,
  ): Promise<Buffer | undefined> {
    let isOwn = false;
    const loader: Call['loader'] = (_, context) => {
      isOwn = true;
      return work(context);
    };
    for (;;) {
      try {
        return await this.#access.load({ ...call, loader, traceAs: false });
      } catch (error) {
        if (isOwn || this.#access.isClosed || !hasCode(error, 'ERR_CLOSED')) throw error;
      }
    }
  }

  async #fetch(read: () => Promise<RemoteValue | undefined>): Promise<Loaded | undefined> {
    // Counted from before the request, the copy's lifetime ends no later than the original's.
    const askedAt = this.#access.now();
    const remote = await read();
    if (remote === undefined) return undefined;
    const deadline = askedAt + Math.min(remote.ttl, this.#access.lifeWindow);
    return new Loaded(remote.value, { deadline, store: remote.ttl > 0, transient: true });
  }
}
