import './real-time.js';
import { AsyncLocalStorage } from 'node:async_hooks';
import { BigCache } from 'bigcache';
import { describe, expect, test, vi } from 'vitest';
import { failure, range } from '../support/caches.js';
import { realTime } from './real-time.js';
import { askAndLeave, DOWN, failing, never, setUp, text, turn } from './support.js';

describe('a load that a caller has given up on', () => {
  /** The starter has left, and a patient caller keeps the load going. */
  function overdueLoad() {
    const tools = setUp();
    const { cache, loader } = tools;
    const starter = new AbortController();
    cache.getOrLoad('key', loader, { signal: starter.signal }).catch(() => {});
    const patient = text(cache.getOrLoad('key', loader));
    starter.abort();
    return { ...tools, patient };
  }

  test.each([0, 1])('gets a second attempt after a second, and the first result (%i) answers all', async (winner) => {
    const { cache, time, loader, calls, patient } = overdueLoad();
    time.now += 999;
    const early = text(cache.getOrLoad('key', loader));
    expect(calls).toHaveLength(1);
    time.now += 1;
    const late = text(cache.getOrLoad('key', loader));
    expect(calls.map(({ signal }) => signal.aborted)).toEqual([false, false]);

    calls[winner].resolve('first');
    expect(await Promise.all([patient, early, late])).toEqual(['first', 'first', 'first']);
    expect([calls[winner].signal.aborted, calls[1 - winner].signal.aborted]).toEqual([false, true]);
    calls[1 - winner].resolve('second');
    await turn();
    expect(cache.getString('key')).toBe('first');
  });

  test('waits twice as long before each further attempt', () => {
    const { cache, time, loader, calls, patient } = overdueLoad();
    patient.catch(() => {});
    const starts = [];
    for (let elapsed = 100; elapsed <= 16_000; elapsed += 100) {
      time.now += 100;
      const before = calls.length;
      askAndLeave(cache, 'key', loader);
      if (calls.length > before) starts.push(elapsed);
    }
    expect(starts).toEqual([1000, 3000, 7000, 15_000]);
  });

  test('is tried again by a caller who waits, if no new one comes, though the clock stands still', async () => {
    const { call, patient } = overdueLoad();
    realTime.milliseconds += 1000;
    (await call(1)).resolve('value');
    expect(await patient).toBe('value');
  });

  test('frees two keys whose loaders wait for each other', async () => {
    const { cache, time } = setUp();
    const [loadA, loadB] = [() => cache.getOrLoad('b', loadB), () => cache.getOrLoad('a', loadA)];
    askAndLeave(cache, 'a', loadA);
    time.now += 1000;
    const values = await Promise.all(['a', 'b'].map((key) => text(cache.getOrLoad(key, () => 'value'))));
    expect(values).toEqual(['value', 'value']);
  });
});

test('a load whose callers set no limit runs once, however long it takes', async () => {
  const { cache, time, loader, calls } = setUp();
  const waiting = range(5).map(() => {
    time.now += 3_600_000;
    return text(cache.getOrLoad('key', loader));
  });
  calls[0].resolve('value');
  expect([new Set(await Promise.all(waiting)), calls.length]).toEqual([new Set(['value']), 1]);
  expect(cache.getString('key')).toBe('value');
});

test("the loader's signal has the last caller's reason, and fires in the loader's async context", () => {
  const { cache, loader, calls } = setUp();
  const tenant = new AsyncLocalStorage();
  const callers = [new AbortController(), new AbortController()];
  for (const { signal } of callers)
    tenant.run('starter', () => cache.getOrLoad('key', loader, { signal }).catch(() => {}));
  let seen;
  calls[0].signal.addEventListener('abort', () => (seen = tenant.getStore()));
  tenant.run('other', () => callers.map((caller, index) => caller.abort(`reason ${index}`)));
  expect([calls[0].signal.reason, seen]).toEqual(['reason 1', 'starter']);
});

describe('a refresh', () => {
  function stale(staleWhileRevalidate, config) {
    const tools = setUp(config);
    tools.cache.set('key', 'old', { ttl: 100, staleWhileRevalidate });
    tools.time.now += 100;
    return tools;
  }

  test('that hangs is left alone during its stale period, and is joined by a second load after it', async () => {
    const { cache, time, loader, calls } = stale(5000);
    await cache.getOrLoad('key', loader);
    time.now += 4999;
    expect([await text(cache.getOrLoad('key', loader)), calls.length]).toEqual(['old', 1]);
    time.now += 1;
    expect(await text(cache.getOrLoad('key', () => 'new'))).toBe('new');
    expect(calls[0].signal.aborted).toBe(true);
  });

  test('that hangs holds a caller who comes just after a short stale period only for a second', async () => {
    const { cache, time } = stale(50);
    await cache.getOrLoad('key', never);
    time.now += 50;
    const waiting = text(cache.getOrLoad('key', () => 'new'));
    time.now += 950;
    expect(await waiting).toBe('new');
  });

  test('that hangs is tried again although the stale period has no end', async () => {
    const { cache, time } = stale(Infinity);
    await cache.getOrLoad('key', never);
    time.now += 60_000;
    expect(await text(cache.getOrLoad('key', () => 'new'))).toBe('old');
    await turn();
    expect(cache.getString('key')).toBe('new');
  });

  test('goes on when a caller who waited for it leaves', async () => {
    const { cache, time, loader, calls } = stale(50);
    await cache.getOrLoad('key', loader);
    time.now += 50;
    askAndLeave(cache, 'key', loader);
    calls[0].resolve('new');
    await turn();
    expect([cache.getString('key'), calls.length]).toEqual(['new', 1]);
  });

  test('that fails pauses ever longer, is logged once each time, and starts afresh after a success', async () => {
    const { cache, time, lines } = stale(600_000);
    const startsWithin = async (duration) => {
      const starts = [];
      for (let elapsed = 0; elapsed < duration; elapsed += 50, time.now += 50) {
        const loader = () => starts.push(elapsed) && failing();
        expect(await text(cache.getOrLoad('key', loader))).toBe('old');
        await turn();
      }
      return starts;
    };
    expect(await startsWithin(35_000)).toEqual([0, 100, 300, 700, 1500, 3100, 6300, 12_700, 22_700, 32_700]);
    expect(lines).toEqual(range(10).map(() => expect.stringMatching(/refresh of "key" failed.*source is down/)));

    await cache.getOrLoad('key', () => 'old', { forceRefresh: true, ttl: 1, staleWhileRevalidate: 1000 });
    time.now += 1;
    cache.getOrLoad('key', failing, { staleWhileRevalidate: 1000 });
    await turn();
    time.now += 100;
    const loader = vi.fn(failing);
    await cache.getOrLoad('key', loader, { staleWhileRevalidate: 1000 });
    expect(loader).toHaveBeenCalledTimes(1);
  });

  test('that has failed does not hold up a caller who takes no stale value', async () => {
    const { cache } = stale(600_000);
    await cache.getOrLoad('key', failing);
    await turn();
    expect(await text(cache.getOrLoad('key', () => 'new', { staleWhileRevalidate: 0 }))).toBe('new');
  });

  test.each([
    ['another attachment', (cache, options) => BigCache.attach(cache.handle, options)],
    ["the thread's last attachment", (cache) => cache],
  ])('outlives the close of %s, with its clock', async (_, pick) => {
    const { cache, time, loader, calls } = stale(5000);
    const [{ handle }, options] = [cache, { clock: () => time.now }];
    const starter = pick(cache, options);
    await starter.getOrLoad('key', loader, { ttl: 70 });
    calls[0].context.options.unknown = true;
    starter.close();
    await expect(starter.getOrLoad('key', loader)).rejects.toThrow(failure('ERR_CLOSED'));
    calls[0].resolve('new');
    await turn();
    const reader = BigCache.attach(handle, options);
    expect([calls[0].signal.aborted, reader.getString('key'), reader.ttl('key')]).toEqual([false, 'new', 70]);
    reader.close();
  });

  test('that hangs after a close is given up once it is overdue', async () => {
    const { cache, time, loader, calls } = stale(5000);
    await cache.getOrLoad('key', loader);
    cache.close();
    time.now += 5000;
    await vi.waitUntil(() => calls[0].signal.aborted, 30_000);
  });

  test.each([
    ['compareAndSet', (cache) => cache.compareAndSet('key', 'old', 'swapped')],
    ['expire', (cache) => cache.expire('key', 1000)],
  ])('and its stale value are untouched by a %s that returns false', async (_, write) => {
    const { cache, loader, calls } = stale(5000);
    await cache.getOrLoad('key', loader);
    expect([write(cache), await text(cache.getOrLoad('key', loader))]).toEqual([false, 'old']);
    calls[0].resolve('new');
    await turn();
    expect([cache.getString('key'), calls.length]).toEqual(['new', 1]);
  });
});

describe('where leases do not fit', () => {
  const KEYS = range(1500).map((id) => `${id}`.padEnd(200, 'x'));

  test('a thread still runs one load for each key', async () => {
    const { cache, loader, calls } = setUp({ hardMaxCacheSize: 0.125 });
    const asked = [...KEYS, ...KEYS, ...KEYS];
    const values = Promise.all(asked.map((key) => text(cache.getOrLoad(key, loader))));
    for (const { resolve, asked } of calls) resolve(asked);
    expect([await values, calls.length]).toEqual([asked, KEYS.length]);
  });

  test.each([
    ['delete', (cache) => KEYS.map((key) => cache.delete(key))],
    ['reset', (cache) => cache.reset()],
    ['tag invalidation', (cache) => cache.invalidateTags(['tag'])],
  ])('a %s still keeps later callers out', async (_, overtake) => {
    const { cache, loader, calls } = setUp({ hardMaxCacheSize: 0.125 });
    const early = KEYS.map((key) => text(cache.getOrLoad(key, loader, { tags: ['tag'] })));
    overtake(cache);
    const late = KEYS.map((key) => text(cache.getOrLoad(key, () => 'new')));
    for (const { resolve } of calls) resolve('old');
    expect([new Set(await Promise.all(early)), new Set(await Promise.all(late))]).toEqual([
      new Set(['old']),
      new Set(['new']),
    ]);
    expect(KEYS.filter((key) => cache.getString(key) === 'old')).toEqual([]);
  });

  test('a hung load still gets a second attempt', async () => {
    const { cache, time } = setUp({ hardMaxCacheSize: 0.03 });
    const key = 'k'.repeat(60_000);
    const patient = text(cache.getOrLoad(key, never));
    askAndLeave(cache, key, failing);
    time.now += 1000;
    expect([await text(cache.getOrLoad(key, () => 'value')), await patient]).toEqual(['value', 'value']);
  });
});

test('a turn of the event loop looks at few of the loads that are in flight', async () => {
  let hashed = 0;
  const { cache } = setUp({ hasher: (key) => (hashed++ & 0) + (Number(key) || 0) });
  for (const id of range(5000)) cache.getOrLoad(`${id}`, never).catch(() => {});
  for (hashed = 0; hashed === 0; ) await turn();
  expect(hashed).toBeLessThan(200);
});

test('the last of many loads in flight is looked at, however many others come and go', async () => {
  const { cache, time } = setUp();
  for (const id of range(200)) cache.getOrLoad(`${id}`, never).catch(() => {});
  cache.getOrLoad('key', never).catch(() => {});
  let answer;
  const waiting = text(cache.getOrLoad('key', () => 'second load')).then((value) => (answer = value));
  const starter = new AbortController();
  cache.getOrLoad('key', () => 'left', { signal: starter.signal }).catch(() => {});
  starter.abort();
  time.now += 1000;
  while (answer === undefined) {
    await Promise.all(range(300).map((id) => cache.getOrLoad(`passing ${id}`, () => undefined)));
    await turn();
  }
  expect(await waiting).toBe('second load');
});

test('an error of one attempt answers the callers of all', async () => {
  const { cache, time } = setUp();
  const patient = cache.getOrLoad('key', never);
  askAndLeave(cache, 'key', never);
  time.now += 1000;
  const results = await Promise.allSettled([patient, cache.getOrLoad('key', failing)]);
  expect(results.map(({ reason }) => reason)).toEqual([DOWN, DOWN]);
});
