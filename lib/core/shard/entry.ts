/**
 * The layout of an entry, in 4-byte words. Most entries have the plain form, with a header of 16 bytes:
 *
 *     plain:     meta | birth | deadline (2) | key | value
 *     extended:  meta | birth | deadline (2) | value length | hash | extras | the extras' words | key | tags | value
 *
 * The extended form is for a long key, a large value, a hash that cannot be computed again, and any entry with an
 * extra. An extra is there only if its flag is set, so a feature that is not used costs no bytes.
 *
 * An entry's prefix lies in one page: all before the value in the plain form, and all before the key in the extended
 * one. The rest may run on through the following pages of its ring.
 */

export const META = 0;
/** When it was written: milliseconds since the cache was made, modulo 2^32. */
export const BIRTH = 1;
/** A float: the first moment at which the entry is expired, or Infinity. */
export const DEADLINE = 2;
export const PLAIN_WORDS = 4;
export const VALUE_LENGTH = 4;
export const HASH = 5;
export const EXTRAS = 6;
export const EXTENDED_WORDS = 7;

// The low bits of META. A key's length counts UTF-16 code units.

export const KEY_LENGTH = 0x1ffff;
export const PLAIN_KEY_LENGTH = 0xff;
export const MAX_PLAIN_KEY_WORDS = PLAIN_KEY_LENGTH >> 2;
export const PLAIN_VALUE_SHIFT = 8;
export const MAX_PLAIN_VALUE = 0x1fff;

// The flags of META.

/** The key takes two bytes for each code unit, not one. */
export const WIDE = 1 << 22;
export const RING_SHIFT = 23;
export const RING = 3 << RING_SHIFT;
export const MAIN_RING = 0;
export const INTERNAL_RING = 1;
export const WINDOW_RING = 2;
export const OUTBOX_RING = 3;
/** It is no user's entry but a record of the cache's own, such as a lease. Its key never equals a user's. */
export const INTERNAL = INTERNAL_RING << RING_SHIFT;
/** Removed, or in the middle of being changed. A recovery drops it. */
export const DEAD = 1 << 25;
/** A reader saw it expired, so it stays expired if the clock goes back. */
export const LAPSED = 1 << 26;
/** Overwritten where it lies, so it is younger than its place in the ring says. */
export const REWRITTEN = 1 << 27;
/** The deadline comes from a ttl of its own, not from the cache's lifeWindow. */
export const OWN_DEADLINE = 1 << 28;
/** The policy may use this bit as it likes. */
export const POLICY_BIT = 1 << 29;
/** A negative entry: it has no value, and remembers that a loader found no such thing. */
export const ABSENT = 1 << 30;
export const EXTENDED = 1 << 31;
/** Entries with these flags are left out of the statistics and the callbacks. */
export const UNLISTED = INTERNAL | ABSENT;

/** In place of META: the next prefix did not fit, so no more entries start in this page. */
export const END_OF_PAGE = -1;

// The flags of EXTRAS, in the order of their words.

/** A float: the cost, where it is not 1. */
export const HAS_COST = 1 << 0;
/** Three floats: for how long after its deadline the sweep spares the entry, and its two stale periods or NaN. */
export const HAS_GRACE = 1 << 1;
export const STALE_WHILE_REVALIDATE = 2;
export const STALE_IF_ERROR = 4;
/** A word: how often it was read, up to 2^32 - 1. */
export const HAS_REQUESTS = 1 << 2;
/** A word: the account that it counts towards. */
export const HAS_ACCOUNT = 1 << 3;
/** A float: the tag version at the time of the write; see tags/invalidations.ts. */
export const HAS_TAGS = 1 << 4;
/** Two words: the bytes that the value may grow to by appends, and at VALUE_END the address of its end, if known. */
export const HAS_CAPACITY = 1 << 5;
export const VALUE_END = 1;
export const CAPACITY_WORDS = 2;
/** No words. It is a copy of something that lives elsewhere, which a snapshot must not bring back. */
export const TRANSIENT = 1 << 6;
/** Above the flags, EXTRAS holds the number of words that the tags take. */
export const TAG_WORDS_SHIFT = 8;
/** Covers the longest list of tags, and bounds what a torn read can make of the field. */
const TAG_WORDS = 0x3ffff;

const EXTRA_SIZES = [2, 6, 1, 1, 2, CAPACITY_WORDS];
const SIZED_EXTRAS = (1 << EXTRA_SIZES.length) - 1;
/** For each combination of flags, the words that the extended header and those extras take. */
const PREFIX_WORDS = Uint8Array.from({ length: SIZED_EXTRAS + 1 }, (_, flags) =>
  EXTRA_SIZES.reduce((sum, size, bit) => sum + size * ((flags >> bit) & 1), EXTENDED_WORDS),
);

// Entries are aligned to 4 bytes only, so a float is read and written as two words.
const float = new Float64Array(1);
const halves = new Int32Array(float.buffer);

export function floatAt(words: Int32Array, address: number): number {
  halves[0] = words[address]!;
  halves[1] = words[address + 1]!;
  return float[0]!;
}

export function setFloatAt(words: Int32Array, address: number, value: number): void {
  float[0] = value;
  words[address] = halves[0]!;
  words[address + 1] = halves[1]!;
}

export const wordsFor = (bytes: number): number => (bytes + 3) >>> 2;

/** A key's shape is its length with the flags WIDE and INTERNAL. Two keys are equal if shape and words are. */
export const shapeOf = (meta: number): number =>
  meta & ((meta & EXTENDED) === 0 ? PLAIN_KEY_LENGTH | WIDE | INTERNAL : KEY_LENGTH | WIDE | INTERNAL);

export const keyWords = (shape: number): number =>
  (shape & WIDE) === 0 ? ((shape & KEY_LENGTH) + 3) >> 2 : ((shape & KEY_LENGTH) + 1) >> 1;

export const plainValueLength = (meta: number): number => (meta >> PLAIN_VALUE_SHIFT) & MAX_PLAIN_VALUE;

export const ringOf = (meta: number): number => (meta & RING) >> RING_SHIFT;

/** The words of an extended entry's prefix. */
export const extendedPrefix = (extras: number): number => PREFIX_WORDS[extras & SIZED_EXTRAS]!;

export const tagWords = (extras: number): number => (extras >> TAG_WORDS_SHIFT) & TAG_WORDS;

/** The EXTRAS word, which is 0 for a plain entry. */
export const extrasOf = (words: Int32Array, entry: number): number =>
  (words[entry + META]! & EXTENDED) === 0 ? 0 : words[entry + EXTRAS]!;

export const hasExtra = (words: Int32Array, entry: number, flag: number): boolean =>
  (extrasOf(words, entry) & flag) !== 0;

/** The address of an extra that the entry has. */
export const extraAt = (words: Int32Array, entry: number, flag: number): number =>
  entry + extendedPrefix(words[entry + EXTRAS]! & (flag - 1));

/** The first word of an extra, or 0 if the entry does not have it. */
export const extraWord = (words: Int32Array, entry: number, flag: number): number =>
  hasExtra(words, entry, flag) ? words[extraAt(words, entry, flag)]! : 0;

/** A float of an extra, or 0 if the entry does not have it. */
export const extraFloat = (words: Int32Array, entry: number, flag: number, offset = 0): number =>
  hasExtra(words, entry, flag) ? floatAt(words, extraAt(words, entry, flag) + offset) : 0;

export const keyOffset = (words: Int32Array, entry: number): number =>
  (words[entry + META]! & EXTENDED) === 0 ? PLAIN_WORDS : extendedPrefix(words[entry + EXTRAS]!);

export const tagsOffset = (words: Int32Array, entry: number): number =>
  keyOffset(words, entry) + keyWords(shapeOf(words[entry + META]!));

export const valueOffset = (words: Int32Array, entry: number): number =>
  tagsOffset(words, entry) + tagWords(extrasOf(words, entry));

export const prefixOf = (words: Int32Array, entry: number): number =>
  (words[entry + META]! & EXTENDED) === 0 ? tagsOffset(words, entry) : keyOffset(words, entry);

export function valueLength(words: Int32Array, entry: number): number {
  const meta = words[entry + META]!;
  return (meta & EXTENDED) === 0 ? plainValueLength(meta) : words[entry + VALUE_LENGTH]!;
}

export const plainSize = (meta: number): number =>
  PLAIN_WORDS + keyWords(meta & (PLAIN_KEY_LENGTH | WIDE)) + wordsFor(plainValueLength(meta));

/** The words that the whole entry takes. */
export function sizeOf(words: Int32Array, entry: number): number {
  const meta = words[entry + META]!;
  if ((meta & EXTENDED) === 0) return plainSize(meta);
  return valueOffset(words, entry) + wordsFor(extraWord(words, entry, HAS_CAPACITY) || words[entry + VALUE_LENGTH]!);
}

export const costOf = (words: Int32Array, entry: number): number =>
  hasExtra(words, entry, HAS_COST) ? extraFloat(words, entry, HAS_COST) : 1;

export const requestsOf = (words: Int32Array, entry: number): number => extraWord(words, entry, HAS_REQUESTS) >>> 0;

export const deadlineOf = (words: Int32Array, entry: number): number => floatAt(words, entry + DEADLINE);

/** When the sweep may remove the entry. */
export const dueOf = (words: Int32Array, entry: number): number =>
  deadlineOf(words, entry) + extraFloat(words, entry, HAS_GRACE);

/** The entry's own STALE_WHILE_REVALIDATE or STALE_IF_ERROR, if its write gave one. */
export function stalePeriodOf(words: Int32Array, entry: number, which: number): number | undefined {
  const period = hasExtra(words, entry, HAS_GRACE) ? extraFloat(words, entry, HAS_GRACE, which) : Number.NaN;
  return Number.isNaN(period) ? undefined : period;
}

/** The rule of expiry. With NO_TIME for `now`, an entry is expired only if a read has already seen it so. */
export const isExpired = (meta: number, deadline: number, now: number): boolean =>
  deadline <= now || (meta & LAPSED) !== 0;
