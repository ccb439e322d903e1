import assert from 'node:assert/strict';
import { setImmediate } from 'node:timers/promises';
import { jsonCodec } from 'bigcache';
import { describe, expect, test } from 'vitest';
import { seeded } from '../../build/scripts/soak/random.js';
import { named, startProcess, until } from '../processes/support.js';
import { POLICIES, range } from '../support/caches.js';
import { bySet } from '../support/sets.js';

const SEED = Number(process.env.MODEL_SEED ?? 1);
const KEYS = range(40).map((n) => `key:${n}`);
const TAGS = ['red', 'green', 'blue'];

/** What the keys must hold. Values are digits, so that they are JSON and can be appended to and incremented. */
class Model {
  now = 1000;
  #entries = new Map();
  #writes = 0;

  constructor(random) {
    this.random = random;
  }

  get(key) {
    const entry = this.#entries.get(key);
    return entry?.deadline > this.now ? entry : undefined;
  }

  /** An eviction is the one change that the model cannot foresee. */
  forget(key) {
    this.#entries.delete(key);
  }

  /** Makes a random change, and returns the call that makes it in the cache. */
  step() {
    const { random } = this;
    const key = KEYS[random(KEYS.length)];
    const old = this.get(key);
    const tag = TAGS[random(TAGS.length)];
    const options = [{}, {}, { ttl: 1 + random(30) }, { tags: [tag] }, { cost: 2 }][random(5)];
    const text = String(++this.#writes).padEnd([6, 6, 6, 7 + random(600)][random(4)], '0');
    const dice = random(100);
    if (dice < 55) {
      const mayNotStore = dice >= 45 && (dice < 50 ? old !== undefined : old === undefined);
      if (!mayNotStore) this.#entries.set(key, { text, deadline: this.now + (options.ttl ?? Infinity), ...options });
      if (dice < 30) return ['set', key, text, options];
      if (dice < 40) return ['setMany', [[key, text]], options];
      if (dice < 45) return ['getOrLoad', key, text, { ...options, forceRefresh: true }];
      return dice < 50 ? ['setIfAbsent', key, text, options] : ['compareAndSet', key, old?.text ?? '', text, options];
    }
    if (dice < 70 && old !== undefined) {
      const counts = dice < 62 && old.text.length < 15;
      old.text = counts ? String(Number(old.text) + 1) : `${old.text}7`;
      return counts ? ['increment', key] : ['append', key, '7'];
    }
    if (dice < 77) {
      const ttl = random(20);
      if (old !== undefined) old.deadline = ttl === 0 ? Infinity : this.now + ttl;
      return ['expire', key, ttl];
    }
    if (dice < 85) {
      this.forget(key);
      return [
        ['delete', key],
        ['deleteMany', [key]],
        ['getAndDelete', key],
      ][random(3)];
    }
    if (dice < 89) {
      for (const [each, { tags }] of this.#entries) if (tags?.includes(tag)) this.forget(each);
      return ['invalidateTags', [tag]];
    }
    if (dice < 90) {
      this.#entries.clear();
      return ['reset'];
    }
    if (dice < 91) return ['updateMaxCost', [30, Infinity, Infinity][random(3)]];
    if (dice < 92) return ['reconfigure', { hardMaxCacheSize: [1, 2, 4][random(3)], policy: POLICIES[random(2)] }];
    return dice < 94 ? ['flood'] : ['churn'];
  }
}

async function applyCalls(tools, now, calls) {
  const { cache } = tools;
  tools.now = now;
  tools.floods ??= 0;
  for (const [member, ...args] of calls) {
    if (member === 'getOrLoad') {
      await cache.getOrLoad(args[0], () => args[1], args[2]);
    } else if (member === 'flood') {
      // New keys, which evict.
      for (let n = 0; n < 300; n++) cache.set(`flood:${tools.floods++}`, Buffer.alloc(1000));
    } else if (member === 'churn') {
      // Few keys whose size keeps changing. They leave holes, so the entries that stay are moved together.
      for (let n = 0; n < 500; n++) cache.set(`churn:${n % 7}`, Buffer.alloc(500 + n));
    } else {
      await cache[member](...args);
    }
  }
}

describe.each(bySet(['tinylfu'], POLICIES))('under %s', (policy) => {
  test('kept values follow a model while another process makes every kind of change', async () => {
    const model = new Model(seeded(SEED));
    const shared = named({ hardMaxCacheSize: 1, shards: 2, policy, cleanWindow: 0 });
    const cache = shared.open({ clock: () => model.now });
    const writer = await startProcess();
    await writer.run((tools, directory) => {
      tools.now = 1000;
      tools.cache = tools.BigCache.open('test', { directory, clock: () => tools.now });
    }, shared.directory);
    const view = cache.withCodec({ encode: String, decode: (bytes) => [String(bytes)] }, { keepDecoded: 1 });
    const last = new Map();
    let [reused, evicted] = [0, 0];
    for (let round = 0; round < 600; round++) {
      await writer.run(applyCalls, model.now, [model.step()]);
      model.now += model.random(3);
      const kept = view.getMany(KEYS);
      for (const [index, key] of KEYS.entries()) {
        const where = `${key} in round ${round}`;
        assert.equal(kept[index]?.[0], cache.peek(key)?.toString(), where);
        if (kept[index] === undefined && model.get(key) !== undefined) evicted++;
        if (kept[index] === undefined) model.forget(key);
        assert.equal(kept[index]?.[0], model.get(key)?.text, where);
        if (kept[index] !== undefined && kept[index] === last.get(key)) reused++;
        last.set(key, kept[index]);
      }
    }
    expect(reused).toBeGreaterThan(2000);
    // So no miss is the view's invention.
    expect(evicted).toBeLessThanOrEqual(cache.stats().keysEvicted);
  });
});

test('a write shows with no turn of the event loop, also when its writer is killed', async () => {
  const shared = named({ hardMaxCacheSize: 1, shards: 2 });
  const cache = shared.open();
  const view = cache.withCodec(jsonCodec, { keepDecoded: 1 });
  const plain = cache.withCodec(jsonCodec);
  const keys = KEYS.slice(0, 4);
  const roundDone = () => Number(cache.getString('done') ?? 0);
  for (let life = 0; life < bySet(2, 5); life++) {
    const writer = await shared.join();
    const first = roundDone();
    writer.start(
      ({ cache }, keys, first) => {
        for (let round = first + 1; ; round++) {
          for (const key of keys) cache.set(key, JSON.stringify({ round, padding: ' '.repeat(round % 3 ? 0 : 200) }));
          cache.set('done', String(round));
        }
      },
      keys,
      first,
    );
    await until(() => roundDone() > first);
    for (let seen = 0, before = 0; seen < 20; ) {
      const done = roundDone();
      for (const key of keys) assert.ok(view.get(key).round >= done, `${key} is older than round ${done}`);
      if (done > before) [seen, before] = [seen + 1, done];
    }
    const killed = writer.kill();
    for (let n = 0; n < 1000; n++) view.getMany(keys);
    await killed;
    expect(view.getMany(keys)).toEqual(plain.getMany(keys));
  }
});

test.each([
  ['larger', { hardMaxCacheSize: 64, policy: 'tinylfu' }],
  ['too small for its entries', { hardMaxCacheSize: 1 }],
])('kept values stay right while another process makes the cache %s', async (_, changes) => {
  const shared = named({ hardMaxCacheSize: 8 });
  const cache = shared.open();
  const view = cache.withCodec(jsonCodec, { keepDecoded: 16 });
  const keys = range(3000).map((n) => `key:${n}`);
  const written = new Map();
  const write = (key, round) => {
    view.set(key, { round, padding: ' '.repeat(1000) });
    written.set(key, round);
  };
  for (const key of keys) write(key, 0);
  for (let n = 0; n < 5; n++) view.getMany(keys);
  const untouched = view.get(keys[1]);

  let isDone = false;
  const other = await shared.join();
  const change = other.run(({ cache }, changes) => cache.reconfigure(changes), changes).finally(() => (isDone = true));
  for (let round = 1; !isDone; round++) {
    for (let n = 0; n < keys.length; n += 30) write(keys[n], round);
    for (const key of keys) {
      // An entry that has been evicted stays so, so a miss before the read must be a miss in it.
      const wasThere = cache.has(key);
      const value = view.get(key);
      if (value !== undefined) assert.deepEqual([wasThere, value.round], [true, written.get(key)]);
    }
    await setImmediate();
  }
  await change;

  const rounds = view.getMany(keys).map((value) => value?.round);
  expect(rounds).toEqual(keys.map((key) => (cache.has(key) ? written.get(key) : undefined)));
  expect(rounds.includes(undefined)).toBe(changes.hardMaxCacheSize === 1);
  if (cache.has(keys[1])) expect(view.get(keys[1])).toBe(untouched);
});
