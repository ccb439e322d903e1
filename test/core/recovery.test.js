// A process can be killed between any two stores. So each kind of write is recorded once, store by store, and then
// every beginning of that record is replayed on a copy of the memory, where another attachment has to carry on.
import assert from 'node:assert/strict';
import { runInNewContext } from 'node:vm';
import { expect, test } from 'vitest';
import { engineOf } from '../../dist/lib/internal.js';
import { getVersioned, isUnchanged } from '../../lib/core/cache/versioned.ts';
import { inspectKey } from '../../lib/core/load/lease.ts';
import { storeOf } from '../support/insides.js';
import { checkInvariants } from '../support/invariants.js';
import { IS_HEAVY } from '../support/sets.js';
import { attachApart, imageOf, Replica, recordStores } from '../support/stores.js';
import { listen, Scene } from './fixtures/scene.js';
import { KINDS } from './fixtures/write-kinds.js';

// CUT_SEED and CUT_EFFORT take the search further. The effort goes into reordered stores and cut recoveries.
const SEED = Number(process.env.CUT_SEED ?? 1);
const EFFORT = Number(process.env.CUT_EFFORT ?? 1);

/** All that reads can see: each key's value and time left, and the lease of the key that is written. */
function contentsOf(cache, key) {
  const contents = new Map([...cache].map(([each, value]) => [each, `${value} for ${cache.ttl(each)}`]));
  const { lease } = inspectKey(engineOf(cache), key);
  return lease ? contents.set(`the lease of ${key}`, JSON.stringify(lease)) : contents;
}

/** Has an attachment make its views of each shard, and repair it if need be. */
function lockEachShard(cache) {
  const { shards, invalidations, messages } = storeOf(cache);
  for (const shard of [...shards, invalidations.shard, messages.shard]) shard.inspect(Number.NaN, () => {});
}

/** One recorded write, and what may be left of the cache wherever it is cut. */
class Trial {
  constructor(scene, write) {
    this.scene = scene;
    Object.assign(this, write);
    this.replica = new Replica(scene.handle);
    this.replica.growTo(scene.handle);
    [this.before, this.after] = [[], this.stores].map((stores) =>
      this.survive(this.image, stores, (cache) => contentsOf(cache, this.key)),
    );
    this.evicted = this.survive(this.image, [], (cache) => cache.stats().keysEvicted);
    /** What a view that keeps decoded values would hold of each key before the write. */
    this.kept = this.survive(this.image, [], (cache) =>
      [...cache.keys()].map((key) => ({ key, ...getVersioned(engineOf(cache), key, false) })),
    );
  }

  /** Runs `check` with the one attachment that is left after these stores. A veteran has views from before them. */
  survive(image, stores, check, { survivor = 'veteran', probe } = this.scene.kind) {
    const { replica, scene } = this;
    replica.load(image);
    const veteran = survivor === 'veteran' ? attachApart(replica.handle, scene.options) : undefined;
    if (veteran) lockEachShard(veteran);
    const endProbe = probe?.(veteran);
    replica.replay(stores);
    replica.endThreads(veteran && storeOf(veteran).threads.slot);
    const cache = veteran ?? attachApart(replica.handle, scene.options);
    const result = check(cache);
    endProbe?.();
    cache.close();
    return result;
  }

  check = (cache) => {
    // Such a view takes no lock, so it judges its values before anything is repaired.
    const trusted = this.kept.filter(({ hash, version, tagVersion }) =>
      isUnchanged(engineOf(cache), hash, version, tagVersion),
    );
    const contents = contentsOf(cache, this.key);
    for (const { key } of trusted) assert.equal(contents.get(key), this.before.get(key), `${key} changed unannounced`);
    this.checkContents(contents);
    this.checkBooks(cache, contents);
    checkInvariants(cache);
    this.checkThatItGoesOn(cache, contents);
  };

  checkContents(contents) {
    const { before, after } = this;
    for (const [key, seen] of contents) {
      assert.ok(seen === before.get(key) || seen === after.get(key), `${key} is wrong, or has come back: ${seen}`);
    }
    const lost = [...before.keys()].filter((key) => after.has(key) && !contents.has(key) && !key.endsWith(this.key));
    assert.ok(lost.length <= this.scene.kind.loses, `${lost} were lost, and not in flight`);
  }

  checkBooks(cache, contents) {
    const { listener, loses } = this.scene.kind;
    const { keysAdded, keysUpdated, keysEvicted, entriesLost } = cache.stats();
    const gone = [...this.before].filter(([key, seen]) => contents.get(key) !== seen).length;
    // The entry that was being written may have been evicted too.
    const newlyEvicted = keysEvicted - this.evicted - (this.after.has(this.key) ? 0 : 1);
    assert.ok(newlyEvicted <= gone, `${newlyEvicted} evictions are counted, and ${gone} entries are gone`);
    // The old value and the new one, or the new one and one that was leaving.
    assert.ok(entriesLost <= 2 + loses, `${entriesLost} entries count as lost`);
    if (listener === 'nobody') return;
    const heard = [];
    listen(cache, heard)();
    assert.equal(new Set(heard).size, heard.length, 'no removal is heard twice');
    for (const removal of heard) {
      assert.ok(this.scene.heard.includes(removal), `${removal} was never removed`);
      assert.ok(![...contents].some(([key, seen]) => `${key} ${seen}`.startsWith(`${removal} for`)), 'it is gone');
    }
    const unheard = keysAdded + keysUpdated - entriesLost - cache.len() - this.heard - heard.length;
    assert.ok(unheard === 0 || (unheard === 1 && listener === 'victim'), `${unheard} removals were not heard`);
  }

  checkThatItGoesOn(cache, contents) {
    const store = storeOf(cache);
    while (store.invalidations.purge(Infinity));
    assert.deepEqual(contentsOf(cache, this.key), contents, 'a purge changes nothing that reads see');
    const value = Buffer.alloc(600, 'later');
    // The policy may refuse a large value under a new key, but not under one that it has.
    cache.set(this.key, '');
    assert.ok(cache.set(this.key, value, { tags: ['red', 'tan'] }), 'a write is stored');
    assert.ok(cache.get(this.key)?.equals(value), 'a write is read back');
    cache.invalidateTags(['tan']);
    assert.ok(!cache.has(this.key), 'an invalidation holds');
    for (const arena of store.arenas) arena.repair();
    checkInvariants(cache);
  }

  /** Records how a newcomer repairs what these stores have left, and cuts that short in turn. */
  cutRecovery(stores, cuts) {
    const { replica, scene } = this;
    replica.load(this.image);
    replica.replay(stores);
    replica.endThreads();
    const image = imageOf(replica.handle);
    let cache;
    const repairs = recordStores(replica.handle, () => {
      cache = attachApart(replica.handle, scene.options, true);
      lockEachShard(cache);
      for (const arena of storeOf(cache).arenas) arena.repair();
    });
    cache.close();
    for (let left = cuts; left > 0; left--) {
      const done = repairs.slice(0, scene.random(repairs.length));
      const made = left % 2 ? done : reordered(done, scene.random);
      explained('the recovery', done, () => this.survive(image, made, this.check, { survivor: 'newcomer' }));
    }
  }
}

// The compiler may reorder plain stores, though not across an Atomics call.

/** The stores up to the last Atomics call. */
const fenced = (stores) => stores.slice(0, stores.findLastIndex(({ stack }) => stack) + 1);

/** Leaves some words without their latest stores. */
function reordered(stores, random) {
  const made = fenced(stores);
  const late = new Set();
  for (const store of stores.slice(made.length)) {
    const place = store.changes[0].slice(0, 2).join();
    if (random(2) === 0) late.add(place);
    if (!late.has(place)) made.push(store);
  }
  return made;
}

/** Whether the last store went to the word of an arena just after that of the store before it. */
function continuesCopy(stores) {
  const [[buffer, index] = [], [lastBuffer, lastIndex] = []] = stores.slice(-2).map(({ changes }) => changes[0]);
  return buffer > 0 && buffer === lastBuffer && index + 1 === lastIndex;
}

function explained(what, stores, check) {
  try {
    check();
  } catch (error) {
    const last = stores.findLastIndex(({ stack }) => stack);
    error.message += `\n${what} was cut ${stores.length - 1 - last} stores after the Atomics call in ${stores[last]?.stack}`;
    throw error;
  }
}

/** A path that a cache takes only once may fall to the background work, so there are several attempts. */
function trialOf(kind) {
  for (let attempt = 0; attempt < 10; attempt++) {
    const scene = new Scene(kind, SEED + 1000 * attempt);
    const write = scene.record();
    if (write) return new Trial(scene, write);
    scene.close();
  }
  throw new Error(`No write went through ${kind.through}`);
}

function cutEverywhere(kind) {
  const trial = trialOf(kind);
  const { scene } = trial;
  if (scene.listener) storeOf(scene.listener).listener.collect();
  let cuts = 0;
  trial.stores.forEach(({ changes, stack }, index) => {
    const done = trial.stores.slice(0, index + 1);
    const survive = (stores) => trial.survive(trial.image, stores, trial.check);
    if (changes.length > 0) explained('the write', done, () => survive(done));
    if (!stack && !continuesCopy(done)) {
      explained('the write, with one store ahead of the others,', done, () => survive([...fenced(done), done.at(-1)]));
    }
    const endsRun = !stack && trial.stores[index + 1]?.stack;
    for (let left = endsRun ? 2 * EFFORT : 0; left > 0; left--) {
      explained('the reordered write', done, () => survive(reordered(done, scene.random)));
    }
    if (stack && changes.length > 0 && scene.random(6) < EFFORT) {
      explained('the write', done, () => trial.cutRecovery(done, 6 * EFFORT));
    }
    cuts += changes.length;
  });
  scene.close();
  return cuts;
}

/** The kinds that make many stores, and that no mutation in scripts/mutate relies on. */
const LONG =
  /^(a sweep|a compaction|a shrinking|a value that is copied|an eviction (under|in another)|a move under tinylfu)/;

test.each(Object.keys(KINDS).filter((name) => IS_HEAVY || !LONG.test(name)))(
  '%s can be cut short after any store',
  (name) => {
    // Unlike the runner's own timeout, this one ends a loop that never yields.
    const cuts = runInNewContext('run()', { run: () => cutEverywhere(KINDS[name]) }, { timeout: 50_000 * EFFORT });
    expect(cuts).toBeGreaterThan(3);
  },
);
