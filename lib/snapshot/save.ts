import { randomBytes } from 'node:crypto';
import type { BigCache } from '../index.js';
import { engineOf } from '../internal.js';
import { writeFully, writerOf } from './block-writer.js';
import { encodeFileHeader, FILE_HEADER_BYTES, FIRST_VERSION, snapshotFile, type Totals } from './format.js';
import { checkPath, checkSnapshotOptions, type SnapshotOptions, type SnapshotResult } from './options.js';
import { replaceFile } from './replace-file.js';
import { inLanes, startRunner } from './runner.js';
import type { Runner, Span } from './steps.js';

/** The shards are divided into at most so many runs, as each step attaches anew, which is slow with many shards. */
const MAX_SPANS = 16;

/**
 * Writes the cache's live entries to a file while the cache stays in use. An entry that is there
 * throughout is saved once. The file is replaced atomically: if the call rejects, the previous one is still whole.
 */
export async function saveSnapshot(
  cache: BigCache,
  path: string | URL,
  options: SnapshotOptions = {},
): Promise<SnapshotResult> {
  engineOf(cache);
  const target = checkPath(path);
  const { onProgress, signal } = checkSnapshotOptions(options);
  // Entries come and go meanwhile, so this is an estimate.
  const total = cache.len();
  onProgress?.({ done: 0, total, entries: 0 });

  return replaceFile(target, signal, async (draft) => {
    const file = snapshotFile(draft.fd, target, randomBytes(8).readBigUInt64LE());
    const runner = await startRunner({
      cache,
      opened: draft,
      file,
      bytes: cache.stats().usedBytes,
      needsFunctions: false,
    });
    const report = (entries: number): void => onProgress?.({ done: Math.min(entries, total), total, entries });
    const { version, ...totals } = await saveShards(cache, runner, signal, report).finally(() => runner.close());
    await writeFully(writerOf(draft), encodeFileHeader(file.id, version, totals), 0);
    onProgress?.({ done: total, total, entries: totals.entries });
    return totals;
  });
}

async function saveShards(
  cache: BigCache,
  runner: Runner,
  signal: AbortSignal | undefined,
  report: (entries: number) => void,
): Promise<Totals & { version: number }> {
  const totals = { entries: 0, bytes: FILE_HEADER_BYTES, version: FIRST_VERSION };
  const { parts } = engineOf(cache).store;
  const width = Math.ceil(parts / MAX_SPANS);
  const unfinished: Span[] = [];
  for (let shard = 0; shard < parts; shard += width) unfinished.push({ shard, parts, cursor: 0, end: shard + width });
  await inLanes(runner.threads, async () => {
    signal?.throwIfAborted();
    const next = unfinished.pop();
    if (!next) return false;
    // The clock is read here because a custom one cannot cross threads.
    const { rest, entries, bytes, version } = await runner.save({ ...next, now: engineOf(cache).now() });
    if (rest.shard < rest.end) unfinished.push(rest);
    totals.entries += entries;
    totals.bytes += bytes;
    totals.version = Math.max(totals.version, version);
    if (entries > 0) report(totals.entries);
    return true;
  });
  return totals;
}
