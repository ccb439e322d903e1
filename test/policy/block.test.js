import fc from 'fast-check';
import { expect, test } from 'vitest';
import { seededRandom } from '../../build/bench/harness/keys.js';
import * as block from '../../lib/core/policy/block.ts';
import { range } from '../support/caches.js';

const { BLOCK_WORDS, MAIN_GHOST, MAX_FREQUENCY, WINDOW_GHOST } = block;
const fresh = () => new Int32Array(BLOCK_WORDS);

/** Hashes as one block of one shard gets them: alike in their 10 highest and 5 lowest bits. */
function neighbours(count) {
  const random = seededRandom(3);
  const hashes = new Set();
  while (hashes.size < count) hashes.add((0x2a5 << 22) | ((random() * 2 ** 17) << 5) | 9);
  return [...hashes];
}

/** The places of the counters that one read raises, row by row. */
function countersOf(hash) {
  const words = fresh();
  block.tally(words, 0, hash, true);
  return range(block.COUNTERS_PER_BLOCK).filter((counter) => (words[counter >> 3] >> (4 * (counter & 7))) & 15);
}

test('keys that collide in one row collide in each other row no more than by chance', () => {
  const rows = neighbours(1200).map(countersOf);
  expect(new Set(rows.map((counters) => counters.length))).toEqual(new Set([4]));
  const chance = 4 / block.COUNTERS_PER_BLOCK;
  for (const row of range(4)) {
    const pairs = rows.flatMap((a, i) => rows.slice(0, i).flatMap((b) => (a[row] === b[row] ? [[a, b]] : [])));
    for (const other of range(4).filter((each) => each !== row)) {
      expect(pairs.filter(([a, b]) => a[other] === b[other]).length / pairs.length).toBeLessThan(1.2 * chance);
    }
  }
});

test('a frequency is never below the reads, and counting touches nothing but counters', () => {
  const reads = fc.array(fc.tuple(fc.integer(), fc.integer({ min: 1, max: 20 })), { maxLength: 60 });
  const property = fc.property(reads, (list) => {
    const words = new Int32Array(3 * BLOCK_WORDS);
    for (const [hash, times] of list) for (const _ of range(times)) block.tally(words, BLOCK_WORDS, hash, true);
    for (const [hash, times] of list) {
      expect(block.frequency(words, BLOCK_WORDS, hash)).toBeGreaterThanOrEqual(Math.min(times, MAX_FREQUENCY));
    }
    const countersEnd = BLOCK_WORDS + block.COUNTERS_PER_BLOCK / 8;
    expect([...words.subarray(0, BLOCK_WORDS), ...words.subarray(countersEnd)].filter(Boolean)).toEqual([]);
  });
  fc.assert(property, { seed: 1 });
});

test('ageing halves each frequency, and leaves marks and ghosts', () => {
  const words = fresh();
  const hashes = neighbours(16);
  for (const [times, hash] of hashes.entries()) for (const _ of range(times)) block.tally(words, 0, hash, true);
  block.mark(words, 0, hashes[0]);
  block.remember(words, 0, MAIN_GHOST, hashes[1]);
  const before = hashes.map((hash) => block.frequency(words, 0, hash));
  block.halve(words, 0);
  expect(hashes.map((hash) => block.frequency(words, 0, hash))).toEqual(before.map((count) => count >> 1));
  expect(block.isMarked(words, 0, hashes[0])).toBe(true);
  block.miss(words, 0, hashes[1]);
  expect(block.takeMiss(words, 0, MAIN_GHOST)).toBe(1);
});

test('a mark is taken once, and is seldom mistaken for another key', () => {
  const words = fresh();
  const hashes = neighbours(1008);
  for (const hash of hashes.slice(0, 8)) block.mark(words, 0, hash);
  expect(hashes.slice(8).filter((hash) => block.isMarked(words, 0, hash)).length).toBeLessThan(100);
  expect([block.takeMark(words, 0, hashes[0]), block.takeMark(words, 0, hashes[0])]).toEqual([true, false]);
});

test.each([0, -1, 0x12345678])('the ghost of hash %d votes once, and only if it was missed', (hash) => {
  const words = fresh();
  block.miss(words, 0, hash);
  expect(words).toEqual(fresh());
  block.remember(words, 0, WINDOW_GHOST, hash);
  block.miss(words, 0, hash ^ 0x100);
  expect(block.takeMiss(words, 0, WINDOW_GHOST)).toBe(0);
  block.miss(words, 0, hash);
  block.miss(words, 0, hash);
  expect(block.isMissed(words, 0, WINDOW_GHOST, hash)).toBe(true);
  expect([MAIN_GHOST, WINDOW_GHOST, WINDOW_GHOST].map((ghost) => block.takeMiss(words, 0, ghost))).toEqual([0, 1, 0]);
});
