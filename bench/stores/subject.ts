// The process of one cache that runs in Node. bench/stores/go/main.go does the same work for those in Go.
import { readFileSync } from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import { keyOf } from '../harness/keys.js';
import { collectGarbage, timeBatches } from '../harness/measure.js';
import { STORES, type Store, type StoreName } from './stores.js';
import { type IdFiles, type Operation, sourceValue, stampOf, type Workload } from './workload.js';

/** Calls between two turns of the event loop, in which timers and sweeps run as they would in a server. */
const BATCH = 4096;

let store: Store;
let makeKey: (id: number) => string;
let uniform: Uint32Array;
let zipf: Uint32Array;
let aligned: Buffer;
let misaligned: Buffer;
let target: Buffer;
let position = 0;
let nextNewId = 0;
let residentBefore = 0;

function readIds(path: string): Uint32Array {
  const { buffer, byteOffset, length } = readFileSync(path);
  return new Uint32Array(buffer, byteOffset, length / 4);
}

/** The next batch of ids. Each timing goes on where the last stopped, so that none finds its entries in the CPU's cache. */
function take(ids: Uint32Array): Uint32Array {
  position = (position + BATCH) % ids.length;
  return ids.subarray(position, position + BATCH);
}

function check(id: number, firstByte: number | undefined): void {
  if (firstByte !== stampOf(id)) throw new Error(`The value of ${makeKey(id)} is missing or wrong`);
}

function get(ids: Uint32Array): void {
  for (let n = 0; n < ids.length; n++) check(ids[n]!, store.get(makeKey(ids[n]!))?.[0]);
}

function getInto(ids: Uint32Array): void {
  for (let n = 0; n < ids.length; n++) check(ids[n]!, store.getInto!(makeKey(ids[n]!), target) > 0 ? target[0] : 0);
}

function getString(ids: Uint32Array): void {
  for (let n = 0; n < ids.length; n++) check(ids[n]!, store.getString!(makeKey(ids[n]!))?.charCodeAt(0));
}

async function getOrLoad(ids: Uint32Array): Promise<void> {
  for (let n = 0; n < ids.length; n++) check(ids[n]!, (await store.getOrLoad!(makeKey(ids[n]!)))?.[0]);
}

function set(id: number, value: Buffer): void {
  value[0] = stampOf(id);
  store.set(makeKey(id), value);
}

function overwrite(ids: Uint32Array, value: Buffer): void {
  for (let n = 0; n < ids.length; n++) set(ids[n]!, value);
}

function insert(count: number): void {
  for (let n = 0; n < count; n++) set(nextNewId++, aligned);
}

function write(writes: () => void): void {
  if (store.transaction) store.transaction(writes);
  else writes();
}

const BATCHES: Record<Operation, () => unknown> = {
  get: () => get(take(uniform)),
  getZipf: () => get(take(zipf)),
  getInto: () => getInto(take(uniform)),
  getString: () => getString(take(uniform)),
  getOrLoad: () => getOrLoad(take(uniform)),
  overwrite: () => write(() => overwrite(take(uniform), aligned)),
  overwriteMisaligned: () => write(() => overwrite(take(uniform), misaligned)),
  insert: () => write(() => insert(BATCH)),
};

/** Makes the empty cache. */
export async function open(name: StoreName, workload: Workload, ids: IdFiles, scratch: string): Promise<void> {
  const { keyPrefix, valueBytes } = workload;
  makeKey = keyPrefix === undefined ? keyOf : (id) => keyPrefix + keyOf(id);
  uniform = readIds(ids.uniform);
  zipf = readIds(ids.zipf);
  aligned = sourceValue(valueBytes);
  misaligned = sourceValue(valueBytes, 3);
  target = Buffer.alloc(valueBytes);
  residentBefore = process.memoryUsage.rss();
  store = await STORES[name](workload, scratch);
}

/** Writes `count` new entries; gives the nanoseconds that took. */
export async function fill(count: number): Promise<number> {
  const start = performance.now();
  for (let left = count; left > 0; left -= BATCH) {
    write(() => insert(Math.min(left, BATCH)));
    await setImmediate();
  }
  return (performance.now() - start) * 1e6;
}

/** Empties the cache, so that the next fill writes the same entries again. */
export function clear(): void {
  store.clear();
  nextNewId = 0;
  collectGarbage();
}

/** Ends the work that filling left behind, so that reads are not charged for it. */
export function settle(): void {
  store.settle?.();
  collectGarbage();
}

/** Repeats an operation for a while; gives the nanoseconds a call. */
export function time(operation: Operation, milliseconds: number): Promise<number> {
  return timeBatches(milliseconds, BATCH, async () => {
    await BATCHES[operation]();
    await setImmediate();
  });
}

/** The milliseconds of one full garbage collection. */
export function timeCollection(): number {
  const start = performance.now();
  collectGarbage();
  return performance.now() - start;
}

/** The bytes by which the process has grown since before it had the cache. */
export function resident(): number {
  return process.memoryUsage.rss() - residentBefore;
}
