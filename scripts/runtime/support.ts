import assert from 'node:assert/strict';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import type { BigCache } from 'bigcache';
import { ENTRIES, type Job, LARGE_VALUE_BYTES } from './worker.js';

export const ONE_LOCK = { shards: 1, hardMaxCacheSize: 16 };

export function start(job: Job, cache: BigCache): Worker {
  return new Worker(new URL('./worker.js', import.meta.url), { workerData: { job, cache: cache.handle } });
}

/** Checks that a cache is sound after the job `writeForever` was ended. */
export function checkAfterWriter(cache: BigCache, round: number): void {
  cache.set('after', `round ${round}`);
  assert.equal(cache.getString('after'), `round ${round}`);
  const value = cache.get('large');
  assert.ok(value === undefined || value.equals(Buffer.alloc(LARGE_VALUE_BYTES, value[0])));
}

/** Runs `round` until a few writers have died under the lock. */
export async function untilRepaired(cache: BigCache, round: (count: number) => Promise<void>): Promise<void> {
  for (let count = 0; cache.stats().recoveries < 3; count++) {
    assert.ok(count < 50, 'Too few writers died under the lock, so the recovery was not tried');
    await round(count);
  }
}

export const terminateWriters = (cache: BigCache, blocked: boolean): Promise<void> =>
  untilRepaired(cache, async (round) => {
    const worker = start('writeForever', cache);
    await once(worker, 'message');
    await setTimeout(20);
    const ended = worker.terminate();
    if (!blocked) await ended;
    checkAfterWriter(cache, round);
    await ended;
  });

/** Runs `use` with a folder that is removed afterwards. */
export async function inFolder(use: (folder: string) => unknown, parent = tmpdir()): Promise<void> {
  const folder = mkdtempSync(join(parent, 'bigcache-runtime-'));
  try {
    await use(folder);
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/** The snapshot is large enough for several threads to write it. */
export async function roundTrip(saved: BigCache, loaded: BigCache, folder: string): Promise<void> {
  const { loadSnapshot, saveSnapshot } = await import('bigcache/snapshot');
  for (let n = 0; n < ENTRIES; n++) saved.set(`key:${n}`, `value:${n}`.repeat(20));
  await saveSnapshot(saved, join(folder, 'snapshot'));
  await loadSnapshot(loaded, join(folder, 'snapshot'));
  for (let n = 0; n < ENTRIES; n++) assert.equal(loaded.getString(`key:${n}`), `value:${n}`.repeat(20));
}
