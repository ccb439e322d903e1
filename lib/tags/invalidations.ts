import { outOfMemoryError } from '../errors.js';
import { readWords } from '../shard/copy.js';
import { Draft, NO_VALUE } from '../shard/draft.js';
import {
  DEADLINE,
  deadlineOf,
  extraOf,
  HAS_TAGS,
  KEY_SHAPE,
  keyWords,
  META,
  tagsAddress,
  tagWordsOf,
} from '../shard/entry.js';
import { ADDED, LAST_STAMP, PURGE_GOAL, PURGE_POSITION, PURGED_STAMP, RECOVERIES } from '../shard/header.js';
import { type Host, NOT_STAGED } from '../shard/host.js';
import type { Seed } from '../shard/key.js';
import type { Pages } from '../shard/pages.js';
import type { Shard } from '../shard/shard.js';
import { isDue, purge, sweep } from '../shard/sweep.js';
import { currentTag, TAG_HASH, TAG_SHAPE, TAG_TEXT } from './tag-list.js';

// What check() says of an entry.
export const VISIBLE = 0;
export const HIDDEN = 1;
/** An invalidation was being written. */
export const UNKNOWN = 2;

// How record() ends.
const RECORDED = 0;
/** Recorded, and over half of the room is used. */
const FILLING = 1;
const FULL = 2;

/** The effort of purging that an invalidation pays for while the records fill up. */
const INVALIDATION_EFFORT = 512;
/** Every so many tagged writes, one pays for this much purging. */
const ASSIST_PERIOD = 256;
const ASSIST_EFFORT = 256;

/** The index stays this empty, for as long as it takes no more than this share of the records' room. */
const SPARSE_LOAD = 1 / 8;
const SPARSE_INDEX_SHARE = 1 / 16;

const record = new Draft(currentTag);
const nothing = (): void => undefined;

/**
 * The tags that were invalidated, and when. Each invalidation draws the next stamp, and each tagged entry holds the
 * stamp that was the last when it was written: it is hidden if one of its tags has a record with a later one.
 *
 * The records are the entries of a shard of their own, which evicts nothing. A record's key is its tag and its deadline
 * is its stamp. Once a purge has removed from all data shards what was hidden up to some stamp, the ordinary sweep,
 * with that stamp for the time, drops the records. This shard's lock may be taken under a data shard's, never before.
 */
export class Invalidations {
  private readonly shard: Shard;
  private readonly dataShards: readonly Shard[];
  private readonly seed: Seed;
  private taggedWrites = 0;

  constructor(host: Host & { readonly seed: Seed }, dataShards: readonly Shard[], makeShard: (host: Host) => Shard) {
    this.dataShards = dataShards;
    this.seed = host.seed;
    this.shard = makeShard({
      owners: host.owners,
      epoch: 0,
      reasons: 0,
      stage: () => NOT_STAGED,
      isVoid: () => false,
      book: nothing,
      wrote: nothing,
      collided: nothing,
      grew: (shard, bytes) => host.grew(shard, bytes),
      recovered: (shard) => host.recovered(shard, 0),
    });
  }

  format(): boolean {
    return this.shard.format(1, 0);
  }

  recoveries(): number {
    return this.shard.inspect(({ totals }) => totals[RECOVERIES]!, undefined);
  }

  lastStamp(): number {
    const { shard } = this;
    if (shard.beginRead()) {
      const stamp = shard.totals[LAST_STAMP]!;
      if (shard.lock.validate()) return stamp;
    }
    return shard.inspect(({ totals }) => totals[LAST_STAMP]!, undefined);
  }

  /** Judges a tagged entry without a lock. It ends whatever it reads, and the caller must still validate the entry. */
  check(pages: Pages, entry: number): number {
    const { shard } = this;
    if (!shard.beginRead()) return UNKNOWN;
    const hidden = this.search(pages, entry);
    if (!shard.lock.validate()) return UNKNOWN;
    return hidden ? HIDDEN : VISIBLE;
  }

  /** Judges a tagged entry whose shard is locked. */
  hides(pages: Pages, entry: number): boolean {
    const verdict = this.check(pages, entry);
    return verdict === UNKNOWN ? this.shard.inspect(() => this.search(pages, entry), undefined) : verdict === HIDDEN;
  }

  /** Whether none of these tags was invalidated after `stamp`. False too if the records that would tell are gone. */
  untouchedSince(stamp: number, tags: readonly string[]): boolean {
    const isUntouched = (tag: string): boolean => {
      currentTag.encode(tag, this.seed);
      return !this.isRecordedAfter(stamp);
    };
    return this.shard.inspect(({ totals }) => totals[PURGED_STAMP]! <= stamp && tags.every(isUntouched), undefined);
  }

  invalidate(tag: string): void {
    for (;;) {
      currentTag.encode(tag, this.seed);
      const outcome = this.shard.write(writeRecord, undefined);
      if (outcome === FILLING) this.purge(INVALIDATION_EFFORT);
      if (outcome !== FULL) return;
      if (!this.purge(INVALIDATION_EFFORT) && this.shard.inspect(isEmptyAndCannotGrow, undefined)) {
        throw outOfMemoryError('the record of an invalidation');
      }
    }
  }

  /** Lets tagged writes drive the purge, which must not rest on a timer alone. */
  assist(): void {
    if (++this.taggedWrites < ASSIST_PERIOD) return;
    this.taggedWrites = 0;
    this.purge(ASSIST_EFFORT);
  }

  /** Goes on with the purge, or starts one if there are records. Returns false when that purge is over. */
  purge(effort: number): boolean {
    const { shard, dataShards } = this;
    if (shard.totals[LAST_STAMP] === shard.totals[PURGED_STAMP] && shard.count === 0) return false;
    const [goal, position] = shard.inspect(planPurge, undefined);
    const next = dataShards[position];
    if (next === undefined) return shard.write(dropRecords, [goal, dataShards.length, effort] as const);
    next.now = Number.NaN;
    if (next.write(() => purge(next, goal, effort), undefined)) {
      shard.inspect(({ header, totals }) => {
        if (totals[PURGE_GOAL] === goal && header[PURGE_POSITION] === position) header[PURGE_POSITION] = position + 1;
      }, undefined);
    }
    return true;
  }

  private search(pages: Pages, entry: number): boolean {
    const { table, totals } = this.shard;
    const stamp = extraOf(pages, entry, HAS_TAGS, 0);
    if (stamp >= totals[LAST_STAMP]! || this.shard.main.count === 0) return false;
    const { words } = pages;
    const meta = words[entry + META]!;
    let address = tagsAddress(pages, entry, meta);
    for (let left = tagWordsOf(pages, entry, meta); left > 0; ) {
      const shape = words[address + TAG_SHAPE]! & KEY_SHAPE;
      const hash = words[pages.advance(address, TAG_HASH)]!;
      const length = keyWords(shape);
      if (length <= currentTag.words.length && table.mayHold(hash)) {
        readWords(pages, pages.advance(address, TAG_TEXT), currentTag.words, 0, length);
        currentTag.shape = shape;
        currentTag.hash = hash;
        currentTag.length = length;
        if (this.isRecordedAfter(stamp)) return true;
      }
      left -= TAG_TEXT + length;
      if (left > 0) address = pages.advance(address, TAG_TEXT + length);
    }
    return false;
  }

  private isRecordedAfter(stamp: number): boolean {
    const entry = this.shard.table.find(currentTag);
    return entry !== 0 && deadlineOf(this.shard.pages, entry) > stamp;
  }
}

function writeRecord(shard: Shard): number {
  const { pages, table, totals, main } = shard;
  const old = table.find(currentTag);
  // A record that the running purge will drop is written anew at the young end, so that it holds back no page.
  const inPlace = old !== 0 && deadlineOf(pages, old) > totals[PURGE_GOAL]!;
  record.reset(NO_VALUE, 0);
  record.deadline = totals[LAST_STAMP]! + 1;
  if (!inPlace && !makeRoom(shard)) return FULL;
  // The counter goes first. If the thread dies here, no record is ahead of it to hide entries that are written later.
  totals[LAST_STAMP] = record.deadline;
  if (inPlace) {
    pages.floats[(old + DEADLINE) >> 1] = record.deadline;
  } else {
    if (old === 0) totals[ADDED]!++;
    shard.insert(main, record, 0, old);
  }
  return pages.count - pages.free > pages.limit / 2 ? FILLING : RECORDED;
}

function makeRoom(shard: Shard): boolean {
  const { pages, table, main } = shard;
  const needed = main.pagesFor(record.measure());
  const indexPages = table.array.pageCount;
  // Reads look here mostly for tags that are absent, which a sparse index tells at the first slot.
  const widens = main.count >= table.slots * SPARSE_LOAD && indexPages * 2 <= pages.limit * SPARSE_INDEX_SHARE;
  if (widens && pages.reserve(needed + indexPages)) table.resize(indexPages * 2);
  if (main.count < table.capacity && pages.reserve(needed)) return true;
  if (main.count === 0) {
    // Many short tags have left a large index, and now a long one needs its pages.
    main.trim(main.deadWords);
    table.resize(1);
    return pages.reserve(needed);
  }
  const more = Math.ceil(indexPages / 2);
  if (main.count < table.capacity || !pages.reserve(needed + more)) return false;
  table.resize(indexPages + more);
  return true;
}

function isEmptyAndCannotGrow(shard: Shard): boolean {
  const { pages } = shard;
  return shard.count === 0 && pages.count < pages.limit && !pages.reserve(pages.free + 1);
}

/** The goal of the running purge and the data shard that it has reached. Starts a purge if none runs. */
function planPurge(shard: Shard): [goal: number, position: number] {
  const { header, totals } = shard;
  const finished = totals[PURGE_GOAL] === totals[PURGED_STAMP] && !isDue(shard, totals[PURGED_STAMP]!);
  if (finished && totals[LAST_STAMP]! > totals[PURGE_GOAL]!) {
    header[PURGE_POSITION] = 0;
    totals[PURGE_GOAL] = totals[LAST_STAMP]!;
  }
  return [totals[PURGE_GOAL]!, header[PURGE_POSITION]!];
}

/** The last phase of a purge. Returns whether it has more to do. */
function dropRecords(shard: Shard, [goal, shards, effort]: readonly [number, number, number]): boolean {
  const { header, totals } = shard;
  if (totals[PURGE_GOAL] !== goal || header[PURGE_POSITION] !== shards) return false;
  totals[PURGED_STAMP] = goal;
  shard.now = goal;
  if (isDue(shard, goal)) sweep(shard, effort);
  if (isDue(shard, goal)) return true;
  shard.main.trim(shard.main.deadWords);
  return false;
}
