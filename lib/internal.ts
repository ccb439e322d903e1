/**
 * What the library's other entry points may use of the core beyond its public API. The package does not export it.
 *
 * Add-ons reach a cache through {@link CacheAccess} alone. `engineOf` is for what walks the whole cache: snapshots, the
 * operator's commands, and tests.
 */

import { type Rule, required, type Value } from './core/arguments.js';
import { BigCache, engineOf, loadsOf } from './core/bigcache.js';
import { Account } from './core/cache/account.js';
import type { Counters } from './core/cache/blocks.js';
import type { Engine } from './core/cache/engine.js';
import { STORED } from './core/cache/operation.js';
import { type WriteOptions, warnOfUnknownOptions } from './core/cache/options.js';
import { putAlways } from './core/cache/put.js';
import { PrefixedReader, peek } from './core/cache/reader.js';
import { write } from './core/cache/writer.js';
import { type Call, checkLoadOptions, type LoadOptions } from './core/load/request.js';
import type { Log } from './core/log.js';

export * from './core/arguments.js';
/** @internal The core leaves these out of its type declarations, so this file must too. */
export { attachForScan, engineOf, observe } from './core/bigcache.js';
export type { Account } from './core/cache/account.js';
export { restoreMany } from './core/cache/batch.js';
export type { Counters } from './core/cache/blocks.js';
export { expectEntries } from './core/cache/bulk.js';
export type { Engine } from './core/cache/engine.js';
export { type ScannedEntry, scan } from './core/cache/iterate.js';
export type { PrefixedReader } from './core/cache/reader.js';
export { type PackedError, packError, unpackError } from './core/clone-error.js';
/** @internal */
export { checkOpenConfig, MAX_SHARDS } from './core/config.js';
export { closedError, hasCode, messageOf } from './core/errors.js';
export { Inspector, type Steps } from './core/inspect/inspector.js';
export { lazyRequire, workerFile } from './core/lazy.js';
export { onAbort } from './core/load/aborts.js';
export { RunningFetches, throttledWarning } from './core/load/layer.js';
export { callLoader, traceLoad } from './core/load/loader.js';
export { type Call, Loaded, optionsForLoader } from './core/load/request.js';
export type { Log } from './core/log.js';
export { attachFile, openFile, pathOf, unlinkFile } from './core/memory/file.js';
export { after, monotonicNow, SLICE_MS } from './core/memory/timers.js';
export { BUSY, withoutWaiting } from './core/shard/waiting.js';
export { checkTags } from './core/tags/tag-list.js';
export { slowXxhashNotice, xxh64, xxh64Stream } from './core/xxhash.js';

/** The rule for an option that names the cache. */
export const CACHE: Rule = required(['a BigCache', (value) => value instanceof BigCache]);

/**
 * What an add-on, such as a group, a Redis tier or an adapter, may do with a cache beyond its public methods. It gives
 * out no shared memory. The cache's config can change at any time, so read a getter at each use, and keep no result.
 */
export class CacheAccess {
  readonly logger: Log;
  readonly #engine: Engine;

  /** Throws unless `cache` is an open BigCache. */
  constructor(readonly cache: BigCache) {
    this.#engine = engineOf(cache);
    this.logger = this.#engine.logger;
  }

  get isClosed(): boolean {
    return this.#engine.isClosed;
  }

  checkOpen(): void {
    this.#engine.checkOpen();
  }

  /** The time by the cache's clock. */
  now(): number {
    return this.#engine.now();
  }

  /** The lifetime of an entry that is given none; Infinity for no end. */
  get lifeWindow(): number {
    return this.#engine.store.settings.lifeWindow;
  }

  /** The bytes that the cap leaves for entries, or `undefined` if there is no cap. */
  get capBytes(): number | undefined {
    const { capped, shards, shardBytes } = this.#engine.store.settings;
    return capped ? shards * shardBytes : undefined;
  }

  /** The length of the longest value that this key can have, without options. Negative if none fits. */
  maxValueBytes(key: string): number {
    return this.#engine.maxValueBytes(key);
  }

  /** A fast reader of the keys that start with `prefix`. It pads the prefix, so write with its own `prefix` field. */
  reader(prefix: string): PrefixedReader {
    return new PrefixedReader(this.#engine, prefix);
  }

  /** As `get`, but unseen by the statistics and the policy. */
  peek(key: string): Buffer | undefined {
    return peek(this.#engine, key);
  }

  /** As `set`, with options that the public ones cannot state. The caller has checked them. */
  write(key: string, value: Value, options: WriteOptions): boolean {
    return write(this.#engine, key, value, options, putAlways) === STORED;
  }

  /** As `getOrLoad` after a miss: starts a load, or joins the one under way in any thread or process. */
  load(call: Omit<Call, 'engine'>): Promise<Buffer | undefined> {
    const { key, loader, options, traceAs = key, name = traceAs || key } = call;
    return loadsOf(this.cache).wait({ engine: this.#engine, key, loader, options, traceAs, name });
  }

  /** Checks a caller's options of `set` or `getOrLoad`, and warns of those that are not `known`. */
  checkLoadOptions(options: LoadOptions, known: ReadonlySet<string>): LoadOptions {
    return checkLoadOptions(this.#engine, options, known);
  }

  warnOfUnknownOptions(options: object, known: ReadonlySet<string>): void {
    warnOfUnknownOptions(this.#engine, options, known);
  }

  /** Eleven counters that start at 0, and are shared by all who give this name. */
  counters(name: string): Counters {
    return this.#engine.store.blocks.claim(name);
  }

  /** The figures on the entries that are written with the account of this name. */
  account(name: string): Account {
    return new Account(this.#engine, name);
  }
}
