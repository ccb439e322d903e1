// The application. GET /<key> answers with a cached value, and PUT /<key> replaces it. Each request also parses some
// JSON and keeps the objects for a while, as a server does with what it has under way. They live long enough to reach
// the old generation, so full collections come, and those have to walk whatever else is on the heap.
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { GCProfiler } from 'node:v8';
import { idOf } from '../../harness/keys.js';
import { collectGarbage } from '../../harness/measure.js';
import { STORES, type Store } from '../../stores/stores.js';
import { fillRange, MIB, stampOf, VALUE_BYTES } from '../../stores/workload.js';

/** What the application keeps its values in. With `none` it makes each up, which costs next to nothing. */
export type Cache = 'bigcache' | 'lru-cache' | 'none';

const OBJECTS_IN_A_REQUEST = 200;
const REQUESTS_THAT_OBJECTS_LIVE_FOR = 2000;

const DOCUMENT = JSON.stringify(
  Array.from({ length: OBJECTS_IN_A_REQUEST }, (_, id) => ({ id, name: `product number ${id}`, price: id + 0.5 })),
);

const NO_CACHE: Store = { get: (key) => Buffer.allocUnsafe(VALUE_BYTES).fill(stampOf(idOf(key))), set() {} };

const ballast: Buffer[] = [];
const recent: unknown[] = [];
const stalls = monitorEventLoopDelay({ resolution: 1 });
const collections = new GCProfiler();
let requests = 0;
let longestCall = 0;
let loopBefore = performance.eventLoopUtilization();

function timed<Result>(call: () => Result): Result {
  const start = performance.now();
  const result = call();
  longestCall = Math.max(longestCall, performance.now() - start);
  return result;
}

/**
 * Fills the cache and listens on loopback. A process that is then smaller than `leastBytes` fills a Buffer to make up
 * for it: a virtual machine is slow to give memory that nobody has used yet, and only a large process meets that.
 */
export async function start(cache: Cache, entries: number, leastBytes: number) {
  const workload = { entries, valueBytes: VALUE_BYTES };
  const store = cache === 'none' ? NO_CACHE : await STORES[cache](workload);
  fillRange(store, 0, entries);
  // So that the requests do not pay for the garbage of the fill. No collection is forced after this one.
  collectGarbage();
  const filledBytes = process.memoryUsage.rss();
  ballast.push(Buffer.alloc(Math.max(0, leastBytes - filledBytes), 1));
  const server = createServer((request, response) => {
    recent[requests++ % REQUESTS_THAT_OBJECTS_LIVE_FOR] = JSON.parse(DOCUMENT);
    const key = request.url!.slice(1);
    if (request.method === 'GET') {
      const value = timed(() => store.get(key));
      response.statusCode = value === undefined ? 404 : 200;
      response.end(value);
      return;
    }
    const chunks: Buffer[] = [];
    request.on('data', (chunk: Buffer) => chunks.push(chunk));
    request.on('end', () => {
      timed(() => store.set(key, Buffer.concat(chunks)));
      response.writeHead(204).end();
    });
  });
  // A connection that the server closes as the client reuses it would count as a failed request.
  server.keepAliveTimeout = 0;
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return { port: (server.address() as AddressInfo).port, filledBytes };
}

/** Starts to record pauses. */
export function watch(): void {
  stalls.reset();
  stalls.enable();
  collections.start();
  longestCall = 0;
  loopBefore = performance.eventLoopUtilization();
}

/** What the process went through since {@link watch}. Times are milliseconds. */
export function observations() {
  stalls.disable();
  const { statistics } = collections.stop();
  return {
    longestStall: stalls.max / 1e6,
    longestCollection: statistics.reduce((longest, { cost }) => Math.max(longest, cost / 1000), 0),
    fullCollections: statistics.filter(({ gcType }) => gcType === 'MarkSweepCompact').length,
    longestCall,
    busyPercent: 100 * performance.eventLoopUtilization(loopBefore).utilization,
    residentMiB: process.memoryUsage.rss() / MIB,
  };
}
