import { BigCache } from 'bigcache';
import { expect, test, vi } from 'vitest';
import { engineOf } from '../../dist/lib/internal.js';

// The buffer grows between the write's look at the length and its copy, as it could by another thread.
test.each([64, 1024])('a view of %i bytes that grows during a write does not overrun its entry', (length) => {
  const cache = BigCache.create({ shards: 1 });
  const buffer = new SharedArrayBuffer(length, { maxByteLength: 4 * length });
  const tracking = new Uint8Array(buffer).fill(1);
  cache.set('first', Buffer.alloc(length));
  cache.set('neighbour', 'whole');
  const { draft } = engineOf(cache).begin('first', 0);
  const { setValue } = draft;
  const spy = vi.spyOn(draft, 'setValue').mockImplementation((value) => {
    setValue.call(draft, value);
    buffer.grow(4 * length);
  });
  cache.set('first', tracking);
  spy.mockRestore();
  expect(tracking.length).toBe(4 * length);
  expect(cache.get('first')).toEqual(Buffer.alloc(length, 1));
  expect(cache.getString('neighbour')).toBe('whole');
  cache.close();
});
