import { RemoveReason } from 'bigcache';
import { expect, test } from 'vitest';
import { failure, open, openObserved, range } from '../support/caches.js';
import { startThreads } from '../support/threads.js';

test('increment counts from 0, in decimal text', () => {
  const cache = open();
  expect([undefined, 9, -10, -5, 0].map((by) => cache.increment('key', by))).toEqual([1, 10, 0, -5, -5]);
  expect([cache.getString('key'), cache.increment('zero', -0), cache.getString('zero')]).toEqual(['-5', 0, '0']);
});

test('its options, and lifeWindow, apply only when it makes the entry', () => {
  const { cache, time } = openObserved({ lifeWindow: 100, maxCost: 10 });
  cache.increment('own', 9999, { ttl: 50, cost: 3, tags: ['first'] });
  cache.increment('default');
  time.now += 20;
  for (const key of ['own', 'default']) cache.increment(key, 1, { ttl: 500, cost: 5, tags: ['second'] });
  cache.invalidateTags(['second']);
  expect([cache.ttl('own'), cache.ttl('default'), cache.remainingCost()]).toEqual([30, 80, 6]);
  cache.invalidateTags(['first']);
  time.now += 80;
  expect([cache.increment('own'), cache.increment('default'), cache.ttl('default')]).toEqual([1, 1, 100]);
});

test.each([
  '',
  ' 1',
  '1 ',
  '+1',
  '01',
  '-0',
  '1.0',
  '1e3',
  '0x1',
  '9007199254740991',
  '9007199254740993',
  'x'.repeat(99),
])('incrementing %j is an error that changes nothing', (text) => {
  const cache = open();
  cache.set('key', text);
  expect(() => cache.increment('key')).toThrow(failure('ERR_NOT_AN_INTEGER', 'key'));
  expect(cache.getString('key')).toBe(text);
});

test('the step must be a safe integer', () => {
  const cache = open();
  for (const by of [0.5, Number.NaN, 2 ** 53])
    expect(() => cache.increment('key', by)).toThrow(failure('ERR_NOT_AN_INTEGER'));
  expect(() => cache.increment('key', '1')).toThrow(TypeError);
  expect(cache.size).toBe(0);
});

test('getAndDelete gives a live value, and reports it as deleted', () => {
  const { cache, time, removals } = openObserved();
  cache.set('key', 'value');
  cache.set('old', 'gone', { ttl: 1 });
  time.now++;
  expect(['key', 'key', 'old'].map((key) => cache.getAndDelete(key)?.toString())).toEqual([
    'value',
    undefined,
    undefined,
  ]);
  expect(removals.map(([, , reason]) => reason)).toEqual([RemoveReason.Deleted, RemoveReason.Expired]);
});

test('racing threads lose no increment, and each value is taken once', async () => {
  const cache = open({ shards: 1 });
  cache.setMany(range(10_000).map((id) => [`${id}`, 'value']));
  const race = ({ cache, flags, raise, blockUntil }) => {
    raise(flags, 0);
    blockUntil(flags, 0, 3);
    for (let id = 0; id < 10_000; id++) {
      cache.increment('calls');
      if (cache.getAndDelete(`${id}`)) cache.increment('taken');
    }
  };
  await Promise.all((await startThreads(3, cache)).map((thread) => thread.run(race)));
  expect([cache.getString('calls'), cache.getString('taken')]).toEqual(['30000', '10000']);
});

test('an increment that the budget refuses throws, and lets a load of its key go on', async () => {
  const cache = open({ maxCost: 10 });
  const load = cache.getOrLoad('hits', () => new Promise((resolve) => setImmediate(resolve, '7')));
  expect(() => cache.increment('hits', 1, { cost: 11 })).toThrow(failure('ERR_ENTRY_TOO_BIG', 'nothing was counted'));
  await load;
  expect(cache.increment('hits', 1, { cost: 11 })).toBe(8);
});

test('an increment that the policy refuses throws', () => {
  const cache = open({ policy: 'tinylfu', maxCost: 100, shards: 1 });
  for (let round = 0; round < 5; round++) {
    for (let id = 0; id < 100; id++) cache.get(`${id}`) ?? cache.set(`${id}`, '');
  }
  expect(() => cache.increment('hits', 1, { cost: 60 })).toThrow(failure('ERR_ENTRY_TOO_BIG'));
  expect([cache.has('hits'), cache.len()]).toEqual([false, 100]);
});
