// A snapshot's round trip, which has to find the package's worker files.
import assert from 'node:assert/strict';
import { BigCache } from 'bigcache';
import { loadSnapshot, saveSnapshot } from 'bigcache/snapshot';

const saved = BigCache.create();
for (let n = 0; n < 20_000; n++) saved.set(`key:${n}`, `value:${n}`.repeat(100));
await saveSnapshot(saved, 'cache.snapshot');

const loaded = BigCache.create();
await loadSnapshot(loaded, 'cache.snapshot');
assert.equal(loaded.len(), saved.len());
for (const [key, value] of saved) assert.deepEqual(loaded.get(key), value);
