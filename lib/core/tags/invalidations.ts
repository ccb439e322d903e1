import type { Arena } from '../shard/arena.js';
import { Draft } from '../shard/draft.js';
import { deadlineOf, extraFloat, extrasOf, HAS_TAGS, keyWords, tagsOffset, tagWords } from '../shard/entry.js';
import { PURGE_GOAL, PURGE_POSITION, PURGE_REVISION, PURGED_VERSION, TAG_VERSION } from '../shard/header.js';
import { Key, type Seed } from '../shard/key.js';
import { fence } from '../shard/lock.js';
import { isDue, purge, sweep } from '../shard/maintenance.js';
import { RemoveReason } from '../shard/reason.js';
import { NO_TIME, type Shard } from '../shard/shard.js';
import { encodeTag, MAX_TAG_BYTES, TAG_HASH, TAG_SHAPE, TAG_TEXT } from './tag-list.js';

/** The work budget for the purging that an invalidation does while over half of the records' room is used. */
const INVALIDATION_BUDGET = 512;
/** Every so many tagged writes, one purges with this work budget. The purge must outrun them. */
const ASSIST_PERIOD = 256;
const ASSIST_BUDGET = 512;
/** The steps of purging in one try to free pages. */
const STEPS_TO_FREE = 32;

/** The index stays this empty, for as long as it takes no more than this share of the records' room. */
const SPARSE_LOAD = 1 / 8;
const SPARSE_INDEX_SHARE = 1 / 16;
/** A tag of UTF-16 takes at most this many words. */
const MAX_TAG_WORDS = MAX_TAG_BYTES / 2;

const NO_VALUE = new Uint8Array(0);

/** The shards of users' entries, which a change of the config replaces. Reading `shards` brings `revision` up to date. */
interface DataShards {
  readonly shards: readonly Shard[];
  readonly revision: number;
}

const tagKey = new Key();
let record: Draft | undefined;

/**
 * The tags that were invalidated, and when. Each invalidation raises the cache's tag version, and each tagged entry
 * holds the version at which it was written. It is invalid if one of its tags has a record with a later one.
 *
 * The records are the entries of a shard of their own, which evicts nothing. A record's key is its tag, and its
 * deadline is its version. Once a purge has removed from all data shards what was invalid up to some version, the
 * ordinary sweep, with that version for the time, drops the records. This shard's lock may be taken under a data
 * shard's, never before.
 */
export class Invalidations {
  readonly shard: Shard;
  readonly #data: DataShards;
  readonly #seed: Seed;
  #taggedWrites = 0;

  constructor(shard: Shard, data: DataShards, seed: Seed) {
    this.shard = shard;
    this.#data = data;
    this.#seed = seed;
  }

  /** Whether the purge has anything to do. It is a hint. */
  get hasRecords(): boolean {
    const { totals, internal } = this.shard;
    return totals[TAG_VERSION] !== totals[PURGED_VERSION] || internal.count > 0;
  }

  currentVersion(): number {
    const { shard } = this;
    if (shard.beginRead()) {
      const version = shard.totals[TAG_VERSION]!;
      if (shard.lock.validate()) return version;
    }
    return shard.inspect(NO_TIME, ({ totals }) => totals[TAG_VERSION]!);
  }

  /** Whether a tag of this entry was invalidated. Its loops end even on garbage, so the entry's lock is not needed. */
  isInvalid(arena: Arena, entry: number): boolean {
    const { shard } = this;
    if (shard.beginRead()) {
      const isInvalid = search(shard, arena, entry);
      if (shard.lock.validate()) return isInvalid;
    }
    return shard.inspect(NO_TIME, search, arena, entry);
  }

  /** Whether none of these tags was invalidated after `version`. False too if the records that would tell are gone. */
  untouchedSince(version: number, tags: readonly string[]): boolean {
    const isUntouched = (tag: string): boolean => {
      encodeTag(tagKey, tag, this.#seed);
      return !isRecordedAfter(this.shard, tagKey, version);
    };
    return this.shard.inspect(NO_TIME, ({ totals }) => totals[PURGED_VERSION]! <= version && tags.every(isUntouched));
  }

  /** Records an invalidation, and does its share of the purge. False if that has to make room first: ask again. */
  invalidate(tag: string): boolean {
    const { shard } = this;
    const { arena } = shard;
    encodeTag(tagKey, tag, this.#seed);
    const [isRecorded, isEmpty] = shard.write(NO_TIME, () => [writeRecord(shard, tagKey), shard.internal.count === 0]);
    // The pages for one record are allocated when a thread attaches. This is where even that was refused.
    if (isEmpty && arena.failure !== undefined) throw arena.failure;
    if (!isRecorded || arena.obtainable < arena.limit / 2) this.purge(INVALIDATION_BUDGET, true);
    return isRecorded;
  }

  /** Frees the pages that are not needed. The cache has shrunk, so the records have to fit in fewer. */
  freePages(): void {
    for (let left = STEPS_TO_FREE; left > 0 && this.purge(INVALIDATION_BUDGET, true); left--);
    this.shard.write(NO_TIME, ({ internal, table, free }) => {
      if (internal.count === 0 && table.length > 0) table.resize(0);
      free.keep(0);
    });
  }

  /** Lets tagged writes drive the purge, which must not rest on a timer alone. */
  assist(): void {
    if (++this.#taggedWrites < ASSIST_PERIOD) return;
    this.#taggedWrites = 0;
    this.purge(ASSIST_BUDGET);
  }

  /**
   * Goes on with the purge, or starts one if there are records. Returns false when that purge is over. Unless it
   * `needsRoom`, it keeps the records that are newer than a load in flight, whose loader may yet add their tags.
   */
  purge(budget: number, needsRoom = false): boolean {
    const { shard } = this;
    if (!this.hasRecords) return false;
    const { shards: dataShards, revision } = this.#data;
    const { header, totals } = shard;
    // A list of shards that is out of date must start no purge, or that would miss the entries which have moved.
    const plan = shard.inspect(NO_TIME, () => shard.isServing && planPurge(shard, dataShards.length, revision));
    if (!plan) return true;
    const [goal, position] = plan;
    const isAt = (): boolean =>
      totals[PURGE_GOAL] === goal && header[PURGE_POSITION] === position && header[PURGE_REVISION] === revision;
    const next = dataShards[position];
    if (next === undefined) {
      const upTo = needsRoom
        ? goal
        : dataShards.reduce((least, each) => Math.min(least, oldestLeaseVersion(each)), goal);
      const drop = (): boolean => isAt() && dropRecords(shard, budget, dataShards.length);
      return shard.write(upTo, drop);
    }
    if (next.write(NO_TIME, purge, goal, budget))
      shard.inspect(NO_TIME, () => isAt() && shard.header[PURGE_POSITION]!++);
    return true;
  }
}

function search(shard: Shard, arena: Arena, entry: number): boolean {
  const { words } = arena;
  const version = extraFloat(words, entry, HAS_TAGS);
  if (version >= shard.totals[TAG_VERSION]! || shard.internal.count === 0) return false;
  let address = arena.advance(entry, tagsOffset(words, entry));
  for (let left = tagWords(extrasOf(words, entry)); left > 0; ) {
    const shape = words[address + TAG_SHAPE]!;
    const hash = words[arena.advance(address, TAG_HASH)]!;
    const length = keyWords(shape);
    if (length <= MAX_TAG_WORDS && shard.table.findHash(hash) !== 0) {
      tagKey.load(arena, arena.advance(address, TAG_TEXT), shape);
      tagKey.hash = hash;
      if (isRecordedAfter(shard, tagKey, version)) return true;
    }
    left -= TAG_TEXT + length;
    if (left > 0) address = arena.advance(address, TAG_TEXT + length);
  }
  return false;
}

function isRecordedAfter(shard: Shard, key: Key, version: number): boolean {
  const entry = shard.table.find(key);
  return entry !== 0 && deadlineOf(shard.arena.words, entry) > version;
}

/** False if there is no room. */
function writeRecord(shard: Shard, key: Key): boolean {
  const { totals, internal } = shard;
  record ??= new Draft();
  record.reset(NO_VALUE);
  record.deadline = totals[TAG_VERSION]! + 1;
  record.measureExtended(key);
  if (!makeRoom(shard, internal.pagesFor(record.size, record.prefix))) return false;
  const old = shard.table.find(key);
  // The counter goes first. If the thread dies here, no record is ahead of it to hide entries that are written later.
  totals[TAG_VERSION] = record.deadline;
  // The new record before the old one goes, so that the tag is never without one.
  shard.insert(internal, key, record);
  if (old !== 0) shard.remove(old, RemoveReason.Replaced);
  return true;
}

function makeRoom({ arena, free, table, internal }: Shard, pages: number): boolean {
  const indexPages = table.array.pageCount;
  const isFull = internal.count >= table.capacity;
  // Reads look here mostly for tags that are absent, which a sparse index tells at the first bucket.
  const isDense = internal.count >= table.buckets * SPARSE_LOAD && indexPages * 2 <= arena.limit * SPARSE_INDEX_SHARE;
  const more = isFull || isDense ? Math.max(1, isDense ? indexPages : indexPages >> 1) : 0;
  if (more > 0 && free.reserve(pages + more)) table.resize(indexPages + more);
  // Many short tags may have left a large index, whose pages a long one needs now.
  else if (internal.count === 0 && indexPages > 1 && !free.reserve(pages)) table.resize(1);
  return internal.count < table.capacity && free.reserve(pages);
}

/** The goal of the running purge and the data shard that it has reached. Starts a purge if none runs. */
function planPurge(shard: Shard, shards: number, revision: number): [goal: number, position: number] {
  const { header, totals } = shard;
  if (revision !== header[PURGE_REVISION]) {
    // The list of shards may have changed, so the purge goes through it from the start. Each shard knows if it is done.
    header[PURGE_POSITION] = 0;
    fence();
    header[PURGE_REVISION] = revision;
  }
  const isOver = header[PURGE_POSITION]! > shards;
  if (totals[PURGE_GOAL] === 0 || (isOver && totals[TAG_VERSION]! > totals[PURGE_GOAL]!)) {
    header[PURGE_POSITION] = 0;
    // The position first. The new goal with the old position would pass for a purge that is done.
    fence();
    totals[PURGE_GOAL] = totals[TAG_VERSION]!;
  }
  return [totals[PURGE_GOAL]!, header[PURGE_POSITION]!];
}

/** A shard's leases lie in the order in which they were made. */
function oldestLeaseVersion(shard: Shard): number {
  if (shard.internal.count === 0) return Infinity;
  return shard.inspect(NO_TIME, ({ arena, internal }) =>
    internal.count === 0 ? Infinity : extraFloat(arena.words, internal.oldest(), HAS_TAGS),
  );
}

/** The last phase of a purge, with the last version to drop for the time. Returns whether it has more to do. */
function dropRecords(shard: Shard, budget: number, shards: number): boolean {
  // The commit of a removal keeps this store ahead of it, so whoever misses a record knows that records are gone.
  shard.totals[PURGED_VERSION] = Math.max(shard.now, shard.totals[PURGED_VERSION]!);
  if (isDue(shard, shard.now)) sweep(shard, budget);
  if (isDue(shard, shard.now)) return true;
  shard.header[PURGE_POSITION] = shards + 1;
  return false;
}
