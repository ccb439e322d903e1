import { readWords, writeWords } from './copy.js';
import type { Draft } from './draft.js';
import {
  ACCOUNT,
  BIRTH,
  costOf,
  DEAD,
  deadlineOf,
  dueOf,
  HAS_COST,
  HAS_GRACE,
  HAS_ORIGIN,
  HAS_TAGS,
  HASH,
  isExpired,
  KEY_LENGTH,
  LEASE,
  LEASE_RING,
  MAIN_RING,
  META,
  originOf,
  POLICY_BITS,
  REWRITTEN,
  RING,
  RING_SHIFT,
  ringOf,
  sizeOf,
  VALUE_LENGTH,
  WINDOW_RING,
} from './entry.js';
import * as field from './header.js';
import { type Host, NOT_STAGED } from './host.js';
import { Lock, OWNER, SEQUENCE, WRITING } from './lock.js';
import { PagedArray } from './paged-array.js';
import { Pages, TAGGED } from './pages.js';
import { RemoveReason } from './reason.js';
import { recover } from './recovery.js';
import { Ring } from './ring.js';
import { Table } from './table.js';

/** What fate() says of an entry that has no reason to leave. */
export const ALIVE = 0;

/** An age this close to 2^32 means that the clock went back. */
const NEGATIVE_AGE = 2 ** 32 - 2 ** 28;

/** Holds an entry while it moves; a larger one gets a buffer of its own. */
const transit = new Int32Array(16_384);

/** One thread's view of a shard: a lock, an index and three rings, over one pool of pages. */
export class Shard {
  readonly index: number;
  readonly header: Int32Array;
  /** The header's Float64 fields. */
  readonly totals: Float64Array;
  readonly host: Host;
  readonly lock: Lock;
  readonly pages: Pages;
  readonly table: Table;
  /** The policy's memory. It only grows, so readers may write to it without the lock. */
  readonly sketch: PagedArray;
  readonly main: Ring;
  readonly window: Ring;
  readonly leases: Ring;
  /** By ring id. */
  readonly rings: readonly Ring[];
  /** The time of the operation that holds the lock. NaN if it did not read the clock: then nothing expires. */
  now = Number.NaN;
  private layout = -1;

  constructor(index: number, buffer: SharedArrayBuffer, pageBytes: number, header: Int32Array, host: Host) {
    this.index = index;
    this.header = header;
    this.totals = new Float64Array(header.buffer, header.byteOffset, field.HEADER_BYTES / 8);
    this.host = host;
    this.lock = new Lock(header, host.owners);
    this.pages = new Pages(buffer, pageBytes, header, this.totals, (bytes) => host.grew(this, bytes));
    this.table = new Table(this.pages, header, () => host.collided());
    this.sketch = new PagedArray(this.pages, header, field.SKETCH_CHAIN);
    this.main = new Ring(MAIN_RING, this.pages, header, this.totals);
    this.leases = new Ring(LEASE_RING, this.pages, header, this.totals);
    this.window = new Ring(WINDOW_RING, this.pages, header, this.totals);
    this.rings = [this.main, this.leases, this.window];
  }

  /** The users' entries, and their cost. */
  get count(): number {
    return this.main.count + this.window.count;
  }

  get cost(): number {
    return this.main.cost + this.window.cost;
  }

  /** Sets up a new shard, before any other thread knows of it. False if the memory cannot be had. */
  format(indexPages: number, freePages: number): boolean {
    this.totals[field.NEXT_DUE] = Infinity;
    if (!this.pages.reserve(indexPages + freePages)) return false;
    this.table.resize(indexPages);
    return true;
  }

  /** Starts an optimistic read. False if a write is under way, or if this thread's views are out of date. */
  beginRead(): boolean {
    return this.lock.beginRead() && this.header[field.LAYOUT] === this.layout;
  }

  /** Runs `operation` with the lock held. If it throws, the next holder repairs the shard. */
  write<A, R>(operation: (shard: Shard, argument: A) => R, argument: A): R {
    return this.locked(WRITING, operation, argument);
  }

  /** The same, for an operation that changes nothing that an optimistic reader could see torn. */
  inspect<A, R>(operation: (shard: Shard, argument: A) => R, argument: A): R {
    return this.locked(0, operation, argument);
  }

  /** ALIVE, or the reason for which the entry is as good as gone. */
  fate(entry: number): RemoveReason | typeof ALIVE {
    const meta = this.pages.words[entry + META]!;
    if ((meta & HAS_TAGS) !== 0 && this.host.isVoid(this, entry)) return RemoveReason.Deleted;
    return isExpired(meta, deadlineOf(this.pages, entry), this.now) ? RemoveReason.Expired : ALIVE;
  }

  /**
   * Appends an entry and indexes it; there must be room. `bits` are its POLICY_BITS.
   * `superseded`, if not 0, is an entry with the same key that leaves unreported.
   */
  insert(ring: Ring, draft: Draft, bits = 0, superseded = 0): void {
    const { size, key } = draft;
    const entry = ring.open(size);
    draft.write(this.pages, entry, key.shape | draft.flags | (ring.id << RING_SHIFT) | bits);
    ring.commit(size, draft.cost, superseded);
    if (superseded === 0) {
      this.table.insert(key.hash, entry);
    } else {
      this.table.redirect(key.hash, superseded, entry);
      ring.countDeath(sizeOf(this.pages, superseded), costOf(this.pages, superseded));
    }
    if ((draft.flags & HAS_ORIGIN) !== 0) this.book(entry, 1, 0);
  }

  /** Puts a draft that fits() in an entry's place. */
  overwrite(entry: number, draft: Draft): void {
    const { pages } = this;
    const before = pages.words[entry + META]!;
    const meta = draft.key.shape | draft.flags | (before & (RING | POLICY_BITS)) | REWRITTEN;
    if ((meta & HAS_COST) !== 0) this.rings[ringOf(meta)]!.addCost(draft.cost - costOf(pages, entry));
    // The page's descriptor is one more cache miss, and it is right already unless the entry may fall due sooner.
    if ((meta & HAS_GRACE) !== 0 || draft.deadline < deadlineOf(pages, entry)) draft.announce(pages, entry);
    // Dead while it is half-written, so that a recovery drops it.
    this.retire(entry, RemoveReason.Replaced);
    draft.writeBody(pages, entry, meta);
    pages.words[entry + META] = meta;
    if ((meta & HAS_ORIGIN) !== 0) this.book(entry, 1, 0);
  }

  remove(entry: number, reason: RemoveReason): void {
    const { pages } = this;
    this.retire(entry, reason);
    this.table.remove(pages.words[entry + HASH]!, entry);
    this.rings[ringOf(pages.words[entry + META]!)]!.countDeath(sizeOf(pages, entry), costOf(pages, entry));
  }

  /** Removes an entry to make room. */
  evict(entry: number): void {
    this.remove(entry, this.fate(entry) || RemoveReason.NoSpace);
  }

  /**
   * Moves the oldest entry of a ring to the young end of `to`, where its REWRITTEN and POLICY_BITS become `bits`.
   * Returns false if it removed the entry instead: because it was due to go, or for want of a page.
   */
  move(entry: number, to: Ring, bits: number): boolean {
    const { pages } = this;
    const meta = pages.words[entry + META]!;
    const from = this.rings[ringOf(meta)]!;
    const size = sizeOf(pages, entry);
    const needed = to.pagesFor(size);
    const freed = from.crossings(entry, size);
    const due = dueOf(pages, entry);
    // An invalidated entry must not move: it could slip behind the purge, and outlive the record that hides it.
    const stale = due <= this.now || ((meta & HAS_TAGS) !== 0 && this.host.isVoid(this, entry));
    if (stale || !pages.reserve(needed - freed)) {
      this.evict(entry);
      return false;
    }
    const { words } = pages;
    const hash = words[entry + HASH]!;
    const cost = costOf(pages, entry);
    const inPlaceOfOriginal = needed > pages.free;
    let copy: number;
    from.countDeath(size, cost);
    if (needed + freed === 0) {
      copy = to.tail;
      words.copyWithin(copy, entry, entry + size);
    } else {
      const image = size <= transit.length ? transit : new Int32Array(size);
      readWords(pages, entry, image, 0, size);
      if (inPlaceOfOriginal) {
        // The copy needs the original's pages. A thread that dies in between loses this entry.
        words[entry + META] = meta | DEAD;
        from.trim(size);
      }
      copy = to.open(size);
      writeWords(pages, copy, image, size);
    }
    words[copy + META] = (meta & ~(RING | REWRITTEN | POLICY_BITS)) | (to.id << RING_SHIFT) | bits;
    pages.announce(copy, due, (meta & HAS_TAGS) === 0 ? 0 : TAGGED);
    to.commit(size, cost, inPlaceOfOriginal ? 0 : entry);
    this.table.redirect(hash, entry, copy);
    if (!inPlaceOfOriginal) from.trim(size);
    return true;
  }

  /** Reports an entry, marks it dead and counts it. The index and the ring's counts are left to the caller. */
  retire(entry: number, reason: RemoveReason): void {
    const { header, totals } = this;
    const { words } = this.pages;
    const meta = words[entry + META]!;
    if ((meta & LEASE) !== 0) {
      words[entry + META] = meta | DEAD;
      return;
    }
    const fill = (this.host.reasons & (1 << reason)) === 0 ? NOT_STAGED : this.host.stage(this, entry, reason);
    // No call and no loop from here to the count: a thread that is terminated has made all these stores or none.
    words[entry + META] = meta | DEAD;
    if (fill !== NOT_STAGED) {
      header[field.OUTBOX_FILL] = fill;
      header[field.PARCEL_ENTRY] = 0;
      totals[field.OUTBOX_SERIAL]!++;
    }
    totals[field.REMOVED]!++;
    if (reason === RemoveReason.Expired) totals[field.EXPIRED]!++;
    else if (reason === RemoveReason.NoSpace) this.countEviction(entry);
    if ((meta & HAS_ORIGIN) !== 0) this.book(entry, -1, reason === RemoveReason.NoSpace ? 1 : 0);
  }

  private locked<A, R>(mode: number, operation: (shard: Shard, argument: A) => R, argument: A): R {
    const { header, lock } = this;
    try {
      const damaged = lock.acquire(mode);
      if (damaged || header[field.LAYOUT] !== this.layout) this.refresh();
      if (damaged) recover(this);
      const result = operation(this, argument);
      if (damaged || mode !== 0) this.host.wrote(this);
      lock.release();
      return result;
    } catch (error) {
      // The stack may have no room for a call, so the lock is freed right here. Sleepers wake by their timeout.
      const holder = Atomics.load(header, field.LOCK) & OWNER;
      if (holder !== 0 && holder === this.host.owners.id) Atomics.and(header, field.LOCK, SEQUENCE);
      throw error;
    }
  }

  private refresh(): void {
    this.pages.refresh();
    this.table.refresh();
    this.sketch.refresh();
    this.layout = this.header[field.LAYOUT]!;
  }

  private countEviction(entry: number): void {
    const { totals, pages } = this;
    totals[field.EVICTED]!++;
    totals[field.COST_EVICTED]! += costOf(pages, entry);
    const elapsed = (this.now - this.host.epoch - pages.words[entry + BIRTH]!) >>> 0;
    const age = elapsed < NEGATIVE_AGE && !Number.isNaN(this.now) ? elapsed : 0;
    const bucket = age <= 1 ? 0 : (33 - Math.clz32(age - 1)) >> 1;
    totals[field.LIFETIMES + Math.min(bucket, field.LIFETIME_BUCKETS - 1)]!++;
    totals[field.LIFETIME_SUM]! += age;
  }

  private book(entry: number, items: number, evictions: number): void {
    const { words } = this.pages;
    const account = originOf(this.pages, entry, ACCOUNT);
    const bytes = (words[entry + META]! & KEY_LENGTH) + words[entry + VALUE_LENGTH]!;
    if (account !== 0) this.host.book(account, items, items * bytes, evictions);
  }
}
