/**
 * The short ways for a plain entry that lies in one page, which is nearly every read, write and eviction of a small value. Each
 * does in one function what read.ts and Shard do in several, since V8 spends more on going through the layers than on
 * the work itself. Whatever is out of the ordinary makes them give up, with nothing changed, for the general way.
 */
import { LOOP_BYTES, loopWords } from './copy.js';
import type { Draft } from './draft.js';
import * as layout from './entry.js';
import { ADDED, COST_ADDED, NEXT_DUE, REMOVED, SWEEPING, UPDATED, WRITES } from './header.js';
import type { Key } from './key.js';
import { fence, LOCK, OWNER, SEQUENCE, VERSION, WEAKLY_ORDERED, WRITING } from './lock.js';
import { PREFETCHED, prefetcher, prefetchRest } from './prefetch.js';
import { type Found, MISS } from './read.js';
import { RemoveReason } from './reason.js';
import { INTERNAL_COUNT } from './ring.js';
import type { Shard } from './shard.js';
import { MAX_SLAB_VALUE, type Slab } from './slab.js';
import { BUCKET_ENTRY, BUCKET_HASH, BUCKET_WORDS } from './table.js';
import { raiseVersion } from './versions.js';

/** What {@link readPlain} returns when it gives up. */
export const UNUSUAL = -2;

/** The bits of META that must equal a key's shape for an entry to be a user's, plain, of that shape, and not lapsed. */
const SHAPE = layout.PLAIN_KEY_LENGTH | layout.WIDE | layout.UNLISTED | layout.EXTENDED | layout.LAPSED;

/** Whether an entry has a key's words. */
function hasKey(words: Int32Array, entry: number, { words: wanted, length }: Key): boolean {
  let difference = 0;
  let at = (entry + layout.PLAIN_WORDS) | 0;
  let i = 0;
  for (; ((i + 2) | 0) <= length; i = (i + 2) | 0, at = (at + 2) | 0) {
    difference |= (words[at]! ^ wanted[i]!) | (words[(at + 1) | 0]! ^ wanted[(i + 1) | 0]!);
  }
  return (i < length ? difference | (words[at]! ^ wanted[i]!) : difference) === 0;
}

/** Spares an extended entry with a small value a second look in the index. */
function readExtended(shard: Shard, entry: number, key: Key, slab: Slab, found: Found): number {
  const { arena } = shard;
  const { words } = arena;
  const length = words[entry + layout.VALUE_LENGTH]!;
  const isUsual =
    (words[entry + layout.META]! & (layout.LAPSED | layout.ABSENT)) === 0 && length >>> 0 <= MAX_SLAB_VALUE;
  // A request is counted under the lock.
  if (!isUsual || layout.hasExtra(words, entry, layout.HAS_REQUESTS) || !shard.table.holds(entry, key)) return UNUSUAL;
  if (shard.isInvalid(entry)) return MISS;
  found.deadline = layout.deadlineOf(words, entry);
  slab.copy(arena, entry, layout.valueOffset(words, entry), length);
  return length;
}

/** One try at an optimistic read. It copies the value to the slab and returns its length, or MISS or UNUSUAL. */
export function readPlain(shard: Shard, key: Key, slab: Slab, found: Found): number {
  const { header, arena, table } = shard;
  // As Lock.beginRead and Lock.validate, which say why.
  const sequence = Atomics.load(header, LOCK) & SEQUENCE;
  const version = header[VERSION]!;
  if ((sequence & WRITING) !== 0 || !shard.isViewed) return UNUSUAL;

  // As Table.findHash. Spelled out here, it takes a tenth off a read.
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
  if (entry !== 0) prefetchRest(words, entry);
  const meta = entry === 0 ? 0 : words[entry + layout.META]!;
  if ((meta & layout.EXTENDED) !== 0) {
    length = readExtended(shard, entry, key, slab, found);
  } else if (entry !== 0) {
    if ((meta & SHAPE) !== key.shape || !hasKey(words, entry, key)) return UNUSUAL;
    length = layout.plainValueLength(meta);
    found.deadline = layout.floatAt(words, (entry + layout.DEADLINE) | 0);
    const offset = (layout.PLAIN_WORDS + key.length) | 0;
    const count = (length + 3) >> 2;
    const isShort = length <= LOOP_BYTES && (entry & mask) + offset + count <= arena.pageWords;
    if (isShort && slab.used + count < slab.words.length)
      loopWords(words, (entry + offset) | 0, slab.words, slab.used, count);
    else slab.copy(arena, entry, offset, length);
  }
  const isSameVersion = header[VERSION] === version;
  if (WEAKLY_ORDERED) fence();
  return (Atomics.load(header, LOCK) & SEQUENCE) === sequence && isSameVersion ? length : UNUSUAL;
}

/**
 * Stores a short value with no extras, if that takes no page. The draft holds the value, the flags and the times. The
 * caller knows that there is no budget, and that nobody listens for Replaced. A new key is taken only if `admits` says
 * that there is no policy to ask, and one that has an entry only if it `replaces`.
 */
export function writePlain(
  shard: Shard,
  key: Key,
  draft: Draft,
  now: number,
  admits: boolean,
  replaces: boolean,
): boolean {
  const { header, totals, lock } = shard;
  // The sweep that a write owes goes the general way. Without the lock this is a hint, which is enough.
  if (draft.length > LOOP_BYTES || totals[NEXT_DUE]! <= now || header[SWEEPING] !== 0) return false;
  try {
    if (!lock.tryAcquire()) return false;
    let isStored = false;
    // With no lease in the shard, this write has none to end.
    if (shard.isViewed && header[INTERNAL_COUNT] === 0) {
      const entry = shard.table.findHash(key.hash);
      isStored =
        entry === 0
          ? admits && insertPlain(shard, key, draft)
          : replaces && overwritePlain(shard, entry, key, draft, now);
    }
    lock.release();
    return isStored;
  } catch (error) {
    // The stack may have no room for a call, so the lock is broken right here.
    if ((Atomics.load(header, LOCK) & OWNER) === lock.threads.slot) Atomics.and(header, LOCK, SEQUENCE);
    throw error;
  }
}

function overwritePlain(shard: Shard, entry: number, key: Key, draft: Draft, now: number): boolean {
  const { totals, arena } = shard;
  const { words } = arena;
  const { length } = draft;
  prefetchRest(words, entry);
  const old = words[entry + layout.META]!;
  const count = (length + 3) >> 2;
  const valueOffset = layout.PLAIN_WORDS + key.length;
  if ((old & SHAPE) !== key.shape || (layout.plainValueLength(old) + 3) >> 2 !== count) return false;
  const deadline = layout.deadlineOf(words, entry);
  if (deadline <= now || !arena.isInPage(entry, valueOffset + count) || !hasKey(words, entry, key)) return false;
  const kept = old & (layout.RING | layout.POLICY_BIT);
  const meta = key.shape | draft.flags | (length << layout.PLAIN_VALUE_SHIFT) | kept | layout.REWRITTEN;
  totals[WRITES]!++;
  totals[UPDATED]!++;
  totals[COST_ADDED]!++;
  raiseVersion(shard.control, key.hash);
  // The two commits of Shard.overwrite: the entry is DEAD while it is half written.
  Atomics.store(words, entry + layout.META, old | layout.DEAD);
  totals[REMOVED]!++;
  draft.writePlainBody(words, entry, valueOffset);
  Atomics.store(words, entry + layout.META, meta);
  if (draft.deadline < deadline) shard.ringOf(entry).announce(entry);
  return true;
}

function insertPlain({ totals, arena, table, main }: Shard, key: Key, draft: Draft): boolean {
  const { words } = arena;
  const valueOffset = layout.PLAIN_WORDS + key.length;
  const size = valueOffset + ((draft.length + 3) >> 2);
  const entry = main.count < table.capacity ? main.openInPage(size) : 0;
  if (entry === 0) return false;
  totals[WRITES]!++;
  totals[ADDED]!++;
  totals[COST_ADDED]!++;
  words[entry + layout.META] = key.shape | draft.flags | (draft.length << layout.PLAIN_VALUE_SHIFT);
  loopWords(key.words, 0, words, entry + layout.PLAIN_WORDS, key.length);
  draft.writePlainBody(words, entry, valueOffset);
  table.insert(key.hash, entry);
  main.commitPlain(entry, size, draft.deadline);
  return true;
}

/** An entry with any of these flags ends a run. */
const ENDS_RUN = layout.EXTENDED | layout.REWRITTEN | layout.LAPSED | layout.DEAD | layout.ABSENT;
const runHashes = new Int32Array(PREFETCHED);
const runEntries = new Int32Array(PREFETCHED);

/**
 * Evicts a run of plain entries from the start of the main ring's oldest page, and fetches their buckets together. It
 * leaves the last entry of the page, whose removal frees that. Returns how many it evicted.
 */
export function evictPlain(shard: Shard): number {
  const { arena, table, main, books, now } = shard;
  const { words } = arena;
  const first = main.oldest();
  if (books.isHeard(RemoveReason.NoSpace)) return 0;
  const end = first + main.liveIn(main.head);
  let count = 0;
  let entry = first;
  for (; count < PREFETCHED && (words[entry + layout.META]! & ENDS_RUN) === 0; count++) {
    const next = entry + layout.sizeOf(words, entry);
    if (next >= end || layout.deadlineOf(words, entry) <= now) break;
    runEntries[count] = entry;
    runHashes[count] = shard.hashOf(entry);
    prefetcher.add(words, table.homeAddress(runHashes[count]!));
    entry = next;
  }
  prefetcher.loadBuckets();
  for (let i = 0; i < count; i++) {
    raiseVersion(shard.control, runHashes[i]!);
    table.remove(runHashes[i]!, runEntries[i]!);
    main.dropOldestPlain(runEntries[i]!);
    books.countUnheardEviction(runEntries[i]!, now);
  }
  return count;
}
