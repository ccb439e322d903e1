/**
 * How a read gets from a key to the bytes. It copies without a lock, and then checks that no write came in between.
 * Until that check it may be reading garbage, so it does nothing that garbage could make endless, fatal or large.
 */
import { LOOP_BYTES, loopWords } from './copy.js';
import * as layout from './entry.js';
import type { Key } from './key.js';
import { prefetchRest } from './prefetch.js';
import type { Shard } from './shard.js';
import { copyLargeValue, MAX_SLAB_VALUE, type Slab } from './slab.js';
import { BUCKET_ENTRY, BUCKET_HASH, BUCKET_WORDS } from './table.js';

// What a read returns in place of a length.
export const MISS = -1;
/** A write came in between. Another try may succeed. */
export const TORN = -2;
/** A write was under way, so the read did not begin. */
const WRITE_UNDER_WAY = -3;
export const NEEDS_LOCK = -4;

/** As a limit on the value's length: no value is copied, or any is. */
export const NO_COPY = -1;
export const NO_LIMIT = 2 ** 31 - 1;

/** What a read has found, beyond the value's length and a small value, which is at the free end of the slab. */
export class Found {
  meta = 0;
  extras = 0;
  deadline = Infinity;
  /** A value that is too large for a slab. */
  large: Buffer | undefined = undefined;

  /** Hands over the large value, and keeps no reference to it. */
  takeLarge(): Buffer {
    const value = this.large!;
    this.large = undefined;
    return value;
  }
}

/**
 * One try at a read without the lock. It copies a value of up to `limit` bytes, and returns the value's length or one
 * of the results above. Expiry is left to the caller. A plain entry with a short value is handled right here, since V8
 * would spend more on further calls than on the work.
 */
export function readOptimistically(shard: Shard, key: Key, slab: Slab, limit: number, found: Found): number {
  const { lock, arena, table } = shard;
  if (!lock.beginRead()) return WRITE_UNDER_WAY;
  if (!shard.isViewed) return NEEDS_LOCK;

  // This is Table.findHash. Spelled out, it leaves V8 room to inline the rest, which takes 5% off a read.
  const { words, shift, mask } = arena;
  const { directory } = table.array;
  const { hash } = key;
  let entry = 0;
  for (let index = table.home(hash), left = table.length; left > 0; left -= BUCKET_WORDS) {
    const bucket = (directory[index >> shift]! + (index & mask)) | 0;
    entry = words[(bucket + BUCKET_ENTRY) | 0]! | 0;
    if (entry === 0 || words[bucket + BUCKET_HASH] === hash) break;
    index = index + BUCKET_WORDS === table.length ? 0 : index + BUCKET_WORDS;
  }

  let length = MISS;
  if (entry !== 0) {
    prefetchRest(words, entry);
    const meta = words[entry + layout.META]!;
    length = layout.plainValueLength(meta);
    const offset = (layout.PLAIN_WORDS + key.length) | 0;
    const count = (length + 3) >> 2;
    if (!key.isInPlainEntry(words, entry, meta)) {
      length = readEntry(shard, table.holds(entry, key) ? entry : table.find(key), slab, limit, found, false);
    } else {
      found.meta = meta;
      found.extras = 0;
      found.deadline = layout.deadlineOf(words, entry);
      const isShort = length <= LOOP_BYTES && arena.isInPage(entry, offset + count);
      if (length <= limit && isShort && slab.used + count < slab.words.length) {
        loopWords(words, (entry + offset) | 0, slab.words, slab.used, count);
      } else if (length <= limit) {
        slab.copy(arena, entry, offset, length);
      }
    }
  }
  return lock.validate() ? length : TORN;
}

/** Reads any entry, or none at address 0, as `readOptimistically` does. With the lock it gives a length or MISS. */
export function readEntry(
  shard: Shard,
  entry: number,
  slab: Slab,
  limit: number,
  found: Found,
  hasLock: boolean,
): number {
  if (entry === 0 || shard.isInvalid(entry)) return MISS;
  const { arena } = shard;
  const { words } = arena;
  const length = layout.valueLength(words, entry);
  found.meta = words[entry + layout.META]!;
  found.extras = layout.extrasOf(words, entry);
  found.deadline = layout.deadlineOf(words, entry);
  // An entry that counts its requests is read under the lock.
  if (!hasLock && (found.extras & layout.HAS_REQUESTS) !== 0) return NEEDS_LOCK;
  if (length > limit) return length;
  if (length >= 0 && length <= MAX_SLAB_VALUE) slab.copy(arena, entry, layout.valueOffset(words, entry), length);
  // Only a length that is known to be whole may size a large allocation or a long copy.
  else if (hasLock || shard.lock.validate()) found.large = copyLargeValue(arena, entry, length);
  return length;
}
