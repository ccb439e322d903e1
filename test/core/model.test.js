import assert from 'node:assert/strict';
import { RemoveReason } from 'bigcache';
import fc from 'fast-check';
import { describe, test } from 'vitest';
import { keyOf, record } from '../../build/scripts/soak/values.js';
import { engineOf } from '../../dist/lib/internal.js';
import { ALL_REASONS, POLICIES, range } from '../support/caches.js';
import { checkInvariants } from '../support/invariants.js';
import { Model } from '../support/model.js';
import { bySet } from '../support/sets.js';

/** Each step calls the cache and checks the answer against the model. */
const STEPS = {
  set(model, { key, value, options }) {
    model.wrote(key, model.cache.set(key, value, options), value, options);
  },
  setSameSize(model, { key, value, options }) {
    const resized = Buffer.alloc(model.entries.get(key)?.value.length ?? 0, value);
    model.wrote(key, model.cache.set(key, resized.toString(), options), resized, options);
  },
  append(model, { key, value }) {
    const old = model.live(key);
    if (old?.value.length > 2000) return;
    const kept = { ...old, deadline: old?.ttl === undefined ? undefined : old.deadline };
    model.wrote(key, model.cache.append(key, value), old ? Buffer.concat([old.value, value]) : value, kept);
  },
  setIfAbsent(model, { key, value, options }) {
    const isStored = model.cache.setIfAbsent(key, value, options);
    if (model.live(key)) assert.equal(isStored, false);
    else model.wrote(key, isStored, value, options);
  },
  compareAndSet(model, { key, value, options, amount }) {
    const expected = amount % 4 === 0 ? 'no such value' : (model.entries.get(key)?.value ?? '');
    const isStored = model.cache.compareAndSet(key, expected, value, options);
    if (model.live(key)?.value === expected) model.wrote(key, isStored, value, options);
    else assert.equal(isStored, false);
  },
  delete(model, { key }) {
    assert.equal(model.cache.delete(key), model.live(key) !== undefined);
    model.settle([RemoveReason.Deleted], [key]);
    assert.equal(model.live(key), undefined);
  },
  getAndDelete(model, { key }) {
    const expected = model.live(key)?.value;
    assert.deepEqual(model.cache.getAndDelete(key), expected);
    model.settle([RemoveReason.Deleted], [key]);
    assert.equal(model.live(key), undefined);
  },
  increment(model, { id, amount, options }) {
    const key = keyOf(id % 4);
    const old = model.live(key);
    const increment = () => model.cache.increment(key, amount - 20, options);
    if (old && !/^(0|-?[1-9]\d{0,14})$/.test(old.value))
      return assert.throws(increment, { code: 'ERR_NOT_AN_INTEGER' });
    const sum = Number(old?.value.toString() ?? 0) + amount - 20;
    const refusals = model.cache.stats().setsRejected;
    try {
      assert.equal(increment(), sum);
    } catch (error) {
      if (error.code !== 'ERR_ENTRY_TOO_BIG') throw error;
      assert.equal(model.cache.stats().setsRejected, refusals + 1);
      assert.ok(!old && (options.cost > model.cache.maxCost() || model.config.policy === 'tinylfu'));
      model.settle();
      return assert.equal(model.cache.has(key), false);
    }
    model.wrote(key, true, Buffer.from(`${sum}`), old ?? options);
  },
  setMany(model, { batch, version, size, options }) {
    const pairs = batch.map((id, index) => [keyOf(id), record(id, version, size >> (index % 8))]);
    model.wroteMany(pairs, model.cache.setMany(pairs, options), options);
  },
  getMany(model, { batch }) {
    const keys = [...batch, ...batch].map(keyOf);
    assert.deepEqual(
      model.cache.getMany(keys),
      keys.map((key) => model.live(key)?.value),
    );
  },
  deleteMany(model, { batch }) {
    const keys = batch.slice(0, 3).map(keyOf);
    assert.equal(model.cache.deleteMany([...keys, ...keys]), keys.filter((key) => model.live(key)).length);
    model.settle([RemoveReason.Deleted], keys);
    assert.ok(!keys.some((key) => model.live(key)));
  },
  /** A load that never ends leaves a lease among the entries. */
  load(model, { key, options: { tags } }) {
    if (!model.live(key)) model.cache.getOrLoad(key, () => new Promise(() => {}), { tags }).catch(() => {});
  },
  purge(model, { amount }) {
    engineOf(model.cache).run((store) => store.invalidations.purge(1 + amount));
  },
  expire(model, { key, amount }) {
    const entry = model.live(key);
    assert.equal(model.cache.expire(key, amount), entry !== undefined);
    if (entry) Object.assign(entry, { ttl: amount, deadline: model.deadline(amount) });
  },
  read(model, { key }) {
    const entry = model.live(key);
    assert.deepEqual(model.cache.get(key), entry?.value);
    assert.deepEqual(model.cache.peek(key), entry?.value);
    assert.equal(model.cache.getString(key), entry?.value.toString());
    assert.equal(model.cache.ttl(key), entry && entry.deadline - model.now);
  },
  iterate(model) {
    const live = [...model.entries].filter(([key]) => model.live(key)).map(([key, { value }]) => [key, value]);
    const byKey = ([a], [b]) => (a < b ? -1 : 1);
    assert.deepEqual([...model.cache].sort(byKey), live.sort(byKey));
    assert.deepEqual(
      [...model.cache.values()].sort(Buffer.compare),
      live.map(([, value]) => value).sort(Buffer.compare),
    );
  },
  tick(model, { amount }) {
    model.now += amount % 10;
  },
  invalidateTags(model, { options: { tags = [] } }) {
    model.cache.invalidateTags(tags);
    for (const entry of model.entries.values()) entry.isInvalid ||= entry.tags.some((tag) => tags.includes(tag));
  },
  updateMaxCost(model, { amount }) {
    if (model.config.maxCost) model.cache.updateMaxCost(10 + 2 * amount);
  },
  reset(model, { amount }) {
    if (amount % 8 !== 0) return;
    model.cache.reset();
    model.settle([RemoveReason.Cleared]);
    assert.equal(model.entries.size, 0);
  },
};

const step = fc.record({
  name: fc.constantFrom(...Array(14).fill('set'), 'read', 'read', ...Object.keys(STEPS)),
  id: fc.nat(60),
  size: fc.oneof(fc.nat(100), fc.nat(1500)),
  amount: fc.nat(50),
  options: fc.record(
    {
      ttl: fc.constantFrom(0, 1, 5, 20, 100, Infinity),
      cost: fc.constantFrom(0, 1, 2, 3, 7, 30, 200),
      tags: fc.subarray(['a', 'b', 'é', '\ud800', 'a longer tag'], { maxLength: 2 }),
    },
    { requiredKeys: [] },
  ),
});

const variant = fc.record({
  lifeWindow: fc.constantFrom(0, 30),
  statsEnabled: fc.boolean(),
  hasher: fc.constantFrom(undefined, (key) => key.length),
});

const withLargeValues = (step) => (step.id % 3 === 0 ? { ...step, size: step.size * 6 } : step);

/** The short way of a write is only for a cache like this, for a small value with a ttl at most, and beside no lease. */
const UNWATCHED = {
  statsEnabled: false,
  hasher: undefined,
  onRemoveFilter: ALL_REASONS.filter((reason) => reason !== RemoveReason.Replaced),
};
const mostlyPlain = (step) =>
  step.amount % 8 === 1
    ? step
    : { ...step, name: step.name.replace('load', 'set'), size: step.size % 64, options: { ttl: step.options.ttl } };

describe.each(POLICIES)('under %s the cache agrees with a Map', (policy) => {
  test.each([
    ['without a budget', { shards: 2, maxEntriesInWindow: 1, maxEntrySize: 1 }],
    ['in one tiny shard', { shards: 1, hardMaxCacheSize: 0.04 }],
    ['under a cost budget', { shards: 4, maxCost: 60 }],
    ['under both budgets', { shards: 2, hardMaxCacheSize: 0.06, maxCost: 100 }],
    [
      'with values of many pages, in shards that share a small cap',
      { shards: 4, hardMaxCacheSize: 0.08 },
      withLargeValues,
    ],
    ['by the short ways', { shards: 2, hardMaxCacheSize: 0.04, ...UNWATCHED }, mostlyPlain],
  ])('%s', (_, config, adapt = (each) => each) => {
    // Without a limit, a failure is shrunk for minutes.
    const steps = fc.limitShrink(fc.array(step, { maxLength: 1000, size: 'max' }), 100);
    const property = fc.property(variant, steps, (fields, steps) => {
      const model = new Model({ policy, ...fields, ...config });
      try {
        steps.map(adapt).forEach(({ name, id, size, ...rest }, version) => {
          const value = record(id, version, size);
          const batch = range(rest.amount % 12).map((index) => (id + 7 * index) % 61);
          STEPS[name](model, { id, batch, key: keyOf(id), version, value, size: value.length, ...rest });
          model.settle();
          model.checkTotals();
          if (version % 16 === 0) checkInvariants(model.cache);
        });
        STEPS.iterate(model);
        checkInvariants(model.cache);
        assert.equal(model.cache.stats().recoveries, 0);
      } finally {
        model.cache.close();
      }
    });
    // MODEL_SEED and MODEL_RUNS take the search further.
    fc.assert(property, {
      seed: Number(process.env.MODEL_SEED ?? 1),
      numRuns: Number(process.env.MODEL_RUNS ?? bySet(5, 30)),
    });
  });
});
