import { checkKey, type Value, wrongType } from './arguments.js';
import { Attachment } from './attachment.js';
import * as batch from './cache/batch.js';
import * as bulk from './cache/bulk.js';
import type { Engine } from './cache/engine.js';
import { createSource, type Handle, sourceOf } from './cache/handle.js';
import * as iterate from './cache/iterate.js';
import { STORED } from './cache/operation.js';
import { checkSetOptions, type SetOptions } from './cache/options.js';
import { putIfAbsent, removeEntry } from './cache/put.js';
import * as reader from './cache/reader.js';
import { hasherProblem } from './cache/settings.js';
import * as figures from './cache/stats.js';
import * as update from './cache/update.js';
import * as writer from './cache/writer.js';
import {
  type AttachOptions,
  type Config,
  type ConfigChanges,
  checkAttachOptions,
  checkChanges,
  checkConfig,
  checkOpenConfig,
  checkUnlinkOptions,
  type KeyMetadata,
  type OpenConfig,
} from './config.js';
import { BigCacheError, closedError } from './errors.js';
import type { BatchLoader, Loader, LoadOptions } from './load/request.js';
import { pathOf, unlinkFile } from './memory/file.js';
import { type CacheInfo, infoOf } from './named/info.js';
import { observeSource, openSource } from './named/open.js';
import { reconfigure, reconfigureInBackground } from './named/reconfigure.js';
import { reasonsOf } from './removal/callbacks.js';
import { EXPIRING } from './threads/control.js';
import { TypedCache } from './typed-cache.js';
import type { Codec } from './view/codec.js';
import type { ViewOptions } from './view/options.js';

/** @internal The engine behind an open cache, for the library's other entry points. */
export let engineOf: (cache: BigCache) => Engine;
/** @internal The loads of an open cache in this thread. */
export let loadsOf: (cache: BigCache) => Attachment['loads'];
/** @internal Attaches without the cache's hasher and clock, so the result is good for `scan` alone. */
export let attachForScan: (handle: Handle) => BigCache;
/**
 * @internal Opens a named cache for a command that looks inside, if there is one. That makes, migrates and sweeps
 * nothing, and is no holder. `isOlder` says that an older release wrote the file, which must then not be reconfigured.
 */
export let observe: (name: string, directory?: string) => { cache: BigCache; isOlder: boolean } | undefined;

/**
 * A cache of bytes in shared memory. Every thread that attaches to it reads and writes the same entries, directly.
 * Keys are strings of up to 64 KiB, times are milliseconds, and a call that throws has changed nothing.
 */
export class BigCache implements Iterable<[string, Buffer]> {
  readonly #engine: Engine;
  #attachment: Attachment | undefined;

  static {
    engineOf = (cache) => {
      if (typeof cache !== 'object' || cache === null || !(#engine in cache))
        throw wrongType('cache', 'a BigCache', cache);
      return cache.#engine.checkOpen();
    };
    loadsOf = (cache) => {
      cache.#engine.checkOpen();
      return cache.#attachment!.loads;
    };
    attachForScan = (handle) => new BigCache(...Attachment.enter(sourceOf(handle), {}));
    observe = (name, directory) => {
      const source = observeSource(name, directory);
      return source && { cache: new BigCache(...Attachment.enter(source, {})), isOlder: source.isOlder };
    };
  }

  private constructor(attachment: Attachment, engine: Engine) {
    if (!(attachment instanceof Attachment))
      throw new TypeError('use BigCache.create(config), BigCache.open(name, config) or BigCache.attach(handle)');
    this.#attachment = attachment;
    this.#engine = engine;
  }

  /** Makes a cache for the threads of this process. Its callbacks run in this thread. */
  static create(config: Config = {}): BigCache {
    const checked = checkConfig(config);
    const cache = new BigCache(...Attachment.enter(createSource(checked, reasonsOf(checked) !== 0), checked));
    bulk.followHints(cache.#engine, checked);
    return cache;
  }

  /**
   * Joins the cache of this name that all processes of the machine share, or makes it, which takes a
   * `hardMaxCacheSize`. It outlives every process, until {@link unlink} or a reboot.
   */
  static open(name: string, config: OpenConfig = {}): BigCache {
    const checked = checkOpenConfig(config);
    const source = openSource(name, checked);
    const cache = new BigCache(...Attachment.enter(source, checked));
    cache.#attachment!.pin();
    if (source.isNew) bulk.followHints(cache.#engine, checked);
    for (const warning of source.warnings) cache.#engine.logger.warn(`bigcache: ${warning}`);
    try {
      if (source.needsChange) reconfigureInBackground(cache.#engine, checked);
    } catch (error) {
      cache.close();
      throw error;
    }
    return cache;
  }

  /** Removes a named cache, and says whether there was one. Those who have it open go on with it. */
  static unlink(name: string, options: Pick<OpenConfig, 'directory'> = {}): boolean {
    return unlinkFile(pathOf(name, checkUnlinkOptions(options).directory));
  }

  /** Opens, in this thread, the cache whose {@link handle} this is. Doing so once for each task is cheap. */
  static attach(handle: Handle, options: AttachOptions = {}): BigCache {
    const source = sourceOf(handle);
    const checked = checkAttachOptions(options);
    const problem = hasherProblem(source.settings, checked.hasher, 'attach');
    if (problem !== undefined) throw new BigCacheError('ERR_CONFIG', problem);
    return new BigCache(...Attachment.enter(source, checked));
  }

  /** What other threads attach with. Send it by `workerData` or `postMessage`; it stays valid as the cache grows. */
  get handle(): Handle {
    this.#engine.checkOpen();
    return this.#attachment!.handle;
  }

  /** A copy of the value, or `undefined` on a miss. An expired entry is a miss. */
  get(key: string): Buffer | undefined {
    return reader.get(this.#engine, key);
  }

  /** What {@link get} gives for each key, in order. Each read is atomic, and the batch is not. */
  getMany(keys: Iterable<string>): (Buffer | undefined)[] {
    return batch.getMany(this.#engine.checkOpen(), keys);
  }

  /** As {@link get}, unseen by the policy and the statistics. */
  peek(key: string): Buffer | undefined {
    return reader.peek(this.#engine, key);
  }

  /** The value decoded as UTF-8, or `undefined` on a miss. */
  getString(key: string): string | undefined {
    return reader.getString(this.#engine, key);
  }

  /** Copies the value into `target` and returns its length, or -1 on a miss. If it does not fit, nothing is copied. */
  getInto(key: string, target: Uint8Array): number {
    return reader.getInto(this.#engine, key, target);
  }

  /** The value with its deadline. It is the one read that shows an entry that has expired and is not yet swept. */
  getWithInfo(key: string): reader.EntryInfo | undefined {
    return reader.getWithInfo(this.#engine, key);
  }

  /**
   * The value; on a miss, the result of `loader`, which is stored. However many callers in however many threads miss
   * the key, one loader runs. An error is not stored, nor a result that a write has overtaken.
   */
  getOrLoad(key: string, loader: Loader, options?: LoadOptions): Promise<Buffer | undefined> {
    try {
      if (this.#attachment === undefined) throw closedError();
      return this.#attachment.loads.getOrLoad(this.#engine, key, loader, options);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /**
   * As {@link getOrLoad} for each key, with the values in the keys' order. `loader` is called once, for the keys that
   * are missing and that nobody else is loading.
   */
  getOrLoadMany(keys: Iterable<string>, loader: BatchLoader, options?: LoadOptions): Promise<(Buffer | undefined)[]> {
    try {
      if (this.#attachment === undefined) throw closedError();
      return this.#attachment.loads.getOrLoadMany(this.#engine, keys, loader, options);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Whether the key has a live entry. It is not counted as a read. */
  has(key: string): boolean {
    return reader.has(this.#engine, key);
  }

  /** The milliseconds that the entry has left: Infinity if it never expires, `undefined` on a miss. */
  ttl(key: string): number | undefined {
    return reader.timeLeft(this.#engine, key);
  }

  /** The size, deadline, cost and tags of a live entry. It is unseen by the policy and the statistics. */
  inspect(key: string): reader.EntryDetails | undefined {
    return reader.inspect(this.#engine, key);
  }

  /** Stores a copy of the value. True: every thread can read it now. False: it was refused, and the old one is gone. */
  set(key: string, value: Value, options?: SetOptions): boolean {
    return writer.set(this.#engine, key, value, checkSetOptions(this.#engine, options));
  }

  /** What {@link set} gives for each `[key, value]` pair, in order. A bad pair throws before any is written. */
  setMany(entries: Iterable<readonly [string, Value]>, options?: SetOptions): boolean[] {
    return batch.setMany(this.#engine, entries, checkSetOptions(this.#engine, options));
  }

  /** As {@link set}, unless the key has a live entry. Atomic across threads. */
  setIfAbsent(key: string, value: Value, options?: SetOptions): boolean {
    const engine = this.#engine;
    return writer.write(engine, key, value, checkSetOptions(engine, options), putIfAbsent) === STORED;
  }

  /** As {@link set}, if the key has a live entry with the bytes of `expected`. Atomic across threads. */
  compareAndSet(key: string, expected: Value, value: Value, options?: SetOptions): boolean {
    return update.compareAndSet(this.#engine, key, expected, value, checkSetOptions(this.#engine, options));
  }

  /**
   * Adds bytes to the end of a value, atomically; as {@link set} on a miss. The entry keeps its tags and its cost, unless
   * a `cost` function says anew. Like any write it renews `lifeWindow`, but a `ttl` of the entry's own runs on.
   */
  append(key: string, value: Value): boolean {
    return update.append(this.#engine, key, value);
  }

  /**
   * Adds to a value that is a decimal integer, atomically, and returns the sum. A miss counts as 0. `options` apply only
   * when it makes the entry; later calls leave its deadline, cost and tags alone. It throws if the write is refused.
   */
  increment(key: string, by = 1, options?: SetOptions): number {
    return update.increment(this.#engine, key, by, checkSetOptions(this.#engine, options));
  }

  /** Gives a live entry a new lifetime from now; 0 or Infinity for no end. False on a miss. */
  expire(key: string, ttl: number): boolean {
    return update.expire(this.#engine, key, ttl);
  }

  /** Removes the key's entry. False if it had no live one. */
  delete(key: string): boolean {
    checkKey(key);
    return this.#engine.change(key, this.#engine.nowIf(EXPIRING), removeEntry);
  }

  /** Removes the entries of these keys, and returns how many were live. */
  deleteMany(keys: Iterable<string>): number {
    return batch.deleteMany(this.#engine.checkOpen(), keys);
  }

  /**
   * Removes the entries whose keys start with `prefix`, and resolves to how many were live. It looks at every key, in
   * slices of a few milliseconds. A key that is written meanwhile may stay.
   */
  deletePrefix(prefix: string): Promise<number> {
    return iterate.deletePrefix(this.#engine, prefix);
  }

  /** Removes the key's entry and returns its value. Of all callers, one gets it. */
  getAndDelete(key: string): Buffer | undefined {
    return update.getAndDelete(this.#engine, key);
  }

  /** Makes every entry that was set with one of these tags a miss, for all threads, however many entries there are. */
  invalidateTags(tags: readonly string[]): void {
    bulk.invalidateTags(this.#engine.checkOpen(), tags);
  }

  /** Empties the cache for all threads, shard by shard. The memory stays allocated, and is used again. */
  reset(): void {
    bulk.reset(this.#engine);
  }

  /** The keys of the live entries, in no order. Lazy and safe during writes: a key that stays is seen once. */
  keys(): IterableIterator<string> {
    return iterate.keys(this.#engine.checkOpen());
  }

  /** As {@link keys}, for copies of the values. */
  values(): IterableIterator<Buffer> {
    return iterate.values(this.#engine.checkOpen());
  }

  /** As {@link keys}, with a copy of each value. */
  entries(): IterableIterator<[string, Buffer]> {
    return iterate.entries(this.#engine.checkOpen());
  }

  /** The same as {@link entries}. */
  [Symbol.iterator](): IterableIterator<[string, Buffer]> {
    return this.entries();
  }

  /** The number of entries, including expired and invalidated ones that are not yet swept. */
  len(): number {
    return figures.sumOverShards(this.#engine, (shard) => shard.length);
  }

  /** The same as {@link len}. */
  get size(): number {
    return this.len();
  }

  /**
   * The bytes of shared memory that are allocated. They pass `hardMaxCacheSize` only while removals or the results of
   * loads wait for another thread, and while the cache is reconfigured.
   */
  capacity(): number {
    return this.#engine.store.capacity;
  }

  /** What the cache has done, over all threads. */
  stats(): figures.Stats {
    return figures.stats(this.#engine);
  }

  /** Sets the counts of {@link stats} to zero, for all threads. Those of {@link keyMetadata} stay. */
  resetStats(): void {
    figures.resetStats(this.#engine);
  }

  /** How often the key was read. The count survives an overwrite, and needs `statsEnabled`. */
  keyMetadata(key: string): KeyMetadata {
    return { requestCount: reader.requestCount(this.#engine, key) };
  }

  /** The cost budget; Infinity if there is none. */
  maxCost(): number {
    const { store } = this.#engine;
    store.follow();
    return store.budget.max;
  }

  /** The cost budget less what the entries take of it. */
  remainingCost(): number {
    const max = this.maxCost();
    return max === Infinity ? max : Math.max(0, max - figures.sumOverShards(this.#engine, (shard) => shard.cost));
  }

  /** Sets the cost budget for all threads. A lower one evicts before this returns. */
  updateMaxCost(maxCost: number): void {
    bulk.updateMaxCost(this.#engine, maxCost);
  }

  /** The cache's name and file, the config in force, and the processes that have it open. */
  info(): CacheInfo {
    return infoOf(this.#engine.store);
  }

  /**
   * Changes a named cache for all who have it open, while they go on using it, and resolves when that is done. Entries
   * keep their deadlines. If they no longer fit, the policy evicts.
   */
  async reconfigure(changes: ConfigChanges): Promise<void> {
    const checked = checkChanges(changes);
    const engine = this.#engine.checkOpen();
    this.#attachment!.workOnChanges();
    await reconfigure(engine, checked);
  }

  /** The same cache, with values that pass through a codec. A view is cheap to make. */
  withCodec<T>(codec: Codec<T>, options?: ViewOptions): TypedCache<T> {
    return new TypedCache(this, this.#engine.checkOpen(), () => loadsOf(this), codec, options);
  }

  /** Resolves when every removal so far, by any thread, has reached the callbacks. */
  async flush(): Promise<void> {
    const { store } = this.#engine;
    // Out of the callback that may have called this, so that its own batch is delivered first.
    await undefined;
    await store.reports.flush(() => store.listener?.collect());
  }

  /**
   * Lets go of the cache in this thread; others go on. Callers that wait in `getOrLoad` get `ERR_CLOSED`, as does any
   * later use. Closing a cache that was given callbacks ends them, after those that are due.
   */
  close(): void {
    const attachment = this.#attachment;
    this.#attachment = undefined;
    attachment?.exit(this.#engine);
  }

  /** The same as {@link close}, for `using`. */
  [Symbol.dispose](): void {
    this.close();
  }
}
