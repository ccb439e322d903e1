// Each cache of objects behind one interface. A process loads only the one that it measures.
import { join } from 'node:path';
import { importBuild } from '../../harness/baseline.js';
import type { Places } from '../../harness/places.js';
import { TTL_MS } from '../../stores/workload.js';
import type { Product } from './products.js';

export interface ObjectStore {
  get(key: string): Product | undefined;
  set(key: string, product: Product): unknown;
  getOrLoad(key: string): Promise<Product | undefined>;
  /** Runs many writes as one transaction. */
  transaction?(writes: () => void): void;
}

/** What a store is asked to hold. */
export interface Shape {
  readonly entries: number;
  readonly bytes: number;
  readonly keepDecoded: number;
}

/** What an entry takes beyond its value, with some to spare. */
const ENTRY_BYTES = 128;
/** Room for the keys of the writer. */
const SPARE_MIB = 64;

function unexpectedLoad(): never {
  throw new Error('A read that should have hit called the loader');
}

async function openView(name: string, { entries, bytes }: Shape, keepDecoded: number, checkout?: string) {
  const { BigCache, jsonCodec } = await importBuild(checkout);
  const hardMaxCacheSize = Math.ceil((1.1 * entries * (bytes + ENTRY_BYTES)) / 2 ** 20) + SPARE_MIB;
  const cache = BigCache.open(name, { lifeWindow: TTL_MS, hardMaxCacheSize });
  const view = cache.withCodec<Product>(jsonCodec, { keepDecoded });
  return {
    get: (key) => view.get(key),
    set: (key, product) => view.set(key, product),
    getOrLoad: (key) => view.getOrLoad(key, unexpectedLoad),
  } satisfies ObjectStore;
}

export const OBJECT_STORES = {
  bigcache: ({ name }, shape) => openView(name, shape, shape.keepDecoded),
  plain: ({ name }, shape) => openView(name, shape, 0),
  baseline: ({ name }, shape, checkout) => openView(name, shape, 0, checkout),
  async 'lru-cache'(_, { entries }) {
    const { LRUCache } = await import('lru-cache');
    const cache = new LRUCache<string, Product>({ max: entries, ttl: TTL_MS, fetchMethod: unexpectedLoad });
    return {
      get: (key) => cache.get(key),
      set: (key, product) => cache.set(key, product),
      getOrLoad: (key) => cache.fetch(key),
    };
  },
  async lmdb({ folder }) {
    const { open } = await import('lmdb');
    const options = { cache: { validated: true }, noSync: true, useWritemap: true, mapSize: 2 ** 30 };
    const db = open<Product, string>({ path: join(folder, 'data.mdb'), ...options });
    return {
      get: (key) => db.get(key),
      set: (key, product) => db.putSync(key, product),
      getOrLoad: async (key) => db.get(key) ?? unexpectedLoad(),
      transaction: (writes) => db.transactionSync(writes),
    };
  },
} satisfies Record<string, (places: Places, shape: Shape, checkout?: string) => Promise<ObjectStore>>;

export type ObjectStoreName = keyof typeof OBJECT_STORES;
