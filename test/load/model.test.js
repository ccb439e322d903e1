// Seeded orders of calls, aborts, failures, writes, invalidations and clock steps, against a record of what happened when.
import './real-time.js';
import { BigCache } from 'bigcache';
import fc from 'fast-check';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { engineOf } from '../../dist/lib/internal.js';
import { bySet } from '../support/sets.js';
import { turn } from './support.js';

const KEYS = ['a', 'b', 'c'];
const TTL = 100;
const PERIOD = 2000;

const key = fc.constantFrom(...KEYS);
const tag = fc.constantFrom('x', 'y');
const sometimes = (value) => fc.constantFrom(undefined, undefined, value);
const options = fc.record({
  tags: fc.uniqueArray(tag, { maxLength: 1 }),
  staleWhileRevalidate: sometimes(PERIOD),
  staleIfError: sometimes(PERIOD),
  negativeTtl: sometimes(TTL),
  forceRefresh: fc.constantFrom(false, false, false, true),
  timeout: sometimes(1500),
});
const action = (weight, name, ...parts) => ({ weight, arbitrary: fc.tuple(fc.constant(name), ...parts) });
const actions = fc.array(
  fc.oneof(
    action(8, 'call', key, options),
    action(2, 'call', fc.array(key, { minLength: 1, maxLength: 3 }), options),
    action(6, 'settle', fc.nat(), fc.constantFrom('value', 'value', 'none', 'error'), fc.option(tag)),
    action(3, 'abort', fc.nat()),
    action(4, 'step', fc.constantFrom(TTL, TTL, 1000, 2500)),
    action(1, 'set', key),
    action(1, 'delete', key),
    action(1, 'invalidate', tag),
    action(1, 'purge'),
    action(1, 'reset'),
    action(1, 'reattach'),
  ),
  { minLength: 20, maxLength: 70 },
);

class World {
  now = 1_000_000;
  /** Counts the events, to order them. */
  order = 0;
  /** By `key a`, `tag x` or `all`: the order of each write that overtakes loads. */
  writes = new Map();
  /** By the text of each value: its key, its tags, and when it was read from the source. */
  origins = new Map();
  loads = [];
  callers = [];
  faults = [];

  constructor() {
    this.functions = { clock: () => this.now, logger: { error() {} } };
    this.owner = BigCache.create({ shards: 1, cleanWindow: 0, ...this.functions });
    this.cache = BigCache.attach(this.owner.handle, this.functions);
  }

  check(holds, fault) {
    if (!holds) this.faults.push(fault);
  }

  wrote(name) {
    this.writes.set(name, [...(this.writes.get(name) ?? []), ++this.order]);
  }

  isOvertaken({ key, tags, began }, until = Infinity) {
    const names = ['all', `key ${key}`, ...tags.map((tag) => `tag ${tag}`)];
    return names.some((name) => this.writes.get(name)?.some((order) => order > began && order < until));
  }

  running(key) {
    return this.loads.filter((load) => !load.settled && !load.context.signal.aborted && load.keys.includes(key));
  }

  loader = (asked, context) =>
    new Promise((resolve, reject) => {
      const keys = [asked].flat();
      for (const key of keys) {
        for (const other of this.running(key)) {
          const mayRepeat = !other.isAlone || this.isOvertaken({ ...other, key }) || this.now - other.now >= 1000;
          this.check(mayRepeat, `a second load of ${key}`);
        }
      }
      const isAlone = asked === keys[0] && this.running(asked).length === 0;
      const { tags } = context.options;
      this.loads.push({ asked, keys, tags, context, resolve, reject, isAlone, began: ++this.order, now: this.now });
    });

  call(asked, options) {
    const caller = { controller: new AbortController(), began: ++this.order, now: this.now, settled: false };
    const keys = [asked].flat();
    const all = { ...options, ttl: TTL, signal: caller.controller.signal };
    const takesStale = options.staleWhileRevalidate || options.staleIfError;
    const checkValue = (value, index) => {
      if (value === undefined) return;
      const origin = this.origins.get(`${value}`);
      this.check(origin.key === keys[index], `${keys[index]} gave ${value}`);
      this.check(!this.isOvertaken(origin, caller.began), `${value} was overtaken before the call`);
      this.check(caller.now < origin.now + TTL + (takesStale ? PERIOD : 0), `${value} was too old`);
    };
    const checkError = (error) => {
      const isExpected = ['ERR_LOAD_TIMEOUT', 'ERR_CLOSED'].includes(error.code) || error === caller;
      this.check(isExpected || keys.some((key) => error.keys?.includes(key)), error);
    };
    const cache = this.callers.push(caller) % 2 === 0 ? this.owner : this.cache;
    cache[Array.isArray(asked) ? 'getOrLoadMany' : 'getOrLoad'](asked, this.loader, all)
      .then((values) => [values].flat().forEach(checkValue), checkError)
      .then(() => (caller.settled = true));
  }

  async settle(pick, how, addedTag) {
    const open = this.loads.filter(({ settled }) => !settled);
    const load = open[pick % open.length];
    if (load === undefined) return;
    const { asked, keys, context, began } = load;
    load.settled = true;
    if (how === 'error') return load.reject({ keys });
    const tags = addedTag ? [...load.tags, addedTag] : load.tags;
    context.options.tags = tags;
    const values = new Map(how === 'none' ? [] : keys.map((key) => [key, `${key} of load ${began}`]));
    for (const [key, value] of values) this.origins.set(value, { key, tags, began, now: this.now });
    const mustBeStored = load.isAlone && !context.signal.aborted && !this.isOvertaken({ key: asked, tags, began });
    load.resolve(Array.isArray(asked) ? values : values.get(asked));
    await turn();
    if (mustBeStored) this.check(this.owner.getString(asked) === values.get(asked), `load ${began} was not stored`);
  }

  abort(pick) {
    const waiting = this.callers.filter(({ settled }) => !settled);
    const caller = waiting[pick % waiting.length];
    caller?.controller.abort(caller);
  }

  step(milliseconds) {
    this.now += milliseconds;
    vi.advanceTimersByTime(milliseconds);
  }

  set(key) {
    this.wrote(`key ${key}`);
    this.origins.set(`set ${this.order}`, { key, tags: [], began: this.order, now: this.now });
    this.owner.set(key, `set ${this.order}`, { ttl: TTL });
  }

  delete(key) {
    this.wrote(`key ${key}`);
    this.owner.delete(key);
  }

  invalidate(tag) {
    this.wrote(`tag ${tag}`);
    this.owner.invalidateTags([tag]);
  }

  purge() {
    while (engineOf(this.owner).store.invalidations.purge(1000));
  }

  reset() {
    this.wrote('all');
    this.owner.reset();
  }

  reattach() {
    this.cache.close();
    this.cache = BigCache.attach(this.owner.handle, this.functions);
  }

  async run(name, ...parts) {
    await this[name](...parts);
    await turn();
    for (const key of KEYS) {
      const stored = this.owner.getWithInfo(key)?.value.toString();
      this.check(stored === undefined || !this.isOvertaken(this.origins.get(stored)), `${stored} is overtaken`);
    }
  }
}

beforeEach(() => vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] }));
afterEach(() => vi.useRealTimers());

test('every caller settles, loads are shared, and no overtaken result is stored or given to a later caller', async () => {
  const property = fc.asyncProperty(actions, async (list) => {
    const world = new World();
    try {
      for (const action of list) await world.run(...action);
      while (world.loads.some(({ settled }) => !settled)) await world.run('settle', 0, 'value', null);
      expect(world.faults).toEqual([]);
      expect(world.callers.filter(({ settled }) => !settled)).toEqual([]);
      expect(vi.getTimerCount()).toBe(0);
    } finally {
      world.cache.close();
      world.owner.close();
    }
  });
  await fc.assert(property, {
    seed: Number(process.env.MODEL_SEED ?? 13),
    numRuns: Number(process.env.MODEL_RUNS ?? bySet(100, 2000)),
  });
});
