import { isAbsolute, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { BigCacheError } from '../index.js';
import { checkOptions, FUNCTION, typed } from '../internal.js';

/** How far a save or a load has come. */
export interface SnapshotProgress {
  /** Never falls, and equals `total` in the last call. A save counts entries, a load bytes. */
  readonly done: number;
  /** The same in every call. */
  readonly total: number;
  /** The entries written to the file, or stored in the cache, so far. */
  readonly entries: number;
}

/** The options of a save or a load. */
export interface SnapshotOptions {
  /** Called on this thread at the start, every few MiB, and at the end. If it throws, the call fails with that. */
  readonly onProgress?: ((progress: SnapshotProgress) => void) | undefined;
  /** Stops the work; the call then rejects with the signal's reason. */
  readonly signal?: AbortSignal | undefined;
}

/** What a save or a load did. */
export interface SnapshotResult {
  /** The entries written to the file, or stored in the cache. Those that were skipped do not count. */
  readonly entries: number;
  /** The size of the file. */
  readonly bytes: number;
}

/** Makes a path absolute, so that a change of the working directory in mid-save does no harm. */
export function checkPath(path: string | URL): string {
  if (path instanceof URL) return fileURLToPath(path);
  if (typeof path !== 'string') throw new TypeError(`path must be a string or a file URL, not ${typeof path}`);
  if (path === '') throw new BigCacheError('ERR_INVALID_ARGUMENT', 'path is empty; give the path of a file');
  if (process.platform === 'win32') return resolve(path);
  // `resolve` would shorten `link/..` to nothing, but the system goes up from where the link leads.
  return (isAbsolute(path) ? path : `${process.cwd()}/${path}`).replace(/(?<=[^/])\/+$/, '');
}

const RULES = {
  onProgress: typed(FUNCTION),
  signal: typed(['an AbortSignal', (value) => typeof Object(value).throwIfAborted === 'function']),
};

/** Refuses options of the wrong type or name, and a signal that has aborted already. */
export function checkSnapshotOptions(options: SnapshotOptions): SnapshotOptions {
  const checked = checkOptions('the options', options, RULES, 'ERR_INVALID_ARGUMENT');
  checked.signal?.throwIfAborted();
  return checked;
}
