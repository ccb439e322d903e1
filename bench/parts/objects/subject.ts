// A process that reads a cache of objects, or one that writes other keys to the same cache meanwhile.
import { keyOf, uniformIds } from '../../harness/keys.js';
import { collectGarbage } from '../../harness/measure.js';
import type { Places } from '../../harness/places.js';
import { timeBatches } from '../../harness/sample.js';
import { checkProduct, type Product, productOf } from './products.js';
import { OBJECT_STORES, type ObjectStore, type ObjectStoreName, type Shape } from './stores.js';

const REQUESTS = 2 ** 20;
/** A batch of reads decodes at most about this many bytes, so that it fits in a burst. */
const BATCH_BYTES = 2 ** 19;
/** The writer goes round this many keys, which is enough to change nearly every version word. */
const WRITTEN_KEYS = 50_000;

export type Operation = 'get' | 'getOrLoad' | 'set';

/** What `set` writes. */
const products: Product[] = [];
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
}

/** Enough reads for the kept values to settle, however slow the machine is. */
export function settle(): void {
  get(Math.min(10 * shape.entries, 50_000));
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

function set(count: number): void {
  if (products.length === 0)
    products.push(...Array.from({ length: shape.entries }, (_, id) => productOf(id, shape.bytes)));
  inTransaction(() => {
    for (let n = 0; n < count; n++) {
      const id = requests[position++ % REQUESTS]!;
      store.set(keyOf(id), products[id]!);
    }
  });
}

/** The nanoseconds of a call. A store that `decodes` on most calls gets smaller batches. */
export function time(operation: Operation, milliseconds: number, decodes: boolean): Promise<number> {
  const count = decodes ? Math.ceil(BATCH_BYTES / shape.bytes) : 1024;
  const call = { get, getOrLoad, set }[operation];
  return timeBatches(milliseconds, count, () => call(count));
}

/** Fills the store, and reads each key often enough for it to be kept. Gives the MiB by which the heap has grown. */
export function heapGrowth(): number {
  collectGarbage();
  const before = process.memoryUsage().heapUsed;
  for (let id = 0; id < shape.entries; id++) {
    store.set(keyOf(id), productOf(id, shape.bytes));
    for (let n = 0; n < 4; n++) checkProduct(id, store.get(keyOf(id)));
  }
  collectGarbage();
  return (process.memoryUsage().heapUsed - before) / 2 ** 20;
}

/** Writes keys that nobody reads, until there have been `total` such writes. */
function writeUpTo(total: number): void {
  inTransaction(() => {
    for (; written < total; written++) {
      store.set(keyOf(shape.entries + (written % WRITTEN_KEYS)), { id: written, price: 1 });
    }
  });
}

/** Makes the writer's keys. Its later writes then change entries, which a reader notices, while new keys would not. */
export function prepareWriting(): void {
  writeUpTo(WRITTEN_KEYS);
}

/** Writes at this rate, until {@link stopWriting}. */
export function startWriting(perSecond: number): void {
  const [start, first] = [performance.now(), written];
  writing = setInterval(() => writeUpTo(first + ((performance.now() - start) * perSecond) / 1000), 1);
}

export function stopWriting(): void {
  clearInterval(writing);
}
