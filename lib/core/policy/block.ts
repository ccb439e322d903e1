/**
 * A block of the sketch is one cache line, with all that the policy knows of the keys that hash to it:
 *
 *     4 rows of 24 four-bit counters (12 words) | marks (2 words) | ghosts (2 words)
 *
 * Readers change blocks without a lock. Every store is of a whole word, made from a value that was checked first, so a
 * race can lose a count or a mark but cannot carry one counter into the next.
 */

export const BLOCK_SHIFT = 4;
export const BLOCK_WORDS = 1 << BLOCK_SHIFT;

const ROWS = 4;
const ROW_WORDS = 3;
const COLUMNS = ROW_WORDS * 8;
export const COUNTERS_PER_BLOCK = ROWS * COLUMNS;
const COUNTER = 0xf;
export const MAX_FREQUENCY = COUNTER;
/** What stays of eight counters that were shifted right together. */
const HALVED = 0x77777777;

/** A Bloom filter of the entries that were read since the policy last looked at them: two bits of one word a key. */
const MARKS = ROWS * ROW_WORDS;

/** The last key that left the window without entering the main ring, and the last that left the main ring. */
export const WINDOW_GHOST = MARKS + 2;
export const MAIN_GHOST = MARKS + 3;
export type Ghost = typeof WINDOW_GHOST | typeof MAIN_GHOST;
/** A ghost is a key's hash with these for its low bits, which the keys of a shard have in common anyway. */
const PRESENT = 2;
const MISSED = 1;

/**
 * Returns a key's frequency, which is the least of its counters, and raises that by 1 if `counting`.
 * The higher counters stay, which keeps the error of the keys that share them small.
 *
 * Every read comes through here, so the rows are spelled out, and without branches: which counters are the lowest is as
 * good as random. A shift takes its count modulo 32.
 */
export function tally(words: Int32Array, block: number, hash: number, counting: boolean): number {
  // The keys of a block agree in their hashes' high and low bits. This spreads the rest over a byte for each row.
  const product = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  const bytes = product ^ (product >>> 16);
  // Where the key's counter lies in each row, in bits.
  const offset0 = (((bytes & 0xff) * COLUMNS) >> 8) << 2;
  const offset1 = ((((bytes >> 8) & 0xff) * COLUMNS) >> 8) << 2;
  const offset2 = ((((bytes >> 16) & 0xff) * COLUMNS) >> 8) << 2;
  const offset3 = (((bytes >>> 24) * COLUMNS) >> 8) << 2;
  const address0 = block + (offset0 >> 5);
  const address1 = block + (offset1 >> 5) + ROW_WORDS;
  const address2 = block + (offset2 >> 5) + 2 * ROW_WORDS;
  const address3 = block + (offset3 >> 5) + 3 * ROW_WORDS;
  const word0 = words[address0]!;
  const word1 = words[address1]!;
  const word2 = words[address2]!;
  const word3 = words[address3]!;
  // Each count as one bit of a set, whose lowest member is then the least.
  const count0 = 1 << ((word0 >> offset0) & COUNTER);
  const count1 = 1 << ((word1 >> offset1) & COUNTER);
  const count2 = 1 << ((word2 >> offset2) & COUNTER);
  const count3 = 1 << ((word3 >> offset3) & COUNTER);
  const counts = count0 | count1 | count2 | count3;
  const least = 31 - Math.clz32(counts & ~(counts - 1));
  // The hottest keys cause no store, so the cores that read them do not fight over the line.
  if (!counting || least === COUNTER) return least;
  words[address0] = word0 + (((count0 >> least) & 1) << offset0);
  words[address1] = word1 + (((count1 >> least) & 1) << offset1);
  words[address2] = word2 + (((count2 >> least) & 1) << offset2);
  words[address3] = word3 + (((count3 >> least) & 1) << offset3);
  return least;
}

/** About how often a key was read: too high if other keys share its counter in every row. */
export const frequency = (words: Int32Array, block: number, hash: number): number => tally(words, block, hash, false);

/** Halves every counter. */
export function halve(words: Int32Array, block: number): void {
  for (let i = block; i < block + MARKS; i++) words[i] = (words[i]! >>> 1) & HALVED;
}

const markBits = (hash: number): number => Math.imul(hash ^ (hash >>> 15), 0x9e3779b1) >>> 21;
const markWord = (bits: number): number => MARKS + (bits >> 10);
const markMask = (bits: number): number => (1 << (bits & 31)) | (1 << ((bits >> 5) & 31));

/** Notes that an entry was read. */
export function mark(words: Int32Array, block: number, hash: number): void {
  const bits = markBits(hash);
  const address = block + markWord(bits);
  const word = words[address]!;
  const marked = word | markMask(bits);
  if (marked !== word) words[address] = marked;
}

/** Whether an entry was read since its mark was last taken. */
export function isMarked(words: Int32Array, block: number, hash: number): boolean {
  const bits = markBits(hash);
  return (~words[block + markWord(bits)]! & markMask(bits)) === 0;
}

/** Clears an entry's mark, and returns whether it had one. */
export function takeMark(words: Int32Array, block: number, hash: number): boolean {
  if (!isMarked(words, block, hash)) return false;
  const bits = markBits(hash);
  words[block + markWord(bits)]! &= ~markMask(bits);
  return true;
}

const ghostOf = (hash: number): number => (hash & ~MISSED) | PRESENT;

/** Remembers a key that has left, in place of the one before. */
export function remember(words: Int32Array, block: number, ghost: Ghost, hash: number): void {
  words[block + ghost] = ghostOf(hash);
}

/** Notes a miss, if it was for one of the block's ghosts. */
export function miss(words: Int32Array, block: number, hash: number): void {
  const ghost = ghostOf(hash);
  if (words[block + WINDOW_GHOST] === ghost) words[block + WINDOW_GHOST] = ghost | MISSED;
  else if (words[block + MAIN_GHOST] === ghost) words[block + MAIN_GHOST] = ghost | MISSED;
}

/** Whether this key is the ghost, and was asked for after it had left. */
export function isMissed(words: Int32Array, block: number, ghost: Ghost, hash: number): boolean {
  return words[block + ghost] === (ghostOf(hash) | MISSED);
}

/** 1 if the ghost, whichever key it is, was asked for; it is then forgotten. Otherwise 0. */
export function takeMiss(words: Int32Array, block: number, ghost: Ghost): number {
  if ((words[block + ghost]! & MISSED) === 0) return 0;
  words[block + ghost] = 0;
  return 1;
}
