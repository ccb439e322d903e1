// Compiled, never run: the declarations of every entry point hold up with nothing installed but Node's types.
import { createServer } from 'node:http';
import { BigCache, BigCacheError, DefaultConfig, jsonCodec, RemoveReason } from 'bigcache';
import { RateLimitStore } from 'bigcache/express';
import { createRateLimitStore, SessionStore } from 'bigcache/fastify';
import { Group, HttpPool } from 'bigcache/group';
import { KeyvBigCache } from 'bigcache/keyv';
import { RedisTier } from 'bigcache/redis';
import { createHandler, prometheusMetrics } from 'bigcache/server';
import { loadSnapshot, saveSnapshot } from 'bigcache/snapshot';
import { BigCacheStore } from 'bigcache/undici';
import driver, { type DriverOptions } from 'bigcache/unstorage';

const cache = BigCache.create({
  ...DefaultConfig(60_000),
  onRemoveWithReason: (key, value, reason) => console.log(key.length, value.length, reason === RemoveReason.Expired),
});
BigCache.attach(cache.handle).get('key') satisfies Buffer | undefined;
(await cache.getOrLoad('key', async (key) => key, { ttl: 1000, tags: ['tag'] })) satisfies Buffer | undefined;
cache.withCodec(jsonCodec).set('key', { answer: 42 }) satisfies boolean;
// @ts-expect-error A number is not a value.
cache.set('key', 42);
// @ts-expect-error There is no such field.
BigCache.create({ LifeWindow: 1 });

createServer(createHandler(cache));
prometheusMetrics(cache) satisfies string;
await saveSnapshot(cache, 'path');
await loadSnapshot(cache, 'path');
new Group({ name: 'name', cache, load: (key) => key, peers: new HttpPool('http://127.0.0.1:8080') });
new KeyvBigCache(cache);
new BigCacheStore(cache, { maxEntrySize: 1024 });
new RateLimitStore(cache, { prefix: 'login:' });
new SessionStore(cache);
new (createRateLimitStore(cache))({});
driver({ name: 'name', hardMaxCacheSize: 8 } satisfies DriverOptions).getInstance() satisfies BigCache;
// @ts-expect-error The driver needs a cache or a name.
driver({ prefix: 'app:' });
console.log(RedisTier.create, BigCacheError);
