import { BigCache, RemoveReason } from 'bigcache';
import { describe, expect, test, vi } from 'vitest';
import { open, openObserved, POLICIES, range } from '../support/caches.js';
import { inProcess } from '../support/process.js';

const DAY = 86_400_000;
const YEAR = 365 * DAY;
const eventually = (check) => vi.waitFor(check, { timeout: 30_000, interval: 2 });

const READS = {
  get: (cache) => cache.get('key') !== undefined,
  getString: (cache) => cache.getString('key') !== undefined,
  getInto: (cache) => cache.getInto('key', Buffer.alloc(8)) !== -1,
  getWithInfo: (cache) => !cache.getWithInfo('key').expired,
  has: (cache) => cache.has('key'),
  ttl: (cache) => cache.ttl('key') !== undefined,
  keys: (cache) => [...cache.keys()].length === 1,
  entries: (cache) => [...cache.entries()].length === 1,
  setIfAbsent: (cache) => !cache.setIfAbsent('key', 'other'),
  compareAndSet: (cache) => cache.compareAndSet('key', 'value', 'other'),
  expire: (cache) => cache.expire('key', 5),
  delete: (cache) => cache.delete('key'),
};

describe.each(POLICIES)('under %s', (policy) => {
  test.each(Object.entries(READS))('%s finds an entry of lifetime 100 at 99 and not at 100', (_, finds) => {
    const foundAt = (age, statsEnabled) => {
      const { cache, time } = openObserved({ policy, statsEnabled, lifeWindow: 100 });
      cache.set('key', 'value');
      // The first read after growth takes the lock, as all do with statsEnabled. Other reads take another path.
      cache.has('key');
      time.now += age;
      return finds(cache);
    };
    for (const statsEnabled of [false, true]) {
      expect([foundAt(99, statsEnabled), foundAt(100, statsEnabled)]).toEqual([true, false]);
    }
  });

  test('writes reclaim expired entries without a sweep, and without growing', () => {
    const { cache, time, removals } = openObserved({ policy, lifeWindow: 100, shards: 1, maxEntriesInWindow: 1 });
    const write = (first, count) => {
      for (let id = first; id < first + count; id++, time.now++) cache.set(`key${id}`, Buffer.alloc(100));
      return cache.capacity();
    };
    const early = write(0, 10_000);
    expect(write(10_000, 40_000)).toBe(early);
    expect(new Set(removals.map(([, , reason]) => reason))).toEqual(new Set([RemoveReason.Expired]));
  });

  test('the sweep finds a short-lived entry behind long-lived ones', async () => {
    const { cache, time, removals } = openObserved({ policy, cleanWindow: 1, shards: 1 });
    for (const id of range(5000)) cache.set(`long${id}`, 'value', { ttl: id % 2 ? YEAR : 0 });
    cache.set('short', 'first', { ttl: 10 });
    cache.set('shortened', 'second');
    cache.expire('shortened', 20);
    cache.set('rewritten', 'value');
    cache.set('rewritten', 'third', { ttl: 30 });
    for (const left of [5002, 5001, 5000]) {
      time.now += 10;
      await eventually(() => expect(cache.len()).toBe(left));
    }
    expect(removals.filter(([, , reason]) => reason === RemoveReason.Expired).map(([, text]) => text)).toEqual([
      'first',
      'second',
      'third',
    ]);
    expect(cache.stats().keysExpired).toBe(3);
  });

  test('the sweep finds an entry that was overwritten in place with a shorter lifetime', async () => {
    const { cache, time } = openObserved({ policy, cleanWindow: 1, shards: 1 });
    cache.set('key', 'first', { ttl: YEAR });
    cache.set('key', 'later', { ttl: 10 });
    time.now += 10;
    await eventually(() => expect(cache.stats().keysExpired).toBe(1));
  });
});

describe('a lifetime', () => {
  test.each([
    ['3 years', 1.8e12, 0, 3 * YEAR + 1],
    ['a process 60 days old', 1.8e12, 60 * DAY, 100],
    ['a clock that reads 0', 0, 0, 100],
    ['a clock below its first reading', 1.8e12, -YEAR, 100],
    ['2^31 ms', 0, 0, 2 ** 31],
    ['2^32 ms', 5, 2 ** 32, 2 ** 32],
    ['1 ms', 1.8e12, 0, 1],
  ])('is right to the millisecond with %s', (_, start, age, ttl) => {
    let now = start;
    const cache = open({ clock: () => now, cleanWindow: 0 });
    now += age;
    cache.set('key', 'value', { ttl });
    expect(cache.getWithInfo('key')).toEqual({ value: Buffer.from('value'), expired: false, expiresAt: now + ttl });
    now += ttl - 1;
    expect(cache.ttl('key')).toBe(1);
    now += 1;
    expect(cache.has('key')).toBe(false);
  });

  test.each([0, Infinity])('of %d never ends', (never) => {
    const { cache, time } = openObserved({ lifeWindow: 10 });
    cache.set('set', 'value', { ttl: never });
    cache.set('expire', 'value');
    expect(cache.expire('expire', never)).toBe(true);
    time.now += 100 * YEAR;
    expect([cache.ttl('set'), cache.ttl('expire')]).toEqual([Infinity, Infinity]);
    const other = openObserved({ lifeWindow: never }).cache;
    other.set('key', 'value');
    expect(other.ttl('key')).toBe(Infinity);
  });

  test.each([0.5, Number.MAX_SAFE_INTEGER, Number.MAX_VALUE])('of %d does not end at once', (ttl) => {
    const { cache } = openObserved();
    cache.set('key', 'value', { ttl });
    expect(cache.ttl('key')).toBeGreaterThan(0);
  });

  test('starts again at each set and expire, and not at a read', () => {
    const { cache, time } = openObserved({ lifeWindow: 100 });
    cache.set('key', 'value', { ttl: 500 });
    time.now += 50;
    cache.get('key');
    expect(cache.ttl('key')).toBe(450);
    cache.set('key', 'other');
    expect(cache.ttl('key')).toBe(100);
    cache.expire('key', 7);
    expect([cache.ttl('key'), cache.getString('key')]).toEqual([7, 'other']);
  });
});

describe('an expired, unswept entry', () => {
  test('counts in len, and getWithInfo shows it', () => {
    const { cache, time } = openObserved();
    cache.set('key', 'value', { ttl: 10 });
    time.now += 25;
    expect([cache.get('key'), cache.len()]).toEqual([undefined, 1]);
    expect(cache.getWithInfo('key')).toEqual({ value: Buffer.from('value'), expired: true, expiresAt: time.now - 15 });
  });

  test.each(['value', 'a longer value'])('is reported as Expired when %j overwrites it', (value) => {
    const { cache, time, removals } = openObserved();
    cache.set('key', 'value', { ttl: 10 });
    time.now += 10;
    cache.set('key', value);
    expect(removals).toEqual([['key', 'value', RemoveReason.Expired]]);
  });

  test('stays expired, once seen so, when the clock goes back', () => {
    const { cache, time } = openObserved();
    cache.set('key', 'value', { ttl: 10 });
    time.now += 20 * YEAR;
    expect(cache.has('key')).toBe(false);
    time.now -= 20 * YEAR;
    expect([cache.get('key'), [...cache], cache.expire('key', 10)]).toEqual([undefined, [], false]);
  });
});

describe('the sweep', () => {
  test('spares an entry written after it read the clock', async () => {
    let now = 1000;
    let afterReading;
    const cache = open({
      cleanWindow: 1,
      shards: 1,
      clock() {
        const [reading, act] = [now, afterReading];
        afterReading = undefined;
        act?.();
        return reading;
      },
    });
    const other = BigCache.attach(cache.handle, { clock: () => now });
    cache.set('old', 'value', { ttl: 10 });
    cache.set('key', 'stale', { ttl: 10 });
    now += 10;
    afterReading = () => {
      now += 5;
      other.set('key', 'fresh', { ttl: 10 });
    };
    await eventually(() => expect(cache.len()).toBe(1));
    expect(cache.getString('key')).toBe('fresh');
    other.close();
  });

  test('spares an entry in its last millisecond', async () => {
    const { cache, time } = openObserved({ cleanWindow: 1, shards: 1 });
    cache.set('due', 'value', { ttl: 10 });
    cache.set('key', 'value', { ttl: 11 });
    time.now += 10;
    await eventually(() => expect(cache.len()).toBeLessThan(2));
    expect(cache.has('key')).toBe(true);
  });

  test('follows a clock that jumps 20 years ahead and back', async () => {
    const { cache, time } = openObserved({ cleanWindow: 1, lifeWindow: 100 });
    for (const id of range(1000)) cache.set(`key${id}`, 'value');
    time.now += 20 * YEAR;
    await eventually(() => expect(cache.len()).toBe(0));
    time.now -= 20 * YEAR;
    expect([...cache]).toEqual([]);
    cache.set('key', 'value');
    expect(cache.ttl('key')).toBe(100);
    time.now += 100;
    await eventually(() => expect(cache.len()).toBe(0));
  });

  test('lets the event loop turn while it removes many entries', async () => {
    let now = 0;
    const cache = open({ cleanWindow: 1, lifeWindow: 100, shards: 1, clock: () => now });
    for (let id = 0; id < 400_000; id++) cache.set(`key${id}`, '');
    now = 100;
    const lengths = new Set();
    while (!lengths.add(cache.len()).has(0)) await new Promise(setImmediate);
    expect(lengths.size).toBeGreaterThan(3);
  });

  test.each([0, 2 ** 31, Infinity])('does not run soon with a cleanWindow of %d', async (cleanWindow) => {
    const [idle, swept] = [openObserved({ cleanWindow }), openObserved({ cleanWindow: 5 })];
    for (const { cache, time } of [idle, swept]) {
      cache.set('key', 'value', { ttl: 1 });
      time.now += 1;
    }
    await eventually(() => expect(swept.cache.len()).toBe(0));
    expect(idle.cache.len()).toBe(1);
  });

  test('keeps no process alive', () => {
    const result = inProcess(({ BigCache }) => {
      globalThis.cache = BigCache.create({ lifeWindow: 3_600_000, cleanWindow: 1, onRemove() {} });
      globalThis.cache.set('key', 'value');
    });
    expect(result).toMatchObject({ status: 0 });
  });
});
