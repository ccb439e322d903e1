/**
 * When each tag was revalidated. The cache's own tags cannot say that: Next.js names some tags only when it reads an
 * entry, and a revalidation may make entries stale before it expires them.
 *
 * Each tag has a record, and the cache may evict or refuse any of them. So there is also a summary: a fixed number of
 * slots, each with the latest revalidation of all tags that hash to it. A tag without a record counts as having expired
 * at the time in its slot, and a missing summary as if every tag had expired just now. A loss can thus cost a hit, but
 * it never brings an entry back.
 */
import { randomUUID } from 'node:crypto';
import type { BigCache } from '../../index.js';
import { Namespace } from '../namespace.js';
import { sharedNow } from './clock.js';

const SLOTS = 512;
/** Records and the summary are lists of times, each a double. */
const TIME_BYTES = 8;
/** In a record: entries begun before this time are expired. */
const EXPIRED = 0 * TIME_BYTES;
/** Entries begun before this time are stale. */
const STALE = 1 * TIME_BYTES;
/** At this time the stale entries expire. */
const DEADLINE = 2 * TIME_BYTES;

/** A claim is a UUID. No list of times has that length. */
const CLAIM_BYTES = 36;
/** Each failed attempt means that another writer got ahead, or that the cache refuses the record. */
const UPDATE_ATTEMPTS = 32;
/** The cache's `lifeWindow` is not for these records. */
const FOREVER = { ttl: 0 };

/** Entries whose computation began before one of these times are expired, or at least stale. */
export interface Cutoffs {
  expiredAt: number;
  staleAt: number;
}

export class Revalidations {
  readonly #cache: BigCache;
  readonly #tags: Namespace;
  readonly #summaryKey: string;

  constructor(cache: BigCache, prefix: string) {
    this.#cache = cache;
    this.#tags = new Namespace(prefix, 'next-tag');
    this.#summaryKey = new Namespace(prefix, 'next-tag-summary').key('');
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

  /** The time for a computation that begins now. A lost summary is made first, or it would expire the result. */
  begin(): number {
    this.#summary();
    return sharedNow();
  }

  /** Gives these tags their records, so that from now on other tags in their slots do not affect them. */
  track(tags: readonly string[]): void {
    for (const tag of tags) this.#record(tag);
  }

  /** Writes the summary again. A cache that evicts in the order of writing then keeps it longer than the entries. */
  renewSummary(): void {
    const summary = this.#summary();
    this.#cache.compareAndSet(this.#summaryKey, summary, summary, FOREVER);
  }

  /** Makes the tags' entries stale, and expires them after `durations.expire` seconds, or at once without it. */
  revalidate(tags: readonly string[], durations: { expire?: number | undefined } | undefined): void {
    if (!tags.every((tag) => typeof tag === 'string')) throw new TypeError('tags must be strings');
    if (tags.length === 0) return;
    const now = sharedNow();
    const deadline = durations ? now + (durations.expire ?? Infinity) * 1000 : now;
    // The records are made first, or they would take this revalidation from the summary as an immediate one.
    this.track(tags);
    // The summary comes before the records, so that a record can be lost from the moment it is written.
    this.#update(
      this.#summaryKey,
      () => this.#summary(),
      (summary) => {
        for (const tag of tags) raise(summary, slotOffset(tag), now);
      },
    );
    for (const tag of tags) {
      this.#update(
        this.#tags.key(tag),
        () => this.#record(tag),
        (record) => addRevalidation(record, now, deadline),
      );
    }
  }

  #record(tag: string): Buffer {
    return this.#readOrMake(this.#tags.key(tag), () => listOf([this.#summary().readDoubleLE(slotOffset(tag)), 0, 0]));
  }

  #summary(): Buffer {
    return this.#readOrMake(this.#summaryKey, () => listOf(new Array(SLOTS).fill(sharedNow())));
  }

  /**
   * A plain `setIfAbsent(key, make())` could lose a revalidation: between `make` and the write, another process may
   * revalidate, and its record be evicted. So the key is claimed first, and the write fails if anything has happened to
   * it since. Whoever finds a claim completes it, which is also how the claim of a killed process ends.
   */
  #readOrMake(key: string, make: () => Buffer): Buffer {
    const held = this.#cache.get(key);
    if (held !== undefined && held.length !== CLAIM_BYTES) return held;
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
