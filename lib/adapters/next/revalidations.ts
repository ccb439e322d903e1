/**
 * When each tag was revalidated. The cache's own tags cannot say that: Next.js names some tags only when it reads an
 * entry, and a revalidation may make entries stale before it expires them.
 *
 * Each tag has a record, and the cache may evict or refuse any of them. So there is also a summary: a fixed number of
 * slots, each with the latest revalidation of all tags that hash to it. A tag without a record counts as having expired
 * at the time in its slot, and a missing summary as if every tag had expired just now. A loss can thus cost a hit, but
 * it never brings an entry back.
 *
 * The tags that Next.js derives from paths have a second summary of their own. Each new page brings new ones, and in
 * the first summary they would inherit the times of an app's own tags, which may be revalidated by the thousand.
 */
import { randomUUID } from 'node:crypto';
import type { BigCache } from '../../index.js';
import { Namespace } from '../namespace.js';
import { sharedNow } from './clock.js';

const SLOTS = 512;
/** What the tags that Next.js derives from paths start with. */
const PATH_TAG = '_N_T_';
/** Records and the summary are lists of times, each a double. */
const TIME_BYTES = 8;
/** In a record: entries begun before this time are expired. */
const EXPIRED = 0 * TIME_BYTES;
/** Entries begun before this time are stale. */
const STALE = 1 * TIME_BYTES;
/** At this time the stale entries expire. */
const DEADLINE = 2 * TIME_BYTES;
const RECORD_BYTES = 3 * TIME_BYTES;
const SUMMARY_BYTES = SLOTS * TIME_BYTES;

/** Each failed attempt means that another writer got ahead, or that the cache refuses the record. */
const UPDATE_ATTEMPTS = 32;
/** The options of a write to which the cache's `lifeWindow` must not apply. */
export const FOREVER = { ttl: 0 };

/** After a revalidation, entries are stale for `expire` seconds, or for good without it. */
export interface Durations {
  expire?: number | undefined;
}

/** When a revalidation at `now` expires its entries. Without durations, that is at once. */
export const deadlineOf = (now: number, durations: Durations | undefined): number =>
  durations ? now + (durations.expire ?? Infinity) * 1000 : now;

/** Entries whose computation began before one of these times are expired, or at least stale. */
export interface Cutoffs {
  expiredAt: number;
  staleAt: number;
}

export class Revalidations {
  readonly #cache: BigCache;
  readonly #tags: Namespace;
  readonly #summaryKey: string;
  readonly #pathSummaryKey: string;

  constructor(cache: BigCache, prefix: string) {
    this.#cache = cache;
    this.#tags = new Namespace(prefix, 'next-tag');
    const summaries = new Namespace(prefix, 'next-tag-summary');
    this.#summaryKey = summaries.key('');
    this.#pathSummaryKey = summaries.key('paths');
  }

  /** What the revalidations of these tags, taken together, mean at present. */
  cutoffs(tags: readonly string[]): Cutoffs {
    const now = sharedNow();
    const cutoffs = { expiredAt: 0, staleAt: 0 };
    for (const tag of tags) {
      const record = this.#record(tag);
      cutoffs.expiredAt = Math.max(cutoffs.expiredAt, expiredAt(record, now));
      cutoffs.staleAt = Math.max(cutoffs.staleAt, record.readDoubleLE(STALE));
    }
    return cutoffs;
  }

  /** The deadlines of the revalidations after `time` that are on record. Unlike `cutoffs`, it guesses no lost ones. */
  deadlinesSince(time: number, tags: readonly string[]): number[] {
    const records = tags.map((tag) => this.#record(tag));
    return records.filter((record) => record.readDoubleLE(STALE) > time).map((record) => record.readDoubleLE(DEADLINE));
  }

  /** The time for a computation that begins now. Lost summaries are made first, or they would expire the result. */
  begin(): number {
    this.#summary(this.#summaryKey);
    this.#summary(this.#pathSummaryKey);
    return sharedNow();
  }

  /**
   * Gives these tags their records, or writes them again. A cache that evicts in the order of writing then keeps a
   * record for as long as the newest entry that needs it, also the record of a layout that every page has.
   */
  renew(tags: readonly string[]): void {
    for (const tag of tags) this.#rewrite(this.#tags.key(tag), this.#record(tag));
  }

  /** Writes the summaries again, for the same reason. */
  renewSummaries(): void {
    for (const key of [this.#summaryKey, this.#pathSummaryKey]) this.#rewrite(key, this.#summary(key));
  }

  /** Makes the tags' entries stale, and expires them at the deadline that `durations` gives. */
  revalidate(tags: readonly string[], durations: Durations | undefined): void {
    if (!tags.every((tag) => typeof tag === 'string')) throw new TypeError('tags must be strings');
    const now = sharedNow();
    const deadline = deadlineOf(now, durations);
    // The records are made first, or they would take this revalidation from a summary as an immediate one.
    for (const tag of tags) this.#record(tag);
    // The summaries come before the records, so that a record can be lost from the moment it is written.
    this.#summarize(this.#summaryKey, tags, now);
    this.#summarize(this.#pathSummaryKey, tags.filter(isPathTag), now);
    for (const tag of tags) {
      this.#update(
        this.#tags.key(tag),
        () => this.#record(tag),
        (record) => addRevalidation(record, now, deadline),
      );
    }
  }

  #record(tag: string): Buffer {
    return this.#readOrMake(this.#tags.key(tag), RECORD_BYTES, () => {
      const summary = this.#summary(isPathTag(tag) ? this.#pathSummaryKey : this.#summaryKey);
      return listOf([summary.readDoubleLE(slotOffset(tag)), 0, 0]);
    });
  }

  /** The first summary covers the paths too, so a copy of it can stand in for a lost second one. */
  #summary(key: string): Buffer {
    return this.#readOrMake(key, SUMMARY_BYTES, () =>
      key === this.#summaryKey ? listOf(new Array(SLOTS).fill(sharedNow())) : this.#summary(this.#summaryKey),
    );
  }

  #summarize(key: string, tags: readonly string[], now: number): void {
    if (tags.length === 0) return;
    this.#update(
      key,
      () => this.#summary(key),
      (summary) => {
        for (const tag of tags) raise(summary, slotOffset(tag), now);
      },
    );
  }

  #rewrite(key: string, held: Buffer): void {
    this.#cache.compareAndSet(key, held, held, FOREVER);
  }

  /**
   * A plain `setIfAbsent(key, make())` could lose a revalidation: between `make` and the write, another process may
   * revalidate, and its record be evicted. So the key is first claimed with a UUID, and the write fails if anything has
   * happened to it since. Whoever finds a value of the wrong length takes it for a claim and completes it, so a process
   * that is killed in between blocks nobody.
   */
  #readOrMake(key: string, length: number, make: () => Buffer): Buffer {
    const held = this.#cache.get(key);
    if (held?.length === length) return held;
    const claim = held ?? randomUUID();
    if (held === undefined) this.#cache.setIfAbsent(key, claim, FOREVER);
    const made = make();
    this.#cache.compareAndSet(key, claim, made, FOREVER);
    return made;
  }

  #update(key: string, read: () => Buffer, change: (times: Buffer) => void): void {
    for (let attempt = 0; attempt < UPDATE_ATTEMPTS; attempt++) {
      const held = read();
      const changed = Buffer.from(held);
      change(changed);
      if (this.#cache.compareAndSet(key, held, changed, FOREVER)) return;
    }
    // What cannot be brought up to date is removed, since a loss is safe.
    this.#cache.delete(key);
  }
}

const isPathTag = (tag: string): boolean => tag.startsWith(PATH_TAG);

function expiredAt(record: Buffer, now: number): number {
  return Math.max(record.readDoubleLE(EXPIRED), record.readDoubleLE(DEADLINE) <= now ? record.readDoubleLE(STALE) : 0);
}

/** A record has room for one deadline. If an earlier revalidation's is still ahead, the sooner one holds for both. */
function addRevalidation(record: Buffer, now: number, deadline: number): void {
  const earlier = record.readDoubleLE(DEADLINE);
  raise(record, EXPIRED, deadline <= now ? now : expiredAt(record, now));
  raise(record, STALE, now);
  record.writeDoubleLE(earlier > now ? Math.min(earlier, deadline) : deadline, DEADLINE);
}

function raise(times: Buffer, offset: number, time: number): void {
  if (time > times.readDoubleLE(offset)) times.writeDoubleLE(time, offset);
}

function listOf(times: readonly number[]): Buffer {
  const list = Buffer.alloc(times.length * TIME_BYTES);
  for (const [index, time] of times.entries()) list.writeDoubleLE(time, index * TIME_BYTES);
  return list;
}

const FNV_OFFSET_BASIS = 0x811c9dc5;
const FNV_PRIME = 0x01000193;

/** Where the tag's slot is in the summary. The high bits of FNV-1a choose it, as the low ones are mixed less. */
function slotOffset(tag: string): number {
  let hash = FNV_OFFSET_BASIS;
  for (let index = 0; index < tag.length; index++) hash = Math.imul(hash ^ tag.charCodeAt(index), FNV_PRIME);
  return Math.floor(((hash >>> 0) / 2 ** 32) * SLOTS) * TIME_BYTES;
}
