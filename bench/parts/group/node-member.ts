// A subject: a member of a fleet, with the same group and the same source as ./go-peer.
import { createServer } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { BigCache } from 'bigcache';
import { Group, HttpPool } from 'bigcache/group';
import { listenOnLoopback } from './loopback.js';

const LOAD_MS = 5;
const CALLERS = 16;

let pool: HttpPool;
let group: Group;
let nextKey = 0;

const sourceValue = (key: string): string => `value of ${key}`;

/** Starts listening, and gives the member's URL. */
export async function start(): Promise<string> {
  const server = createServer();
  const url = await listenOnLoopback(server);
  // A busy machine must not pass for a hanging peer.
  pool = new HttpPool(url, { timeout: 30_000 });
  const cache = BigCache.create({ hardMaxCacheSize: 64, logger: { warn() {}, error: console.error } });
  group = new Group({ name: 'things', cache, peers: pool, load: (key) => sleep(LOAD_MS, sourceValue(key)) });
  server.on('request', pool.handler);
  return url;
}

export function setPeers(urls: readonly string[]): void {
  pool.setPeers(urls);
}

/** Asks for all the keys at once. */
export function get(keys: readonly string[]): Promise<(Buffer | undefined)[]> {
  return Promise.all(keys.map((key) => group.get(key)));
}

export function stats(): ReturnType<Group['stats']> {
  return group.stats();
}

/** Asks for `count` new keys, several at a time, and gives the number that failed or had a wrong value. */
export async function getNewKeys(count: number): Promise<number> {
  const end = nextKey + count;
  let failed = 0;
  async function caller(): Promise<void> {
    while (nextKey < end) {
      const key = `new-${nextKey++}`;
      const value = await group.get(key).then(String, () => undefined);
      if (value !== sourceValue(key)) failed++;
    }
  }
  await Promise.all(Array.from({ length: CALLERS }, caller));
  return failed;
}
