// A busy application to point `bigcache top` at: `node build/scripts/top/shop.js [FOLDER]`. Start as many as you like.
import { setTimeout } from 'node:timers/promises';
import { BigCache } from 'bigcache';

const KIB = 1024;
const PAGES = ['', 'products', 'sale', 'cart', 'products/boots', 'products/coats', 'search?q=gift', 'help', 'about'];

/** Low numbers are far more likely than high ones, as with the popularity of real things. */
const popular = (count: number): number => Math.floor(count ** Math.random());

/** Each kind of request gives a key, the size of its value, and perhaps a lifetime. */
const REQUESTS: (() => [key: string, bytes: number, ttl?: number])[] = [
  () => [`product:${1000 + popular(200_000)}`, 2 * KIB],
  () => [`product:${1000 + popular(200_000)}`, 2 * KIB],
  () => [`user:${70_000 + popular(500_000)}`, 400],
  () => [`session:${Math.imul(popular(30_000), 0x9e3779b1) >>> 0}`, 900, 3000],
  () => {
    const page = popular(PAGES.length + 1) - 1;
    return [`page:/${PAGES[page]}`, (30 + ((page * 37) % 160)) * KIB];
  },
];

const cache = BigCache.open('shop', {
  hardMaxCacheSize: 128,
  policy: 'tinylfu',
  lifeWindow: 600_000,
  directory: process.argv[2],
});
process.on('disconnect', () => process.exit());

const filler = Buffer.alloc(200 * KIB, 'x');
for (;;) {
  // The traffic comes in waves.
  for (let left = 500 + 300 * Math.sin(Date.now() / 2500); left > 0; left--) {
    const [key, bytes, ttl] = REQUESTS[Math.floor(Math.random() * (REQUESTS.length - 0.8))]!();
    if (cache.get(key) === undefined) cache.set(key, filler.subarray(0, bytes), { ttl });
  }
  await setTimeout(10);
}
