// One timing, in a process of its own: a snapshot saved or loaded, or a plain file of that size written or read.
import { randomBytes } from 'node:crypto';
import { closeSync, fsyncSync, openSync, readSync, statSync, writeSync } from 'node:fs';
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { BigCache, DefaultConfig } from 'bigcache';
import { loadSnapshot, saveSnapshot } from 'bigcache/snapshot';
import { keyOf } from '../../harness/keys.js';
import { collectGarbage } from '../../harness/measure.js';

const MIB = 2 ** 20;
const VALUE_BYTES = 1024;
const HOUR = 3_600_000;
const SAMPLE_MS = 5;

/** What a save or a load took. */
export interface Run {
  readonly ms: number;
  readonly longestDelayMs: number;
  /** The peak of resident memory, above that of the process with the full cache and no pool. */
  readonly extraMiB: number;
}

function newCache(entries: number): BigCache {
  return BigCache.create({ ...DefaultConfig(HOUR), maxEntriesInWindow: entries, maxEntrySize: VALUE_BYTES });
}

async function observe(work: () => Promise<unknown>): Promise<{ ms: number; longestDelayMs: number; peak: number }> {
  const delay = monitorEventLoopDelay({ resolution: 1 });
  let peak = 0;
  const sampler = setInterval(() => {
    peak = Math.max(peak, process.memoryUsage.rss());
  }, SAMPLE_MS);
  delay.enable();
  // The monitor measures between two of its ticks, so it needs one before the work and one after.
  await sleep(SAMPLE_MS);
  const start = performance.now();
  await work();
  const ms = performance.now() - start;
  await sleep(SAMPLE_MS);
  delay.disable();
  clearInterval(sampler);
  return { ms, longestDelayMs: delay.max / 1e6, peak };
}

/** Fills a cache and saves it. */
export async function save(path: string, entries: number): Promise<Run> {
  const cache = newCache(entries);
  const value = randomBytes(VALUE_BYTES);
  for (let id = 0; id < entries; id++) {
    value.writeUInt32LE(id);
    cache.set(keyOf(id), value);
  }
  collectGarbage();
  const before = process.memoryUsage.rss();
  const { peak, ...run } = await observe(() => saveSnapshot(cache, path));
  return { ...run, extraMiB: (peak - before) / MIB };
}

/** Loads that file into a new cache, and checks every entry. */
export async function load(path: string, entries: number): Promise<Run> {
  const cache = newCache(entries);
  const before = process.memoryUsage.rss();
  const { peak, ...run } = await observe(() => loadSnapshot(cache, path));
  // What the entries themselves take is no extra. The index is left in, so this errs on the high side.
  const extraMiB = (peak - before - cache.stats().usedBytes) / MIB;
  for (let id = 0; id < entries; id++) {
    const value = cache.get(keyOf(id));
    if (value?.length !== VALUE_BYTES || value.readUInt32LE() !== id) throw new Error(`Entry ${id} came back wrong`);
  }
  return { ...run, extraMiB };
}

/** Writes a file from memory and syncs it, as a save does. */
export function writePlain(path: string, bytes: number): { ms: number } {
  const memory = Buffer.alloc(bytes, randomBytes(VALUE_BYTES));
  const start = performance.now();
  const fd = openSync(path, 'w');
  for (let done = 0; done < bytes; ) done += writeSync(fd, memory, done, Math.min(MIB, bytes - done));
  fsyncSync(fd);
  closeSync(fd);
  return { ms: performance.now() - start };
}

/** Reads a file into new memory, as a load does; or, without `keep`, into one buffer of 1 MiB again and again. */
export function readPlain(path: string, keep: boolean): { ms: number } {
  const start = performance.now();
  const bytes = statSync(path).size;
  const memory = Buffer.allocUnsafeSlow(keep ? bytes : MIB);
  const fd = openSync(path, 'r');
  for (let done = 0; done < bytes; ) done += readSync(fd, memory, keep ? done : 0, Math.min(MIB, bytes - done), done);
  closeSync(fd);
  return { ms: performance.now() - start };
}
