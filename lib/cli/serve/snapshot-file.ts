import { existsSync, statSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { type BigCache, BigCacheError } from '../../index.js';
import { hasCode, messageOf } from '../../internal.js';
import { loadSnapshot, saveSnapshot } from '../../snapshot/index.js';
import { checkSnapshotHeader } from '../../snapshot/load.js';
import { checkReplaceable } from '../../snapshot/replace-file.js';
import { withProgressBar } from '../progress.js';
import { causeOf, countOf } from '../text.js';
import type { ServerLog } from './log.js';

/** The file of `--snapshot`, and the rules for when it may be replaced. */
export class SnapshotFile {
  readonly #cache: BigCache;
  readonly #path: string;
  readonly #log: ServerLog;
  /** The file could not be loaded. It may be a newer release's, or not ours at all, so it is left as it is. */
  #unreadable = false;

  constructor(cache: BigCache, path: string, log: ServerLog) {
    this.#cache = cache;
    this.#path = path;
    this.#log = log;
  }

  /** Loads the file. A missing or damaged one does not stop the server; one that cannot be opened does. */
  async load(signal: AbortSignal): Promise<void> {
    await this.#checkPath();
    const start = performance.now();
    try {
      // A named cache that has been written to is newer than the file, which would bring back what was deleted since.
      if (this.#cache.len() > 0 || this.#cache.stats().keysAdded > 0) {
        await checkSnapshotHeader(this.#path);
        this.#log.info(`not loading ${this.#path}, as the cache is already in use`);
        return;
      }
      const { entries } = await withProgressBar('Loading', (onProgress) =>
        loadSnapshot(this.#cache, this.#path, { onProgress, signal }),
      );
      this.#log.info(`loaded ${countOf(entries)} from ${this.#path} in ${secondsSince(start)}`);
    } catch (error) {
      if (signal.aborted) return;
      if (error instanceof BigCacheError && error.code.startsWith('ERR_SNAPSHOT')) {
        this.#unreadable = true;
        this.#log.error(`cannot load the snapshot: ${error.message}`);
        this.#log.error(
          `starting with ${countOf(this.#cache.len())}; nothing is saved until ${this.#path} is moved away`,
        );
      } else if (hasCode(error, 'ENOENT')) {
        this.#log.info(`no snapshot at ${this.#path} yet; starting ${this.#cache.len() > 0 ? 'warm' : 'cold'}`);
      } else {
        throw new Error(`cannot load --snapshot ${this.#path}: ${causeOf(error)}`);
      }
    }
  }

  /** Saves `interval` after the end of each save, so that two never overlap. Resolves once `signal` has stopped it. */
  async saveEvery(interval: number, signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      try {
        await sleep(interval, undefined, { signal });
        await this.#save(() => saveSnapshot(this.#cache, this.#path, { signal }));
      } catch (error) {
        if (!signal.aborted) this.#log.error(messageOf(error));
      }
    }
  }

  /** Saves for the last time, and throws if that fails. */
  saveAtExit(): Promise<void> {
    return this.#save(() =>
      withProgressBar('Saving', (onProgress) => saveSnapshot(this.#cache, this.#path, { onProgress })),
    );
  }

  /** Throws if no snapshot could ever be saved there, which is better learnt at the start than at the end. */
  async #checkPath(): Promise<void> {
    const path = this.#path;
    if (path.endsWith('/') || (existsSync(path) && !statSync(path).isFile())) {
      throw new Error(`--snapshot ${path} must name a file, such as cache.snapshot inside a folder`);
    }
    await checkReplaceable(path).catch((error: unknown) => {
      throw new Error(`cannot save to --snapshot ${path}: ${causeOf(error)}`);
    });
  }

  async #save(write: () => Promise<{ entries: number }>): Promise<void> {
    this.#unreadable &&= existsSync(this.#path);
    if (this.#unreadable) {
      this.#log.error(`not saving: ${this.#path} could not be loaded and is kept; move it away to save again`);
      return;
    }
    const start = performance.now();
    const { entries } = await write().catch((error: unknown) => {
      throw new Error(`cannot save --snapshot ${this.#path}: ${causeOf(error)}`);
    });
    this.#log.info(`saved ${countOf(entries)} to ${this.#path} in ${secondsSince(start)}`);
  }
}

function secondsSince(start: number): string {
  return `${((performance.now() - start) / 1000).toFixed(2)}s`;
}
