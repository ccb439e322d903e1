import { expect, test } from 'vitest';
import { MiB, open } from '../support/caches.js';

// Pages grow with the cap, up to 16 KiB, and with them the steps in which a shard's load changes.
test.each([
  [4, 100],
  [32, 100],
  [128, 100],
  [1024, 2000],
])("under 'tinylfu' and a cap of %i MiB, a hot set of values of %i bytes survives a scan", (mib, bytes) => {
  const cache = open({ policy: 'tinylfu', hardMaxCacheSize: mib });
  const value = Buffer.alloc(bytes);
  const hot = Math.round((mib * MiB) / 3 / (bytes + 48));
  const request = (key) => cache.get(key) ?? cache.set(key, value);
  for (let i = 0; i < 10 * hot; i++) request(`hot:${i % hot}`);
  for (let i = 0; i < 20 * hot; i++) request(`scan:${i}`);
  let held = 0;
  for (let i = 0; i < hot; i++) held += cache.has(`hot:${i}`);
  expect(cache.stats().keysEvicted).toBeGreaterThan(15 * hot);
  expect(held / hot).toBeGreaterThan(0.9);
});
