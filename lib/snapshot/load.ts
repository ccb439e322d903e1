import { constants, type FileHandle, open } from 'node:fs/promises';
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { BigCache } from '../index.js';
import { engineOf, expectEntries } from '../internal.js';
import { damaged, decodeFileHeader, FILE_HEADER_BYTES, foreign, snapshotFile } from './format.js';
import { checkPath, checkSnapshotOptions, type SnapshotOptions, type SnapshotResult } from './options.js';
import { inLanes, startRunner } from './runner.js';
import type { Restored } from './steps.js';

/** For a file with more entries than this, the indexes are sized before the load. */
const MANY_ENTRIES = 100_000;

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
  const { onProgress, signal } = checkSnapshotOptions(options);
  // Opening a named pipe would otherwise wait for a writer.
  const opened = await open(source, constants.O_RDONLY | constants.O_NONBLOCK);
  try {
    const header = await readHeader(opened, source);
    const sum: Restored = { entries: 0, bytes: FILE_HEADER_BYTES, stored: 0 };
    const report = (): void => onProgress?.({ done: sum.bytes, total: header.bytes, entries: sum.stored });
    report();

    // An index that grew step by step would be rehashed many times.
    for (let shard = 0; header.entries > MANY_ENTRIES && shard < engineOf(cache).store.shards.length; shard++) {
      expectEntries(engineOf(cache), shard, header.entries, header.bytes / header.entries);
      await nextTurn();
    }

    const file = snapshotFile(opened.fd, source, header.id);
    const { hasCustomHasher, hasCustomClock } = engineOf(cache);
    const needsFunctions = hasCustomHasher || hasCustomClock;
    const runner = await startRunner({ cache, opened, file, bytes: header.bytes, needsFunctions });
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
    }).finally(() => runner.close());

    if (sum.entries !== header.entries) {
      throw damaged(source, `it has ${sum.entries} entries, and was saved with ${header.entries}`);
    }
    return { entries: sum.stored, bytes: header.bytes };
  } finally {
    await opened.close();
  }
}

/** Rejects as `loadSnapshot` does if the file does not begin as a snapshot that this release can read. */
export async function checkSnapshotHeader(path: string): Promise<void> {
  const opened = await open(path, constants.O_RDONLY | constants.O_NONBLOCK);
  await readHeader(opened, path).finally(() => opened.close());
}

async function readHeader(file: FileHandle, path: string): Promise<ReturnType<typeof decodeFileHeader>> {
  const stats = await file.stat();
  if (!stats.isFile()) throw foreign(path, 'it is not a regular file');
  const { buffer, bytesRead } = await file.read(Buffer.alloc(FILE_HEADER_BYTES), 0, FILE_HEADER_BYTES, 0);
  return decodeFileHeader(path, buffer.subarray(0, bytesRead), stats.size);
}
