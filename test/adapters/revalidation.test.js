// Whatever the cache loses or refuses, and wherever another process gets in between, a revalidated entry stays away.
import { createCacheHandler, createUseCacheHandler } from 'bigcache/next';
import fc from 'fast-check';
import { beforeEach, expect, test, vi } from 'vitest';
import { KiB, open, POLICIES, range } from '../support/caches.js';
import { bySet } from '../support/sets.js';
import { freezeTime, interrupt } from './support.js';

const now = () => performance.timeOrigin + performance.now();
const tick = (milliseconds = 1) => vi.advanceTimersByTime(milliseconds);
const YEAR = 365 * 86_400;

beforeEach(freezeTime);

function setUp(cache) {
  const handler = createUseCacheHandler(cache);
  return {
    revalidate: handler.updateTags,
    store(key, tags, timestamp = now()) {
      const value = ReadableStream.from([Buffer.from('value')]);
      return handler.set(key, Promise.resolve({ value, tags, timestamp, stale: 0, revalidate: YEAR, expire: YEAR }));
    },
    async freshness(key, softTags = []) {
      const entry = await handler.get(key, softTags);
      return entry === undefined ? 'expired' : entry.revalidate < 0 ? 'stale' : 'fresh';
    },
  };
}

const recordsOf = (cache, kind = 'next-tag') => [...cache.keys()].filter((key) => key.startsWith(kind)).sort();
const evict = (cache, kind) => cache.deleteMany(recordsOf(cache, kind));

const ORDER = ['fresh', 'stale', 'expired'];
const tags = fc.subarray(['a', 'b', '_N_T_/c']);
const key = fc.constantFrom('x', 'y');
const step = (name, fields) => fc.record({ name: fc.constant(name), ...fields });
const reads = [step('store', { key, tags, duration: fc.nat(30) }), step('read', { key, tags })];
const runs = (...more) => fc.array(fc.oneof(...reads, ...more), { minLength: 20, maxLength: 60 });

/** Plays the steps beside a model that forgets nothing, and gives `check` the handler's answer and the model's. */
async function play(steps, check) {
  const cache = open({ hardMaxCacheSize: 1, cleanWindow: 0 });
  const { revalidate, store, freshness } = setUp(cache);
  const entries = new Map();
  const revalidations = [];
  tick(100);
  for (const { name, key, tags, ...step } of steps) {
    tick(10);
    if (name === 'store') {
      entries.set(key, { tags, begunAt: now() - step.duration });
      await store(key, tags, now() - step.duration);
    } else if (name === 'revalidate') {
      revalidations.push({ tags, at: now(), deadline: now() + (step.expire ?? 0) * 1000 });
      await revalidate(tags, step.expire === undefined ? undefined : { expire: step.expire });
    } else if (name === 'evict') {
      const records = recordsOf(cache);
      cache.delete(records[step.index % records.length] ?? '');
    } else if (entries.has(key)) {
      const entry = entries.get(key);
      const hasTag = (tag) => entry.tags.includes(tag) || tags.includes(tag);
      const since = revalidations.filter(({ at, tags }) => at > entry.begunAt && tags.some(hasTag));
      const truth = since.some(({ deadline }) => deadline <= now()) ? 'expired' : since.length ? 'stale' : 'fresh';
      check(await freshness(key, tags), truth);
    }
  }
  cache.close();
}

test('while nothing is lost, the answers are exact', async () => {
  const steps = runs(step('revalidate', { tags, expire: fc.constantFrom(undefined, 0, YEAR) }));
  const exact = (answer, truth) => expect(answer).toBe(truth);
  await fc.assert(
    fc.asyncProperty(steps, (run) => play(run, exact)),
    { seed: 16, numRuns: bySet(30, 100) },
  );
});

test('with any record evicted at any time, no answer is fresher than the truth', async () => {
  const steps = runs(
    step('revalidate', { tags, expire: fc.constantFrom(undefined, 0.025, 0.125, YEAR) }),
    step('evict', { index: fc.nat(4) }),
  );
  const noFresher = (answer, truth) => expect(ORDER.indexOf(answer)).toBeGreaterThanOrEqual(ORDER.indexOf(truth));
  await fc.assert(
    fc.asyncProperty(steps, (run) => play(run, noFresher)),
    { seed: 16, numRuns: bySet(60, 200) },
  );
});

test.each(['next-tag|', 'next-tag'])(
  'a reader that stalls anywhere undoes no revalidation, with %s* evicted',
  async (kind) => {
    for (let call = 0, isReached = true; isReached; call++) {
      const cache = open({ hardMaxCacheSize: 1 });
      const { revalidate, store, freshness } = setUp(cache);
      await store('key', []);
      evict(cache, kind);
      const revalidateAndEvict = () => {
        tick();
        revalidate(['soft']);
        evict(cache, kind);
      };
      isReached = await interrupt(cache, call, revalidateAndEvict, () => freshness('key', ['soft']));
      expect(await freshness('key', ['soft']), `call ${call}`).toBe(isReached ? 'expired' : 'fresh');
    }
  },
);

test('two revalidations both count, wherever one gets in between the calls of the other', async () => {
  for (let call = 0, isReached = true; isReached; call++) {
    const cache = open({ hardMaxCacheSize: 1 });
    const { revalidate, store, freshness } = setUp(cache);
    await Promise.all([store('a', ['a']), store('b', ['b'])]);
    tick();
    isReached = await interrupt(
      cache,
      call,
      () => revalidate(['a']),
      () => revalidate(['a', 'b'], { expire: YEAR }),
    );
    expect([await freshness('a'), await freshness('b')]).toEqual([isReached ? 'expired' : 'stale', 'stale']);
    evict(cache, 'next-tag|');
    expect([await freshness('a'), await freshness('b')]).toEqual(['expired', 'expired']);
  }
});

test('a revalidation that is killed anywhere never flickers, and the next one works', async () => {
  const kill = () => {
    throw new Error('killed');
  };
  for (let call = 0, isReached = true; isReached; call++) {
    const cache = open({ hardMaxCacheSize: 1 });
    const { revalidate, store, freshness } = setUp(cache);
    await store('key', []);
    tick();
    isReached = await interrupt(cache, call, kill, () => revalidate(['soft']).catch(() => {}));
    const seen = await freshness('key', ['soft']);
    evict(cache, 'next-tag|');
    expect([seen, await freshness('key', ['soft'])], `call ${call}`).not.toEqual(['expired', 'fresh']);
    await revalidate(['soft']);
    await store('later', []);
    expect([await freshness('key', ['soft']), await freshness('later', ['soft'])]).toEqual(['expired', 'fresh']);
  }
});

test.each([
  ['records', 24],
  ['the summary', 4096],
])('a revalidation counts when the cache refuses %s', async (_, refusedLength) => {
  let isRefusing = false;
  const cache = open({ maxCost: 100, cost: (value) => (isRefusing && value.length === refusedLength ? 101 : 1) });
  const { revalidate, store, freshness } = setUp(cache);
  await store('key', ['tag']);
  tick();
  isRefusing = true;
  await revalidate(['tag']);
  expect(cache.stats().setsRejected).toBeGreaterThan(0);
  expect(await freshness('key')).toBe('expired');
  isRefusing = false;
  evict(cache, 'next-tag|');
  expect(await freshness('key')).toBe('expired');
});

test('the first render after every record was lost is served', async () => {
  const cache = open();
  const handler = new (createCacheHandler(cache))({});
  const { store, freshness } = setUp(cache);
  const loseAll = () => {
    cache.reset();
    tick();
  };
  loseAll();
  await handler.get('page', {});
  tick();
  await handler.set('page', { kind: 'APP_ROUTE', headers: { 'x-next-cache-tags': 'tag' } }, {});
  expect(await handler.get('page', {})).not.toBeNull();
  loseAll();
  await freshness('function');
  tick();
  await store('function', ['tag'], now() - 1);
  expect(await freshness('function')).toBe('fresh');
});

test.each(bySet(['tinylfu'], POLICIES))(
  'a full cache under %s keeps serving its recent pages, and no revalidated one',
  async (policy) => {
    const cache = open({ hardMaxCacheSize: 2, policy });
    const handler = new (createCacheHandler(cache))({});
    let hits = 0;
    for (const number of range(3000)) {
      tick();
      const headers = { 'x-next-cache-tags': `layout,${number}` };
      await handler.set(`${number}`, { kind: 'APP_ROUTE', body: Buffer.alloc(4 * KiB), headers }, {});
      if (number % 2 === 0) continue;
      tick();
      await handler.revalidateTag(`${number}`);
      if (await handler.get(`${number - 1}`, {})) hits++;
      for (const age of [0, 2, 100, 400]) expect(await handler.get(`${number - age}`, {})).toBeNull();
    }
    expect(cache.stats().keysEvicted).toBeGreaterThan(2000);
    expect(hits).toBeGreaterThan(1400);
  },
);

test.each([
  ['tags', 'cart:'],
  ['paths', '_N_T_/cart/'],
])('in a full cache, revalidations of other %s expire nothing that has a layout', async (_, other) => {
  const cache = open({ hardMaxCacheSize: 2, shards: 1 });
  const Handler = createCacheHandler(cache);
  const { store, freshness } = setUp(cache);
  for (const number of range(400)) {
    tick();
    const headers = { 'x-next-cache-tags': `_N_T_/layout,_N_T_/${number}` };
    await new Handler({}).set(`${number}`, { kind: 'APP_ROUTE', body: Buffer.alloc(8 * KiB), headers }, {});
    await freshness(`${number}`, ['_N_T_/shop/layout']);
    await store(`${number}`, []);
    tick();
    await new Handler({}).revalidateTag(range(10).map((cart) => `${other}${number}.${cart}`));
    if (number < 10) continue;
    expect(await new Handler({}).get(`${number - 10}`, {})).not.toBeNull();
    expect(await freshness(`${number - 10}`, ['_N_T_/shop/layout'])).toBe('fresh');
  }
  expect(await new Handler({}).get('200', {})).toBeNull();
});

test('in a cache that evicts in the order of writing, the summary outlasts the entries', async () => {
  const cache = open({ maxCost: 50, shards: 1 });
  const { store, freshness } = setUp(cache);
  for (const number of range(100)) {
    tick();
    await store(`${number}`, []);
    if (number >= 10) expect(await freshness(`${number - 10}`, [`new page ${number}`])).toBe('fresh');
  }
  expect(cache.stats().keysEvicted).toBeGreaterThan(100);
});
