// The application: GET /<key> answers with a cached value, and PUT /<key> replaces it. Only the cache differs.
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { GCProfiler } from 'node:v8';
import { collectGarbage } from '../../harness/measure.js';
import { STORES, type StoreName } from '../../stores/stores.js';
import { fillRange, VALUE_BYTES } from '../../stores/workload.js';

const loopDelay = monitorEventLoopDelay({ resolution: 1 });
const collections = new GCProfiler();

/** Fills the cache and listens on loopback; gives the port. */
export async function start(name: StoreName, entries: number): Promise<number> {
  const store = await STORES[name]({ entries, valueBytes: VALUE_BYTES }, tmpdir());
  fillRange(store, 0, entries);
  // So that the requests do not pay for the garbage of the fill. No collection is forced after this one.
  collectGarbage();
  const server = createServer((request, response) => {
    const key = request.url!.slice(1);
    if (request.method === 'GET') {
      const value = store.get(key);
      response.statusCode = value === undefined ? 404 : 200;
      response.end(value);
      return;
    }
    const chunks: Buffer[] = [];
    request.on('data', (chunk: Buffer) => chunks.push(chunk));
    request.on('end', () => {
      store.set(key, Buffer.concat(chunks));
      response.writeHead(204).end();
    });
  });
  // A connection that the server closes as the client reuses it would count as a failed request.
  server.keepAliveTimeout = 0;
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return (server.address() as AddressInfo).port;
}

/** Starts to record pauses. */
export function watch(): void {
  loopDelay.enable();
  collections.start();
}

/** What the process went through since {@link watch}: times in milliseconds, memory in bytes. */
export function observations() {
  const pauses = collections.stop().statistics.map(({ cost }) => cost / 1000);
  return {
    longestStall: loopDelay.max / 1e6,
    longestCollection: pauses.reduce((longest, pause) => Math.max(longest, pause), 0),
    collecting: pauses.reduce((sum, pause) => sum + pause, 0),
    resident: process.memoryUsage.rss(),
  };
}
