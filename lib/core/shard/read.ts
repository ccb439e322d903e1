/**
 * How a read gets from a key to the bytes. It copies without a lock, and then checks that no write came in between.
 * Until that check it may be reading garbage, so it does nothing that garbage could make endless, fatal or large.
 */
import { readBytes } from './copy.js';
import * as layout from './entry.js';
import type { Key } from './key.js';
import type { Shard } from './shard.js';
import { copyLargeValue, MAX_SLAB_VALUE, type Slab } from './slab.js';

// What a read returns in place of a length.
export const MISS = -1;
export const NEEDS_LOCK = -2;
const TORN = -3;

/** As a limit: no value is copied. */
export const NO_COPY = -1;
export const NO_LIMIT = 2 ** 31 - 1;

const ATTEMPTS = 64;
const TORN_READS = 3;
const MAX_REQUESTS = 2 ** 32 - 1;

/** What a read has found, beyond the value's length and a small value, which is at the free end of the slab. */
export class Found {
  meta = 0;
  extras = 0;
  /** The entry is expired, and not yet marked as LAPSED. */
  newlyExpired = false;
  deadline = Infinity;
  /** The time by which a finite deadline was judged. */
  now = Number.NaN;
  /** A value that is too large for a slab. */
  large: Buffer | undefined = undefined;
  /** If it is set, a large value goes here instead. That takes the lock, as it must never see a torn one. */
  target: Uint8Array | undefined = undefined;
}

/** Finds a key without the lock, and copies a value of up to `limit` bytes. Expiry is left to the caller. */
export function readOptimistically(shard: Shard, key: Key, slab: Slab, limit: number, found: Found): number {
  for (let attempt = 0, torn = 0; attempt < ATTEMPTS && torn < TORN_READS; attempt++) {
    if (!shard.beginRead()) continue;
    const entry = shard.table.find(key);
    let length = MISS;
    if (entry !== 0) {
      const { arena } = shard;
      const meta = arena.words[entry + layout.META]!;
      found.meta = meta;
      found.extras = layout.extrasOf(arena.words, entry);
      found.deadline = layout.deadlineOf(arena.words, entry);
      if ((meta & layout.EXTENDED) === 0) {
        length = layout.plainValueLength(meta);
        if (length <= limit) slab.copy(arena, entry, layout.PLAIN_WORDS + key.length, length);
      } else {
        length = shard.isInvalid(entry) ? MISS : copyValue(shard, entry, slab, limit, found, false);
      }
    }
    if (length !== TORN && shard.lock.validate()) return length;
    torn++;
  }
  return NEEDS_LOCK;
}

/** The same under the lock, where it also judges expiry, and counts a request if `counted`. */
export function readLocked(shard: Shard, key: Key, slab: Slab, limit: number, found: Found, counted: boolean): number {
  const entry = shard.table.find(key);
  if (entry === 0 || shard.isInvalid(entry)) return MISS;
  const { words } = shard.arena;
  found.deadline = layout.deadlineOf(words, entry);
  found.meta = words[entry + layout.META]! | (found.deadline <= shard.now ? layout.LAPSED : 0);
  found.extras = layout.extrasOf(words, entry);
  found.newlyExpired = found.meta !== words[entry + layout.META];
  const isHit = (found.meta & (layout.LAPSED | layout.ABSENT)) === 0;
  if (isHit && counted && layout.hasExtra(words, entry, layout.HAS_REQUESTS)) {
    words[layout.extraAt(words, entry, layout.HAS_REQUESTS)] = Math.min(
      layout.requestsOf(words, entry) + 1,
      MAX_REQUESTS,
    );
  }
  return copyValue(shard, entry, slab, isHit || found.target === undefined ? limit : NO_COPY, found, true);
}

function copyValue(shard: Shard, entry: number, slab: Slab, limit: number, found: Found, locked: boolean): number {
  const { arena } = shard;
  const length = layout.valueLength(arena.words, entry);
  if (length >= 0 && length <= MAX_SLAB_VALUE) {
    if (length <= limit) slab.copy(arena, entry, layout.valueOffset(arena.words, entry), length);
    return length;
  }
  // Only a length that is known to be whole may size a large allocation or a long copy.
  if (!locked && !shard.lock.validate()) return TORN;
  if (length > limit) return length;
  if (found.target === undefined) found.large = copyLargeValue(arena, entry, length);
  else if (!locked) return NEEDS_LOCK;
  else readBytes(arena, arena.advance(entry, layout.valueOffset(arena.words, entry)), found.target, 0, length);
  return length;
}
