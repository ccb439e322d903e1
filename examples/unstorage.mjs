import { BigCache } from 'bigcache';
import driver from 'bigcache/unstorage';
import { createStorage } from 'unstorage';

const storage = createStorage({
  driver: driver({ name: 'unstorage-example', hardMaxCacheSize: 32, reconfigure: true }),
});

await storage.setItem('users:7', { name: 'Ada' }, { ttl: 60 });
console.log(await storage.getItem('users:7')); // { name: 'Ada' }
console.log(await storage.getKeys('users')); // [ 'users:7' ]

await storage.dispose();
BigCache.unlink('unstorage-example');
