import { BigCache } from 'bigcache';
import { expect, test } from 'vitest';
import { MiB, open, POLICIES, range } from '../support/caches.js';
import { inProcess } from '../support/process.js';

/** Runs `main` in a process of its own and gives the JSON that it prints. */
function measured(main) {
  const { status, stdout, stderr } = inProcess(main, '--expose-gc');
  expect(status, stderr).toBe(0);
  return JSON.parse(stdout);
}

test('500 small caches are made and closed, and their memory is let go', () => {
  const kept = measured(async ({ BigCache }) => {
    globalThis.closed = [];
    const buffers = Array.from({ length: 500 }, (_, made) => {
      const cache = BigCache.create({ hardMaxCacheSize: made % 10 ? 0.25 : 0, lifeWindow: 1000, onRemove() {} });
      cache.set('key', 'value');
      const buffer = new WeakRef(cache.handle.buffers[0]);
      cache.close();
      globalThis.closed.push(cache);
      return buffer;
    });
    for (let round = 0; round < 3; round++) await new Promise((resolve) => setTimeout(resolve, 10, gc()));
    console.log(buffers.filter((buffer) => buffer.deref()).length);
  });
  expect(kept).toBe(0);
});

test('a closed cache can be collected before the running job ends', () => {
  const growth = measured(({ BigCache }) => {
    const value = Buffer.alloc(8 * 2 ** 20, 1);
    const before = process.memoryUsage.rss();
    for (let made = 0; made < 16; made++) {
      const cache = BigCache.create({ shards: 1, onRemove() {} });
      cache.set('key', value);
      cache.close();
      gc();
    }
    console.log(process.memoryUsage.rss() - before);
  });
  expect(growth).toBeLessThan(64 * MiB);
});

test('an abandoned cache is collected, sweep and listener included', () => {
  const isCollected = measured(async ({ BigCache }) => {
    const abandon = () => {
      const onRemove = () => cache.len();
      const cache = BigCache.create({ lifeWindow: 60_000, cleanWindow: 1, onRemove });
      cache.set('key', 'value');
      return new WeakRef(onRemove);
    };
    const reference = abandon();
    for (let round = 0; round < 100 && reference.deref(); round++) {
      await new Promise((resolve) => setTimeout(resolve, 5));
      gc();
    }
    console.log(reference.deref() === undefined);
  });
  expect(isCollected).toBe(true);
});

test('the heap holds nothing for an entry or for an attachment', () => {
  const growth = measured(async ({ BigCache }) => {
    const cache = BigCache.create();
    const heap = async () => {
      await new Promise(setImmediate);
      gc();
      return process.memoryUsage().heapUsed;
    };
    const before = await heap();
    for (let id = 0; id < 300_000; id++) cache.set(`key${id}`, 'value');
    for (let count = 0; count < 20_000; count++) BigCache.attach(cache.handle).get('key1');
    console.log((await heap()) - before + cache.len() - 300_000);
  });
  expect(growth).toBeLessThan(2 * MiB);
});

test.each(POLICIES)('a cache filled and reset 100 times reuses its buffers, under %s', (policy) => {
  const cache = open({ policy, shards: 2, maxEntriesInWindow: 1, maxEntrySize: 1 });
  const value = Buffer.alloc(200);
  const capacities = range(100).map(() => {
    for (const id of range(2000)) cache.set(`key${id}`, value);
    cache.reset();
    return cache.capacity();
  });
  expect(new Set(capacities.slice(1)).size).toBe(1);
});

test('an entry takes at most 48 bytes beyond its key and value', () => {
  const cache = open({ hardMaxCacheSize: 16, lifeWindow: 3_600_000 });
  const value = Buffer.alloc(100);
  for (let id = 0; id < 200_000; id++) cache.set(`${id}`.padStart(16, 'k'), value);
  expect(cache.capacity() / cache.len()).toBeLessThanOrEqual(16 + 100 + 48);
});

test.each([{ hardMaxCacheSize: 2 ** 40 }, { hardMaxCacheSize: Number.MAX_VALUE }, { shards: 2 ** 30 }])(
  'the absurd size %j is a catchable error',
  (config) => {
    const code = expect.stringMatching(/^ERR_(CONFIG|OUT_OF_MEMORY)$/);
    expect(() => BigCache.create(config)).toThrow(expect.objectContaining({ code }));
  },
);
