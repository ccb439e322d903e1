// Each cache behind one interface, set up as its own documentation advises and told how much it will hold.
// They are imported on demand, so that a process loads only the one that it measures.
import { mkdtempSync } from 'node:fs';
import { join } from 'node:path';
import { openLimit } from './limit.js';
import { TTL_MS, type Workload } from './workload.js';

/** A cache as the timed loops see it. `set` must not keep `value`, which the caller reuses. */
export interface Store {
  get(key: string): Uint8Array | undefined;
  set(key: string, value: Buffer): unknown;
  clear(): void;
  getInto?(key: string, target: Buffer): number;
  getString?(key: string): string | undefined;
  getOrLoad?(key: string): Promise<Uint8Array | undefined>;
  /** Runs many writes as one transaction. */
  transaction?(writes: () => void): void;
  /** Called once the cache is filled. */
  settle?(): void;
}

const TAG_GROUPS = 1024;

function unexpectedLoad(): never {
  throw new Error('A read that should have hit called the loader');
}

async function openBigCache({ entries, valueBytes, capMiB, tagged, invalidatedTags = 0 }: Workload): Promise<Store> {
  const { BigCache, DefaultConfig } = await import('bigcache');
  const cache = BigCache.create({
    ...DefaultConfig(TTL_MS),
    maxEntriesInWindow: entries,
    maxEntrySize: valueBytes,
    hardMaxCacheSize: capMiB ?? 0,
    // Without the sweep, invalidations stay outstanding for the whole run.
    ...(invalidatedTags > 0 && { cleanWindow: 0 }),
  });
  const options = Array.from({ length: TAG_GROUPS }, (_, group) => ({ tags: ['users', `group:${group}`] }));
  let written = 0;
  return {
    get: (key) => cache.get(key),
    set: tagged
      ? (key, value) => cache.set(key, value, options[written++ % TAG_GROUPS])
      : (key, value) => cache.set(key, value),
    clear: () => cache.reset(),
    getInto: (key, target) => cache.getInto(key, target),
    getString: (key) => cache.getString(key),
    getOrLoad: (key) => cache.getOrLoad(key, unexpectedLoad),
    // After the fill: an entry older than an invalidation is the one that a read has to check against it.
    settle() {
      for (let n = 0; n < invalidatedTags; n++) {
        cache.set(`doomed:${n}`, 'value', { tags: [`doomed:${n}`] });
        cache.invalidateTags([`doomed:${n}`]);
      }
    },
  };
}

async function openLruCache({ entries }: Workload, fetchMethod?: () => Buffer): Promise<Store> {
  const { LRUCache } = await import('lru-cache');
  const cache = new LRUCache<string, Buffer>({ max: entries, ttl: TTL_MS, fetchMethod });
  return {
    get: (key) => cache.get(key),
    set: (key, value) => cache.set(key, Buffer.from(value)),
    clear: () => cache.clear(),
    getOrLoad: fetchMethod && ((key) => cache.fetch(key)),
  };
}

async function openMnemonist({ entries }: Workload): Promise<Store> {
  // Of its two LRU caches, the one on a Map; the one on an object has to intern each new string first.
  const { LRUMap } = await import('mnemonist');
  const cache = new LRUMap<string, Buffer>(entries);
  return {
    get: (key) => cache.get(key),
    set: (key, value) => cache.set(key, Buffer.from(value)),
    clear: () => cache.clear(),
  };
}

async function openLmdb({ entries, valueBytes }: Workload, scratch: string): Promise<Store> {
  const { open } = await import('lmdb');
  const db = open<Buffer, string>({
    path: join(mkdtempSync(join(scratch, 'lmdb-')), 'data.mdb'),
    encoding: 'binary',
    // A cache need not outlive a crash, so lmdb does not wait for the disk.
    noSync: true,
    useWritemap: true,
    mapSize: Math.max(2 ** 28, 4 * entries * valueBytes),
  });
  return {
    get: (key) => db.getBinary(key),
    set: (key, value) => db.putSync(key, value),
    clear: () => db.clearSync(),
    transaction: (writes) => db.transactionSync(writes),
  };
}

/** How to open each cache that runs in Node. `scratch` is a folder that is removed after the case. */
export const STORES = {
  bigcache: openBigCache,
  'lru-cache': (workload) => openLruCache(workload),
  'lru-cache-fetch': (workload) => openLruCache(workload, unexpectedLoad),
  mnemonist: openMnemonist,
  lmdb: openLmdb,
  limit: async (workload) => openLimit(workload),
} satisfies Record<string, (workload: Workload, scratch: string) => Promise<Store>>;

export type StoreName = keyof typeof STORES;
