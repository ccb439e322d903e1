import { BigCache } from 'bigcache';
import { KeyvBigCache } from 'bigcache/keyv';
import { createCache } from 'cache-manager';
import Keyv from 'keyv';

const cache = BigCache.create({ hardMaxCacheSize: 64 });

// One store for each Keyv; they share the cache and its budget.
const sessions = new Keyv(new KeyvBigCache(cache), { namespace: 'sessions' });
const users = new Keyv(new KeyvBigCache(cache), { namespace: 'users' });

await sessions.set('f3a9', { user: 7 }, 60_000);
console.log(await sessions.get('f3a9')); // { user: 7 }

const manager = createCache({ stores: [users] });
await manager.wrap('7', async () => ({ name: 'Ada' }), 60_000);

await sessions.clear();
console.log(await sessions.get('f3a9'), await manager.get('7')); // undefined { name: 'Ada' }

cache.close();
