import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, test } from 'vitest';
import { importBuild } from '../../build/bench/harness/baseline.js';
import { idOf, keyOf, uniformIds, zipfIds } from '../../build/bench/harness/keys.js';
import { interleave, median, percentile } from '../../build/bench/harness/measure.js';
import { ratioOf } from '../../build/bench/harness/row.js';
import { timeBatches } from '../../build/bench/harness/sample.js';
import { Subject } from '../../build/bench/harness/subject.js';
import { heavyTest } from '../support/sets.js';
import { runNode } from './run.js';

const folder = mkdtempSync(join(tmpdir(), 'bigcache-harness-'));
afterAll(() => rmSync(folder, { recursive: true }));

describe('a row', () => {
  const peer = { name: 'peer', value: 100 };

  test('has a ratio above 1 when it is the better one, whichever way its unit runs', () => {
    expect(ratioOf({ value: 50, peer })).toBe(2);
    expect(ratioOf({ value: 50, peer, better: 'higher' })).toBe(0.5);
  });
});

test('medians and percentiles order numbers by value', () => {
  expect([median([10, 9, 100]), median([1, 2, 30, 4])]).toEqual([10, 3]);
  const hundred = Array.from({ length: 100 }, (_, n) => 100 - n);
  expect([0.5, 0.99, 1].map((q) => percentile(hundred, q))).toEqual([50, 99, 100]);
});

test('trials take turns, and each round starts with another', async () => {
  const order = [];
  await interleave(3, { a: () => order.push('a'), b: () => order.push('b') });
  expect(order.join('')).toBe('abbaab');
});

test('figures keep the ratio within a round, whatever the pace of the machine', async () => {
  // The machine slows down tenfold between the two turns of the second round.
  const [a, b] = [
    [1, 10, 10],
    [2, 2, 20],
  ];
  expect(await interleave(3, { a: () => a.shift(), b: () => b.shift() })).toEqual({ a: 10, b: 20 });
  expect(await interleave(3, { a: () => 0, b: () => 5 })).toEqual({ a: 0, b: 5 });
});

test('a sample waits for each batch, divides by its calls, and passes on what it throws', async () => {
  const MILLISECOND = 1e6;
  const batch = async () => {
    await new Promise(setImmediate);
    for (const end = performance.now() + 1; performance.now() < end; );
  };
  const start = performance.now();
  const nanoseconds = await timeBatches(10, 1000, batch);
  expect(nanoseconds).toBeGreaterThanOrEqual(MILLISECOND / 1000);
  expect(nanoseconds).toBeLessThan(((performance.now() - start) * MILLISECOND) / 1000);
  await expect(timeBatches(10, 1, () => JSON.parse('{'))).rejects.toThrow(SyntaxError);
});

test("a baseline's entry points come from its own checkout", async () => {
  writeFileSync(
    join(folder, 'package.json'),
    JSON.stringify({ name: 'bigcache', exports: { './snapshot': './s.cjs' } }),
  );
  writeFileSync(join(folder, 's.cjs'), "module.exports = { loadSnapshot: 'theirs' };");
  expect((await importBuild(folder, 'bigcache/snapshot')).loadSnapshot).toBe('theirs');
  expect(runNode('build/bench/main.js', '--baseline', folder)).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('--baseline takes a checkout'),
  });
});

heavyTest(
  'a part that fails does not lose the results of the next',
  () => {
    const [traces, out] = [join(folder, 'never-repeats.txt'), join(folder, 'out.json')];
    writeFileSync(traces, 'a\nb\nc\n');
    const args = ['--only', 'policy,tags', '--case', 'invalidate', '--repeats', '1', '--traces', traces, '--out', out];
    expect(runNode('build/bench/main.js', ...args).status).toBe(1);
    const [policy, tags] = JSON.parse(readFileSync(out, 'utf8')).parts;
    expect(policy.error).toContain('no cache can have a hit');
    expect(tags.rows).toMatchObject([{ measure: 'invalidating a tag on 100,000 entries' }]);
  },
  60_000,
);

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
