// A process that reads a cache of objects, or one that writes other keys to the same cache meanwhile.
import { keyOf, uniformIds } from '../../harness/keys.js';
import { collectGarbage } from '../../harness/measure.js';
import type { Places } from '../../harness/places.js';
import { timeBatches } from '../../harness/sample.js';
import { checkProduct, productOf } from './products.js';
import { OBJECT_STORES, type ObjectStore, type ObjectStoreName, type Shape } from './stores.js';

const REQUESTS = 2 ** 20;
/** A batch of reads decodes at most about this many bytes, so that it fits in a burst. */
const BATCH_BYTES = 2 ** 19;
/** The writer goes round this many keys, which is enough to touch every version word. */
const WRITTEN_KEYS = 100_000;

let store: ObjectStore;
let shape: Shape;
let requests: Uint32Array;
let position = 0;
let writing: NodeJS.Timeout | undefined;
let written = 0;

const inTransaction = (writes: () => void): void => (store.transaction ? store.transaction(writes) : writes());

export async function open(name: ObjectStoreName, places: Places, wanted: Shape, baseline?: string): Promise<void> {
  shape = wanted;
  store = await OBJECT_STORES[name](places, shape, baseline);
  requests = uniformIds(REQUESTS, shape.entries);
}

export function fill(): void {
  inTransaction(() => {
    for (let id = 0; id < shape.entries; id++) store.set(keyOf(id), productOf(id, shape.bytes));
  });
  collectGarbage();
}

function get(count: number): void {
  for (let n = 0; n < count; n++) {
    const id = requests[position++ % REQUESTS]!;
    checkProduct(id, store.get(keyOf(id)));
  }
}

async function getOrLoad(count: number): Promise<void> {
  for (let n = 0; n < count; n++) {
    const id = requests[position++ % REQUESTS]!;
    checkProduct(id, await store.getOrLoad(keyOf(id)));
  }
}

/** The nanoseconds of a read. A store that `decodes` on most reads gets smaller batches. */
export function time(operation: 'get' | 'getOrLoad', milliseconds: number, decodes: boolean): Promise<number> {
  const count = decodes ? Math.ceil(BATCH_BYTES / shape.bytes) : 1024;
  const read = { get, getOrLoad }[operation];
  return timeBatches(milliseconds, count, () => read(count));
}

/** The MiB by which the heap grows when each key has been read often enough to be kept. */
export function heapGrowth(): number {
  collectGarbage();
  const before = process.memoryUsage().heapUsed;
  for (let id = 0; id < shape.entries; id++) for (let n = 0; n < 4; n++) checkProduct(id, store.get(keyOf(id)));
  collectGarbage();
  return (process.memoryUsage().heapUsed - before) / 2 ** 20;
}

/** Writes keys that nobody reads, at this rate, until {@link stopWriting}. */
export function startWriting(perSecond: number): void {
  const [start, first] = [performance.now(), written];
  const writeWhatIsDue = (): void => {
    for (const due = first + ((performance.now() - start) * perSecond) / 1000; written < due; written++) {
      store.set(keyOf(shape.entries + (written % WRITTEN_KEYS)), { id: written, price: 1 });
    }
  };
  writing = setInterval(() => inTransaction(writeWhatIsDue), 1);
}

export function stopWriting(): void {
  clearInterval(writing);
}
