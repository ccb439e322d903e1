import { BigCache } from 'bigcache';

const cache = BigCache.create({ hardMaxCacheSize: 64 });

cache.set('/products/7', '<h1>Kettle</h1>', { tags: ['product:7'] });
cache.set('/products/8', '<h1>Teapot</h1>', { tags: ['product:8'] });
cache.set('/kitchen', '<li>Kettle<li>Teapot', { tags: ['product:7', 'product:8'] });

cache.invalidateTags(['product:7']);
console.log([...cache.keys()]); // [ '/products/8' ]

cache.set('/products/7', '<h1>Blue kettle</h1>', { tags: ['product:7'] });
console.log(cache.getString('/products/7')); // <h1>Blue kettle</h1>
