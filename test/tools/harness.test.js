import { describe, expect, test } from 'vitest';
import { idOf, keyOf, uniformIds, zipfIds } from '../../build/bench/harness/keys.js';
import { interleave, median, percentile } from '../../build/bench/harness/measure.js';
import { ratioOf, verdictOf } from '../../build/bench/harness/row.js';
import { Subject } from '../../build/bench/harness/subject.js';

describe('a row', () => {
  const peer = { name: 'peer', value: 100 };

  test('has a ratio above 1 when it is the better one, whichever way its unit runs', () => {
    expect(ratioOf({ value: 50, peer })).toBe(2);
    expect(ratioOf({ value: 50, peer, better: 'higher' })).toBe(0.5);
  });

  test.each([
    [{ times: 2 }, 50, 51],
    [{ within: 2 }, 200, 201],
    [{ atMost: 48 }, 48, 49],
    [{ under: 20 }, 19, 20],
    [{ atLeast: 5 }, 5, 4],
    [{ exactly: 1 }, 1, 0],
  ])('meets %o at %d and misses it at %d', (target, good, bad) => {
    const met = (value) => verdictOf({ value, unit: '', peer, target }).met;
    expect([met(good), met(bad), met(Number.NaN)]).toEqual([true, false, false]);
  });
});

test('medians and percentiles order numbers by value', () => {
  expect([median([10, 9, 100]), median([1, 2, 30, 4])]).toEqual([10, 3]);
  const hundred = Array.from({ length: 100 }, (_, n) => 100 - n);
  expect([0.5, 0.99, 1].map((q) => percentile(hundred, q))).toEqual([50, 99, 100]);
});

test('trials take turns, and each round starts with another', async () => {
  const order = [];
  const medians = await interleave(3, { a: () => order.push('a'), b: () => order.push('b') });
  expect(order.join('')).toBe('abbaab');
  expect(medians).toEqual({ a: 4, b: 3 });
});

test('each id has a 16-character key of its own', () => {
  for (const id of [0, 1, 0x12345678, 2 ** 32 - 1]) expect([keyOf(id).length, idOf(keyOf(id))]).toEqual([16, id]);
});

test('uniform ids cover their range evenly, and Zipf ids fall off with rank', () => {
  const countsOf = (ids) => {
    const counts = new Array(100).fill(0);
    for (const id of ids) counts[id]++;
    return counts.sort((a, b) => b - a);
  };
  const uniform = countsOf(uniformIds(200_000, 100));
  expect(uniform[0] / uniform[99]).toBeLessThan(1.2);
  const zipf = countsOf(zipfIds(200_000, 100, 1, 1));
  expect(zipf[0] / zipf[9]).toBeCloseTo(10, 0);
  expect(zipf[99]).toBeGreaterThan(0);
});

test('a subject runs in another process, and its errors and its death reach the caller', async () => {
  const source = `export const pid = () => process.pid, fail = () => { throw new Error('no'); }, die = () => process.exit(3);`;
  const subject = new Subject(new URL(`data:text/javascript,${source}`));
  expect(await subject.call('pid')).not.toBe(process.pid);
  await expect(subject.call('fail')).rejects.toThrow('no');
  await expect(subject.call('die')).rejects.toThrow('exit code 3');
  await expect(subject.call('pid')).rejects.toThrow();
});
