// One process of a shop. GET /<id>,<id>,… reads the settings and these products, and answers with a total.
// PUT /<id> replaces a product.
import { once } from 'node:events';
import { createServer, type IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import { keyOf, zipfIds } from '../../harness/keys.js';
import { collectGarbage } from '../../harness/measure.js';
import type { Places } from '../../harness/places.js';
import { TTL_MS } from '../../stores/workload.js';
import { checkProduct, PRODUCT_BYTES, type Product, productOf } from '../objects/products.js';
import { OBJECT_STORES } from '../objects/stores.js';

export { proportionalKiB } from '../../harness/places.js';

export type Kind = 'bigcache' | 'plain' | 'lru-cache' | 'redis';

interface Client {
  getMany(keys: string[]): (Product | undefined)[] | Promise<(Product | undefined)[]>;
  set(key: string, product: Product): unknown;
  /** The microseconds of processor time that a server of its own has used. */
  serverTime?(): Promise<number>;
}

export const KEEP_DECODED_MIB = 32;
const SETTINGS_BYTES = 3000;
const BATCH = 1000;

let client: Client;
/** The settings are one more object, whose id follows those of the products. */
let settingsId: number;

async function connectToRedis({ socket }: Places): Promise<Client> {
  const { createClient } = await import('redis');
  const redis = await createClient({ socket: { path: socket, tls: false } }).connect();
  return {
    getMany: async (keys) => (await redis.mGet(keys)).map((text) => (text === null ? undefined : JSON.parse(text))),
    set: (key, product) => redis.set(key, JSON.stringify(product), { expiration: { type: 'PX', value: TTL_MS } }),
    async serverTime() {
      const times = [...(await redis.info('cpu')).matchAll(/^used_cpu_(?:sys|user):([\d.]+)/gm)];
      return times.reduce((sum, [, seconds]) => sum + Number(seconds) * 1e6, 0);
    },
  };
}

async function connect(kind: Kind, places: Places, entries: number): Promise<Client> {
  if (kind === 'redis') return connectToRedis(places);
  const shape = { entries: entries + 1, bytes: PRODUCT_BYTES, keepDecoded: KEEP_DECODED_MIB };
  const { get, set } = await OBJECT_STORES[kind](places, shape);
  return { getMany: (keys) => keys.map((key) => get(key)), set };
}

async function answer({ method, url }: IncomingMessage): Promise<string> {
  const ids = url!.slice(1).split(',').map(Number);
  if (method === 'PUT') {
    await client.set(keyOf(ids[0]!), productOf(ids[0]!));
    return '{}';
  }
  ids.push(settingsId);
  const objects = await client.getMany(ids.map(keyOf));
  for (const [index, id] of ids.entries()) checkProduct(id, objects[index]);
  return JSON.stringify({ total: objects.reduce((sum, product) => sum + product!.price, 0) });
}

/** Opens the cache, writes the products from `from` up to `to`, and listens on loopback. Gives the port. */
export async function start(kind: Kind, places: Places, entries: number, from: number, to: number): Promise<number> {
  client = await connect(kind, places, entries);
  settingsId = entries;
  for (let first = from; first < to; first += BATCH) {
    const ids = Array.from({ length: Math.min(BATCH, to - first) }, (_, n) => first + n);
    await Promise.all(ids.map((id) => client.set(keyOf(id), productOf(id))));
  }
  await client.set(keyOf(settingsId), productOf(settingsId, SETTINGS_BYTES));
  const server = createServer(async (request, response) => response.end(await answer(request)));
  // A connection that the server closes as the client reuses it would count as a failed request.
  server.keepAliveTimeout = 0;
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return (server.address() as AddressInfo).port;
}

/** Reads as a server does in its first minute, and collects the garbage of the fill. No later collection is forced. */
export async function warmUp(reads: number, seed: number): Promise<void> {
  const ids = zipfIds(reads, settingsId, seed);
  for (let first = 0; first < reads; first += BATCH) {
    await client.getMany(Array.from(ids.subarray(first, first + BATCH), keyOf));
  }
  collectGarbage();
}

/** The microseconds of processor time that this process has used, and with `withServer` also the cache's server. */
export async function processorTime(withServer: boolean): Promise<number> {
  const server = withServer ? await client.serverTime?.() : 0;
  const { user, system } = process.cpuUsage();
  return user + system + (server ?? 0);
}
