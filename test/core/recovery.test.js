import { describe, expect, test } from 'vitest';
import { idOf, keyOf, versionOf } from '../../build/scripts/soak/values.js';
import { engineOf } from '../../dist/lib/internal.js';
import { ALL_REASONS, expectBalancedBooks, open, POLICIES, range } from '../support/caches.js';
import { startThread } from '../support/threads.js';

// CUT_SEED and CUTS take the search further.
const SEED = Number(process.env.CUT_SEED ?? 1);
const CUTS = Number(process.env.CUTS ?? 300);

describe.each(POLICIES)('under %s, writes cut short at any call', (policy) => {
  test.each([
    ['a full cache', { hardMaxCacheSize: 0.06, shards: 1 }],
    ['a cache that grows', { hardMaxCacheSize: 0.5, shards: 2 }],
  ])('leave %s whole, and each removal reported once', async (_, config) => {
    const heard = [];
    const onRemove = (key, value) => heard.push([key, value]);
    const fields = { maxCost: 400, cleanWindow: 0, clock: () => 0, onRemove, onRemoveFilter: ALL_REASONS };
    const cache = open({ policy, ...fields, ...config });
    const thread = await startThread(cache);
    const write = async ({ support, handle }, ...args) =>
      (await support('cut-writer.js')).writeWithCuts(handle, ...args);
    const recoveries = await thread.run(write, SEED, CUTS);
    expect(recoveries).toBeGreaterThan(CUTS / 3);
    expect(cache.stats().entriesLost).toBeLessThanOrEqual(2 * CUTS);

    await cache.flush();
    expect(new Set(heard.map(([key, value]) => versionOf(idOf(key), value))).size).toBe(heard.length);
    expectBalancedBooks(cache, heard.length);
    // No page has leaked if the largest entry still fits.
    for (const id of range(150)) cache.delete(keyOf(id));
    expect(cache.set('key', Buffer.alloc(engineOf(cache).maxValueBytes('key')))).toBe(true);
  });
});
