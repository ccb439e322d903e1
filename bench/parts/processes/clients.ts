// What a server of several processes can pick, behind one interface. A process loads only the one that it measures.
import type { Places } from '../../harness/places.js';
import { openLmdb } from '../../stores/stores.js';
import { TTL_MS, VALUE_BYTES } from '../../stores/workload.js';

type Found = Uint8Array | null | undefined;

export interface Client {
  get(key: string): Found | Promise<Found>;
  set(key: string, value: Buffer): unknown;
  getOrLoad(key: string, load: () => Promise<Buffer>): Promise<Found>;
}

/** A cap with a third to spare, so that overwritten bytes can make room and no live entry has to. */
export const capMiBFor = (entries: number): number => Math.ceil((entries / 1e6) * 224);

/** Adds the usual way of filling a cache that has none of its own: read, and after a miss load and write. */
function withCacheAside({ get, set }: Omit<Client, 'getOrLoad'>): Client {
  return {
    get,
    set,
    async getOrLoad(key, load) {
      const found = await get(key);
      if (found) return found;
      const value = await load();
      await set(key, value);
      return value;
    },
  };
}

export const CLIENTS = {
  async bigcache({ name }, entries) {
    const { BigCache } = await import('bigcache');
    return BigCache.open(name, { lifeWindow: TTL_MS, hardMaxCacheSize: capMiBFor(entries) });
  },
  async 'lru-cache'(_, entries) {
    const { LRUCache } = await import('lru-cache');
    const cache = new LRUCache<string, Buffer>({ max: entries, ttl: TTL_MS });
    return withCacheAside({ get: (key) => cache.get(key), set: (key, value) => cache.set(key, Buffer.from(value)) });
  },
  async lmdb({ folder }, entries) {
    const db = await openLmdb({ entries, valueBytes: VALUE_BYTES }, folder);
    return withCacheAside({ get: (key) => db.getBinary(key), set: (key, value) => db.put(key, value) });
  },
  async redis({ socket }) {
    const { createClient, RESP_TYPES } = await import('redis');
    const client = await createClient({
      socket: { path: socket, tls: false },
      commandOptions: { typeMapping: { [RESP_TYPES.BLOB_STRING]: Buffer } },
    }).connect();
    return withCacheAside({
      get: (key) => client.get(key) as Promise<Buffer | null>,
      set: (key, value) => client.set(key, value, { expiration: { type: 'PX', value: TTL_MS } }),
    });
  },
} satisfies Record<string, (places: Places, entries: number) => Promise<Client>>;

export type Kind = keyof typeof CLIENTS;
