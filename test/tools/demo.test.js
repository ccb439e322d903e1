import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { BigCache, RemoveReason } from 'bigcache';
import { expect, onTestFinished, test } from 'vitest';
import { summarize } from '../../build/scripts/demo/summary.js';
import { isValueOf, makeValue } from '../../build/scripts/demo/values.js';
import { takeSteps } from '../../build/scripts/demo/work.js';
import { heavyTest } from '../support/sets.js';
import { ROOT, runNode } from './run.js';

const demo = (...args) => runNode('build/scripts/demo/main.js', ...args);

heavyTest.each(['fifo', 'tinylfu'])('the job fills and serves a small %s cache, and its books balance', (policy) => {
  const { status, stdout, stderr } = demo('--size', '16', '--requests', '100000', '--workers', '2', '--policy', policy);
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  expect(stdout).toMatch(/^Fill .* 100%$/m);
  expect(stdout).toMatch(/^Checked +\d\d,\d{3} values read, 0 wrong$/m);
  expect(stdout).toMatch(/NoSpace [1-9].*Deleted [1-9].*Replaced [1-9]/);
  expect(stdout).toMatch(/ 0 lost: balanced$/m);
  expect(stdout).toMatch(/^Killed .*\nSurvivors +2 processes: .* 0 wrong$/m);
  const [cold, warm] = ['Cold', 'Restart'].map((label) => Number(stdout.match(`${label} .* ([\\d.]+)% of`)[1]));
  expect(warm).toBeGreaterThan(2 * cold);
});

test('a child that has work without end follows a parent that is killed, and removes the cache', async () => {
  const name = `demo-${crypto.randomUUID()}`;
  BigCache.open(name, { hardMaxCacheSize: 4 }).close();
  onTestFinished(() => void BigCache.unlink(name));
  const source = `const child = require('node:child_process').fork('build/scripts/demo/child.js', ['${name}'], { execArgv: [] });
    child.send({ kind: 'serve', steps: 1e15, keys: 100 });
    child.send({ kind: 'fill', steps: 1 });
    child.on('message', () => process.kill(process.pid, 'SIGKILL'));`;
  const parent = spawn(process.execPath, ['--eval', source], { cwd: ROOT });
  // The child has the same pipe for its output, so that closes only when both have ended.
  await once(parent.stdout.resume(), 'close');
  expect(BigCache.unlink(name)).toBe(false);
});

test('the job replays a gzipped trace', () => {
  const folder = mkdtempSync(join(tmpdir(), 'bigcache-demo-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  // Short enough for one thread to take all of it, so that the hits are exact.
  writeFileSync(join(folder, 'trace.gz'), gzipSync('a\nb\nc\n'.repeat(4)));
  const { status, stdout } = demo('--trace', join(folder, 'trace.gz'), '--size', '16');
  expect(status).toBe(0);
  expect(stdout).toContain('75.0% of 12 reads');
  expect(stdout).toContain('3 stored = 0 removed + 3 held + 0 lost: balanced');
});

test.each([
  [['--trace', 'no-such-file'], /Cannot read the trace .*no-such-file/],
  [['--size', 'big'], /--size takes a whole number/],
  [['--sise', '16'], /Unknown option '--sise'/],
])('%j is refused with the reason', (args, reason) => {
  expect(demo(...args)).toEqual({ status: 2, stdout: '', stderr: expect.stringMatching(reason) });
});

test("a value fails its check if it is another key's, cut short, or wrong in any byte", () => {
  const value = Buffer.from(makeValue(7, 3));
  expect([isValueOf(7, value), isValueOf(8, value), isValueOf(7, value.subarray(0, -1))]).toEqual([true, false, false]);
  for (let at = 0; at < value.length; at++) {
    expect(isValueOf(7, Buffer.from(value.with(at, value[at] ^ 1)))).toBe(false);
  }
});

test('the job fails on a wrong value, and on books that do not balance', async () => {
  const cache = BigCache.create();
  onTestFinished(() => cache.close());
  const phase = { kind: 'replay', steps: 1, trace: { keys: ['key'], requests: Uint32Array.of(0) } };
  const tallies = [await takeSteps(cache, phase, new Int32Array(1))];
  const passes = (removals) => summarize(cache, [{ label: '', seconds: 1, tallies }], new Map(removals)).passed;
  expect([passes([]), passes([[RemoveReason.Deleted, 1]])]).toEqual([true, false]);

  cache.set('key', 'not what the job wrote');
  tallies.push(await takeSteps(cache, phase, new Int32Array(1)));
  expect(passes([])).toBe(false);
});
