// The entry file of the threads that save and load snapshots. Each serves one save or one load.
import { readSync, writeSync } from 'node:fs';
import { workerData } from 'node:worker_threads';
import { BigCache } from '../lib/index.js';
import { attachForScan, type Engine, engineOf } from '../lib/internal.js';
import { BlockReader } from '../lib/snapshot/block-reader.js';
import { BlockWriter } from '../lib/snapshot/block-writer.js';
import { identityOf } from '../lib/snapshot/format.js';
import type { Job } from '../lib/snapshot/pool.js';
import { attempt, type StepResult } from '../lib/snapshot/step-result.js';
import { loadStep, type Restored, type Saved, type SaveFrom, saveStep } from '../lib/snapshot/steps.js';

const { handle, file } = workerData as Job;
let writer: BlockWriter | undefined;
let reader: BlockReader | undefined;

/** Fails unless this thread can reach the cache, and the file that the caller means. */
export function check(identity: string): Promise<StepResult<void>> {
  return whileAttached(attachForScan, () => {
    if (identityOf(file) !== identity) throw new Error('threads do not share open files in this runtime');
  });
}

/** Runs a step of a save. */
export function save(from: SaveFrom): Promise<StepResult<Saved>> {
  writer ??= new BlockWriter(file, (source, position) => writeSync(file.fd, source, 0, source.length, position));
  return whileAttached(attachForScan, (engine) => saveStep(engine, writer!, from));
}

/** Runs a step of a load. */
export function load(fileBytes: number): Promise<StepResult<Restored>> {
  reader ??= new BlockReader(file, fileBytes, (target, position) => readSync(file.fd, target, { position }));
  return whileAttached(BigCache.attach, (engine) => loadStep(engine, reader!, file.path));
}

/** An attached thread takes part in the sweep. This one is killed between two steps, and must hold no lock then. */
function whileAttached<Value>(
  attach: typeof BigCache.attach,
  step: (engine: Engine) => Value | Promise<Value>,
): Promise<StepResult<Value>> {
  return attempt(async (logger) => {
    const cache = attach(handle, { logger });
    try {
      return await step(engineOf(cache));
    } finally {
      cache.close();
    }
  });
}
