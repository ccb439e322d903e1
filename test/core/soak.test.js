import { expect, test } from 'vitest';
import { Ledger } from '../../build/scripts/soak/ledger.js';
import { idOf, keyOf, record, versionOf } from '../../build/scripts/soak/values.js';
import { range } from '../support/caches.js';
import { runNode } from '../tools/run.js';

// The other tests and the soak lean on these checks, so they must be able to fail.

test('a self-checking value shows any changed byte, any cut, another key and records out of order', () => {
  const value = Buffer.concat([record(5, 1, 60), record(5, 2, 71)]);
  expect(versionOf(5, value)).toBe(2);
  for (const index of range(value.length)) {
    const changed = Buffer.from(value);
    changed[index] ^= 1;
    expect(() => versionOf(5, changed)).toThrow('Wrong bytes');
    if (index !== 60) expect(() => versionOf(5, value.subarray(0, index))).toThrow('Wrong bytes');
  }
  expect(() => versionOf(6, value)).toThrow('Wrong bytes');
  expect(() => versionOf(5, Buffer.concat([value, value]))).toThrow('Wrong bytes');
  expect(() => idOf(`${keyOf(5)}x`)).toThrow('Nobody wrote');
});

test('the ledger refuses a version that was replaced or never issued', () => {
  const ledger = Ledger.create(1, 1);
  ledger.issue(0);
  ledger.raiseFloor(0, ledger.issue(0));
  ledger.raiseFloor(0, 1);
  const check = (version) => () => ledger.check(0, ledger.floor(0), record(0, version, 50));
  expect(check(2)()).toBe(2);
  expect(check(1)).toThrow('outside 2 to 2');
  expect(check(3)).toThrow('outside 2 to 2');
});

test.each([['--seconds', 'soon'], ['--threads', '0'], ['--mib', '1.5'], ['--minutes']])(
  'the soak refuses %s',
  (...args) => {
    const { status, stderr } = runNode('build/scripts/soak/main.js', ...args);
    expect([status, stderr.split('\n')[0]]).toEqual([2, expect.stringContaining(args[0])]);
  },
);
