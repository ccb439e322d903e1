import assert from 'node:assert/strict';
import { BigCache } from 'bigcache';
import { seeded } from '../../build/scripts/soak/random.js';
import { idOf, keyOf, record, versionOf } from '../../build/scripts/soak/values.js';
import { CUT, fuse, sites } from './faults.js';

const KEYS = 150;

/** Writes until `cuts` calls have been cut short, and checks the cache after each. For a thread of its own. */
export function writeWithCuts(handle, seed, cuts) {
  const random = seeded(seed);
  let now = 0;
  const cache = BigCache.attach(handle, { clock: () => now });
  /** By id: the oldest version that may still be read, and the time at which that ends. */
  const floors = new Float64Array(KEYS);
  const deadlines = new Map();
  let version = 0;

  function step() {
    const [id, dice] = [random(KEYS), random(200)];
    const size = [100, 100, random(600), random(600), random(40) ? 24 : random(9000)][random(5)];
    const value = record(id, ++version, size);
    const options = { ttl: random(4) ? 0 : 1 + random(100), cost: 1 + random(2), tags: id % 2 ? [`tag${id}`] : [] };
    now++;
    if (options.ttl) deadlines.set(version, now + options.ttl);
    if (dice === 0) cache.updateMaxCost(50 + random(400));
    else if (dice === 1 && random(10) === 0) cache.reset();
    else if (dice < 20) cache.get(keyOf(id));
    else {
      if (dice < 40) cache.delete(keyOf(id));
      else if (dice < 80 && id % 2) cache.invalidateTags(options.tags);
      else cache.set(keyOf(id), value, options);
      floors[id] = version;
    }
  }

  function check() {
    const pairs = [...cache];
    for (const [key, value] of pairs) {
      const found = versionOf(idOf(key), value);
      assert.ok(found >= floors[idOf(key)] && now < (deadlines.get(found) ?? Infinity), `${key} came back`);
    }
    assert.equal(new Set(pairs.map(([key]) => key)).size, pairs.length, 'no key is held twice');
  }

  for (let count = 0; count < 300; count++) step();
  for (let done = 0; done < cuts; ) {
    const site = random(10) === 0 ? 'BroadcastChannel.posted' : [...sites][random(sites.size)];
    Object.assign(fuse, { site, countdown: 1 + random(2 ** random(7)) });
    try {
      for (let left = 100; left > 0; left--) step();
    } catch (error) {
      if (error !== CUT) throw new Error(`after a cut, ${error.stack}`);
      done++;
      // One time in three the next cut may hit the recovery itself.
      if (random(3) === 0) continue;
    }
    fuse.site = '';
    check();
  }
  fuse.site = '';
  return cache.stats().recoveries;
}
