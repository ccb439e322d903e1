// A local cache in front of Redis. Run with: REDIS_URL=redis://HOST:PORT node examples/redis.mjs
import { setTimeout as sleep } from 'node:timers/promises';
import { BigCache } from 'bigcache';
import { RedisTier } from 'bigcache/redis';
import { createClient } from 'redis';

const url = process.env.REDIS_URL;
if (!url) {
  console.error('Set REDIS_URL to a Redis in which this example may write keys that start with "bigcache-example:".');
  process.exit(2);
}

const client = await createClient({ url }).on('error', console.error).connect();
const cache = BigCache.create({ hardMaxCacheSize: 64 });
const tier = await RedisTier.create({ cache, client, prefix: 'bigcache-example:' });

// However many callers and processes miss the key, one of them asks the database.
let loads = 0;
const loadPrice = () => {
  loads++;
  return sleep(20, '9.90');
};
const price = () => tier.getOrLoad('price:42', loadPrice, { ttl: 60_000, tags: ['product:42'] });
await Promise.all(Array.from({ length: 100 }, price));
console.log('loads:', loads);

// This read leaves a local copy. Redis announces any program's write, and the copy is dropped.
await tier.get('price:42');
await client.set('bigcache-example:price:42', '12.50', { expiration: 'KEEPTTL' });
while (String(await tier.get('price:42')) === '9.90') await sleep(1);
console.log('after a write elsewhere:', String(await tier.get('price:42')));

await tier.invalidateTags(['product:42']);
console.log('after the tag:', await tier.get('price:42'));

await tier.close();
await client.close();
cache.close();
