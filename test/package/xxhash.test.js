import { spawnSync } from 'node:child_process';
import { xxh64 as native } from '@node-rs/xxhash';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { PortableXxh64 } from '../../lib/core/xxhash-portable.ts';

const seeds = fc.bigInt({ min: 0n, max: 2n ** 64n - 1n });

test('JavaScript gives the native sum for any seed, however the input is cut', () => {
  const pieces = fc.array(fc.uint8Array({ maxLength: 100, size: 'max' }), { maxLength: 5 });
  const agrees = (input, seed) => {
    const sum = new PortableXxh64(seed);
    for (const piece of input) sum.update(piece);
    expect(sum.digest()).toBe(native(Buffer.concat(input), seed));
  };
  fc.assert(fc.property(pieces, seeds, agrees), { seed: 1, numRuns: 2000 });
});

test.each([0x00, 0x80, 0xff])('the sums agree where every byte is %i, so that carries run far', (byte) => {
  for (const length of [...Array(130).keys(), 1 << 20]) {
    const bytes = Buffer.alloc(length, byte);
    expect(new PortableXxh64(2n ** 64n - 1n).update(bytes).digest()).toBe(native(bytes, 2n ** 64n - 1n));
  }
});

test.each([
  [['--no-addons'], true, [0, 1]],
  [['--no-addons'], false, [0, 0]],
  [[], true, [0, 0]],
])('with %j and verbose %s, the first long key alone tells of the slower way', (flags, verbose, told) => {
  const program = `
    let told = 0;
    const logger = { info: (line) => (told += line.includes('xxhash')) };
    const cache = require('bigcache').BigCache.create({ verbose: ${verbose}, logger });
    cache.set('short', '');
    const before = told;
    for (const letter of 'abc') cache.set(letter.repeat(1000), '');
    console.log(JSON.stringify([before, told]));`;
  const { stdout } = spawnSync(process.execPath, [...flags, '--eval', program], {
    cwd: new URL('../../', import.meta.url),
  });
  expect(JSON.parse(stdout)).toEqual(told);
});
