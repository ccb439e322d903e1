import { KeyvBigCache } from 'bigcache/keyv';
import { expect, test } from 'vitest';
import { open, recordingLogger } from '../support/caches.js';

test.each([Uint8Array.of(1, 2, 3), Float64Array.of(1.5), Buffer.from('abc')])(
  '%o has a buffer of its own',
  async (array) => {
    const store = new KeyvBigCache(open());
    await store.set('key', { array });
    const values = [
      await store.get('key'),
      ...(await store.getMany(['key'])),
      (await store.iterator().next()).value[1],
    ];
    for (const value of values) expect([value.array, value.array.buffer.byteLength]).toEqual([array, array.byteLength]);
  },
);

test('a value that cannot be decoded is a miss for its key alone, and the logger hears', async () => {
  const { logger, lines } = recordingLogger();
  const cache = open({ logger });
  const store = new KeyvBigCache(cache);
  await store.set('good', 'text');
  cache.set('keyv::bad', Uint8Array.of(0xff, 0x7f));
  expect(await store.getMany(['bad', 'good'])).toEqual([undefined, 'text']);
  expect(lines).toEqual([expect.stringContaining('cannot be decoded')]);
});
