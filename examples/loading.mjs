import { setTimeout } from 'node:timers/promises';
import { BigCache, jsonCodec } from 'bigcache';

let queries = 0;

async function queryUser(key, { signal }) {
  queries++;
  await setTimeout(20, undefined, { signal });
  return key === 'user:7' ? { name: 'Ada' } : undefined;
}

const users = BigCache.create({ hardMaxCacheSize: 64 }).withCodec(jsonCodec);
const options = { ttl: 60_000, staleWhileRevalidate: 10_000 };

const answers = await Promise.all(Array.from({ length: 100 }, () => users.getOrLoad('user:7', queryUser, options)));
console.log(answers[99], queries); // { name: 'Ada' } 1

console.log(await users.getOrLoad('user:8', queryUser, options), users.has('user:8')); // undefined false
