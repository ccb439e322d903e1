import { constants, type FileHandle, open } from 'node:fs/promises';
import type { BigCache } from '../index.js';
import { engineOf } from '../internal.js';
import { BlockReader, type ReadAt } from './block-reader.js';
import { damaged, decodeFileHeader, FILE_HEADER_BYTES, foreign, type SnapshotFile, snapshotFile } from './format.js';
import { checkOptions, checkPath, type SnapshotOptions, type SnapshotResult } from './options.js';
import { inLanes, Pool } from './pool.js';
import { loadStep, type Restored } from './steps.js';

/** What runs the steps of a load. */
interface Runner {
  readonly threads: number;
  load(fileBytes: number): Promise<Restored>;
  close?(): Promise<void>;
}

/**
 * Adds a snapshot's entries to the cache, which stays in use. It skips those that have expired, those that the cache
 * has no room for, and keys that it holds already. If the call rejects, the entries stored so far are right, and stay.
 *
 * Rejects with `ENOENT` if there is no file, and with `ERR_SNAPSHOT_DAMAGED`, `ERR_SNAPSHOT_FOREIGN` or
 * `ERR_SNAPSHOT_VERSION` if it is not one that this release can read.
 */
export async function loadSnapshot(
  cache: BigCache,
  path: string | URL,
  options: SnapshotOptions = {},
): Promise<SnapshotResult> {
  engineOf(cache);
  const source = checkPath(path);
  const { onProgress, signal } = checkOptions(options);
  // Opening a named pipe would otherwise wait for a writer.
  const opened = await open(source, constants.O_RDONLY | constants.O_NONBLOCK);
  try {
    const header = await readHeader(opened, source);
    const sum: Restored = { entries: 0, bytes: FILE_HEADER_BYTES, stored: 0 };
    const report = (): void => onProgress?.({ done: sum.bytes, total: header.bytes, entries: sum.stored });
    report();

    const runner = runnerFor(cache, opened, snapshotFile(opened.fd, source, header.id), header.bytes);
    await inLanes(runner.threads, async () => {
      signal?.throwIfAborted();
      engineOf(cache);
      const { entries, bytes, stored } = await runner.load(header.bytes);
      if (bytes === 0) return false;
      sum.entries += entries;
      sum.bytes += bytes;
      sum.stored += stored;
      report();
      return true;
    }).finally(() => runner.close?.());

    if (sum.entries !== header.entries) {
      throw damaged(source, `it has ${sum.entries} entries, and was saved with ${header.entries}`);
    }
    return { entries: sum.stored, bytes: header.bytes };
  } finally {
    await opened.close();
  }
}

async function readHeader(file: FileHandle, path: string): Promise<ReturnType<typeof decodeFileHeader>> {
  const stats = await file.stat();
  if (!stats.isFile()) throw foreign(path, 'it is not a regular file');
  const { buffer, bytesRead } = await file.read(Buffer.alloc(FILE_HEADER_BYTES), 0, FILE_HEADER_BYTES, 0);
  return decodeFileHeader(path, buffer.subarray(0, bytesRead), stats.size);
}

function runnerFor(cache: BigCache, opened: FileHandle, file: SnapshotFile, fileBytes: number): Runner {
  const { hasCustomHasher, hasCustomClock } = engineOf(cache);
  if (!hasCustomHasher && !hasCustomClock) return new Pool({ handle: cache.handle, file }, fileBytes);
  // A write needs these functions, and they exist only on this thread.
  const readAt: ReadAt = async (target, position) => (await opened.read(target, 0, target.length, position)).bytesRead;
  const blocks = new BlockReader(file, fileBytes, readAt);
  return { threads: 1, load: () => loadStep(engineOf(cache), blocks, file.path) };
}
