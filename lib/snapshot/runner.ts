import type { FileHandle } from 'node:fs/promises';
import type { BigCache } from '../index.js';
import { engineOf, slowXxhashNotice } from '../internal.js';
import { BlockReader } from './block-reader.js';
import { BlockWriter, writerOf } from './block-writer.js';
import type { SnapshotFile } from './format.js';
import { Pool } from './pool.js';
import { loadStep, type Runner, saveStep } from './steps.js';

/** One save or load. */
export interface Work {
  readonly cache: BigCache;
  readonly opened: FileHandle;
  readonly file: SnapshotFile;
  /** About how much there is to do. */
  readonly bytes: number;
  /** Whether it needs the cache's `hasher` or `clock`, which exist only on this thread. */
  readonly needsFunctions: boolean;
}

/** Starts a pool of threads for the work, or leaves it to this thread where that cannot be done. */
export async function startRunner(work: Work): Promise<Runner> {
  const { cache, file, bytes, needsFunctions } = work;
  const engine = engineOf(cache);
  const inform = (message: string): void => {
    if (engine.store.settings.verbose) engine.logger.info(`bigcache: ${message}`);
  };
  const notice = slowXxhashNotice();
  if (notice !== undefined) inform(notice);

  let why = 'a custom hasher or clock cannot cross threads';
  if (!needsFunctions) {
    try {
      return await Pool.start({ handle: cache.handle, file }, bytes, engine.logger);
    } catch (error) {
      why = String((error as Error).message).split('\n')[0]!;
    }
  }
  inform(`the snapshot ${file.path} is handled on the calling thread, which is slower: ${why}`);
  return onThisThread(work);
}

function onThisThread({ cache, opened, file }: Work): Runner {
  let writer: BlockWriter | undefined;
  let reader: BlockReader | undefined;
  return {
    threads: 1,
    save(from) {
      writer ??= new BlockWriter(file, writerOf(opened));
      return saveStep(engineOf(cache), writer, from);
    },
    load(fileBytes) {
      reader ??= new BlockReader(
        file,
        fileBytes,
        async (target, position) => (await opened.read(target, 0, target.length, position)).bytesRead,
      );
      return loadStep(engineOf(cache), reader, file.path);
    },
    async close() {},
  };
}

/**
 * Calls `step` in `lanes` loops at once, each until it gives false. A failure stops them all, but is thrown only when
 * every running step has ended: until then the file must stay open, or its descriptor could come to mean another.
 */
export async function inLanes(lanes: number, step: () => Promise<boolean>): Promise<void> {
  const failures: unknown[] = [];
  const lane = async (): Promise<void> => {
    try {
      while (failures.length === 0 && (await step()));
    } catch (error) {
      failures.push(error);
    }
  };
  await Promise.all(Array.from({ length: lanes }, lane));
  if (failures.length > 0) throw failures[0];
}
