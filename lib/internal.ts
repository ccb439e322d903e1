/** What the library's other entry points may use of the core beyond its public API. The package does not export it. */
import type { Value } from './core/arguments.js';
import type { Engine } from './core/cache/engine.js';
import type { WriteOptions } from './core/cache/options.js';
import { STORED } from './core/cache/put.js';
import * as writer from './core/cache/writer.js';

export { checkAmount, checkKey, checkObject, checkValue, type Value, wrongType } from './core/arguments.js';
/** @internal Left out of the declarations here as they are there. */
export { attachForScan, engineOf, loadsOf } from './core/bigcache.js';
export { Account } from './core/cache/account.js';
export { restoreMany } from './core/cache/batch.js';
export type { Block } from './core/cache/blocks.js';
export { expectEntries } from './core/cache/bulk.js';
export type { Engine } from './core/cache/engine.js';
export { type ScannedEntry, scan } from './core/cache/iterate.js';
export { type WriteOptions, warnOfUnknownOptions } from './core/cache/options.js';
export { PrefixedReader, peek } from './core/cache/reader.js';
/** @internal */
export { check, MAX_SHARDS, type Rule } from './core/config.js';
export { closedError } from './core/errors.js';
export { lazyRequire, workerFile } from './core/lazy.js';
export { onAbort } from './core/load/aborts.js';
export { callLoader, RunningFetches, throttledWarning, traceLoad } from './core/load/layer.js';
export { type Call, checkLoadOptions, Loaded, optionsForLoader } from './core/load/request.js';
export { attachFile, openFile, pathOf, unlinkFile } from './core/memory/file.js';
export { monotonic, monotonicNow } from './core/memory/timers.js';
export { checkTags } from './core/tags/tag-list.js';
export { slowXxhashNotice, xxh64, xxh64Stream } from './core/xxhash.js';

/** A write with options that the public ones cannot state. The caller has checked them. */
export const write = (engine: Engine, key: string, value: Value, options: WriteOptions): boolean =>
  writer.write(engine, key, value, options, writer.putAlways) === STORED;

/** Logs a message if the cache is `verbose`. */
export function inform(engine: Engine, message: string): void {
  if (engine.store.settings.verbose) engine.logger.info(`bigcache: ${message}`);
}
