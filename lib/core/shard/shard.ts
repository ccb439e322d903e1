import { type Control, VERSIONED } from '../threads/control.js';
import { Accounting } from './accounting.js';
import type { Arena } from './arena.js';
import { copyChain, readBytes, writeBytes } from './copy.js';
import type { Draft } from './draft.js';
import * as layout from './entry.js';
import { DEAD, META } from './entry.js';
import * as field from './header.js';
import { hashWords, type Key, type Seed } from './key.js';
import { LOCK, Lock, OWNER, SEQUENCE, type Threads, WRITING } from './lock.js';
import { Outbox } from './outbox.js';
import { FreePages, PagedArray } from './pages.js';
import { RemoveReason } from './reason.js';
import { recover } from './recovery.js';
import { Ring } from './ring.js';
import { Table } from './table.js';
import { raiseAllVersions, raiseVersion } from './versions.js';

/** In place of the time, for work that has not read the clock. No comparison with it holds, so nothing expires. */
export const NO_TIME = Number.NaN;
/** The mode of a lock that is taken only to look. Unlike with WRITING, optimistic readers go on meanwhile. */
export const READING = 0;
/** What removalCause() says of an entry that has no reason to leave. */
export const ALIVE = 0;
/** The free pages that writes leave to a shard, for entries that move. */
export const SPARE_PAGES = 3;
/** A shard keeps a few more, so that it need not go to the arena for each page. */
const KEPT_PAGES = SPARE_PAGES + 2;
/** In place of the result of an operation on a key: the shard may no longer serve that key, and nothing was done. */
export const MOVED = Symbol('the key has to be located again');

/** If one of these extras changes, so must the ring's counts, the page's descriptor or an account. */
const COUNTED_EXTRAS = layout.HAS_COST | layout.HAS_GRACE | layout.HAS_ACCOUNT;

/** All that a shard knows of the cache above it. These run under the shard's lock, so none may call a user's code. */
export interface Host {
  readonly control: Control;
  readonly threads: Threads;
  /** The shared word that counts the changes to the cache's settings. */
  readonly revisions: Int32Array;
  readonly seed: Seed;
  /** The time from which births are counted. */
  readonly epoch: number;
  /** The removals that callbacks listen to, with bit n for reason n, and whom to tell if one finds no memory. */
  readonly reports: { readonly reasons: number; noteFailure(): void };
  readonly budget: { readonly limited: boolean };
  readonly blocks: { addToAccount(account: number, items: number, bytes: number, evictions: number): void };
  /** Whether an entry with tags has been invalidated since it was written. It is also asked without the lock. */
  isInvalid(arena: Arena, entry: number): boolean;
  /** So many words are about to go to a shard's outbox. */
  reporting(shard: number, words: number): void;
  recovered(shard: number, lost: number): void;
  /** Two keys had one hash. It is also called without the lock. */
  collided(): void;
}

/** Where a shard lies. */
export interface Place {
  readonly header: Int32Array;
  readonly arena: Arena;
  readonly overflow: Arena;
  /** The numbers under which it borrows pages from those two. */
  readonly borrower: number;
  readonly outboxBorrower: number;
  /** One float, where it shows its cost to those who do not have its lock. */
  readonly publishedCost: Float64Array;
}

/**
 * One thread's view of a shard: a lock, an index and rings of entries, in pages that it borrows from an arena.
 *
 * This class and the others on the fast paths have `private` members. With `#`, a `set` takes a tenth longer on Node 20.
 */
export class Shard {
  /** This thread's number for the shard. Another thread may have another, so it must not be stored. */
  readonly id: number;
  /** The last revision of the settings in which this thread has seen it serve keys. */
  revision = -1;
  readonly header: Int32Array;
  /** The header's Float64 fields. */
  readonly totals: Float64Array;
  readonly lock: Lock;
  readonly control: Control;
  readonly arena: Arena;
  readonly free: FreePages;
  readonly table: Table;
  /** The policy's memory. It only grows, so readers may write to it without the lock. */
  readonly sketch: PagedArray;
  readonly main: Ring;
  readonly window: Ring;
  readonly internal: Ring;
  /** Those three, by their ids. */
  readonly rings: readonly Ring[];
  readonly outbox: Outbox;
  private readonly host: Host;
  readonly accounting: Accounting;
  private readonly publishedCost: Float64Array;
  private readonly revisions: Int32Array;
  private time = NO_TIME;
  private layout = 0;

  constructor(id: number, { header, arena, overflow, borrower, outboxBorrower, publishedCost }: Place, host: Host) {
    this.id = id;
    this.header = header;
    this.totals = new Float64Array(header.buffer, header.byteOffset, field.HEADER_BYTES / 8);
    this.host = host;
    this.control = host.control;
    this.revisions = host.revisions;
    this.lock = new Lock(header, host.threads);
    this.arena = arena;
    this.publishedCost = publishedCost;
    this.free = new FreePages(arena, borrower, header, field.FREE_CHAIN);
    this.table = new Table(this.free, header, () => host.collided());
    this.sketch = new PagedArray(this.free, header, field.SKETCH_CHAIN);
    this.main = new Ring(layout.MAIN_RING, this.free, header, this.totals);
    this.internal = new Ring(layout.INTERNAL_RING, this.free, header, this.totals);
    this.window = new Ring(layout.WINDOW_RING, this.free, header, this.totals);
    this.rings = [this.main, this.internal, this.window];
    const outboxPages = new FreePages(overflow, outboxBorrower, header, field.OUTBOX_FREE_CHAIN);
    this.outbox = new Outbox(new Ring(layout.OUTBOX_RING, outboxPages, header, this.totals));
    this.accounting = new Accounting(this, host);
  }

  /** The time of the operation that holds the lock. It may be NO_TIME. */
  get now(): number {
    return this.time;
  }

  /** The entries that the policy may evict, negative ones included, and their cost. */
  get count(): number {
    return this.main.count + this.window.count;
  }

  get cost(): number {
    return this.main.cost + this.window.cost;
  }

  /** The entries that `len()` counts. */
  get length(): number {
    return this.count - this.header[field.NEGATIVE_ENTRIES]!;
  }

  get pageCount(): number {
    return this.main.pageCount + this.window.pageCount + this.internal.pageCount;
  }

  /** Whether this thread's views of the index and of the arena are up to date. */
  get hasViews(): boolean {
    return this.header[field.LAYOUT] === this.layout && this.arena.isViewed;
  }

  /**
   * Whether its keys are sure to be here, and not in a new set of shards; see cache/move.ts. Ask after taking the lock
   * or beginning a read. Nothing moves out before the revision has changed, so a later move waits for that lock.
   */
  get isServing(): boolean {
    return this.revisions[0] === this.revision;
  }

  /** Whether the fast paths may use it. */
  get isViewed(): boolean {
    return this.hasViews && this.isServing;
  }

  /** Starts an optimistic read. False if a write is under way, or if this thread's views are out of date. */
  beginRead(): boolean {
    return this.lock.beginRead() && this.isViewed;
  }

  /** Runs `operation` with the lock held, at the time `now`. If it throws, the next holder repairs the shard. */
  write<A, B, R>(now: number, operation: (shard: Shard, a: A, b: B) => R, a?: A, b?: B): R {
    return this.locked(WRITING, now, operation, a, b);
  }

  /** The same, for an operation that only reads, or whose stores each stand alone. */
  inspect<A, B, R>(now: number, operation: (shard: Shard, a: A, b: B) => R, a?: A, b?: B): R {
    return this.locked(READING, now, operation, a, b);
  }

  /** ALIVE, or the reason for which the entry is as good as gone. */
  removalCause(entry: number): RemoveReason | typeof ALIVE {
    const { words } = this.arena;
    if (this.isInvalid(entry)) return RemoveReason.Deleted;
    const isExpired = layout.isExpired(words[entry + META]!, layout.deadlineOf(words, entry), this.time);
    return isExpired ? RemoveReason.Expired : ALIVE;
  }

  /** Whether a read would find what lies at this address, which may be 0. */
  isLive(entry: number): boolean {
    return entry !== 0 && (this.arena.words[entry + META]! & layout.ABSENT) === 0 && this.removalCause(entry) === ALIVE;
  }

  isInvalid(entry: number): boolean {
    return layout.hasExtra(this.arena.words, entry, layout.HAS_TAGS) && this.host.isInvalid(this.arena, entry);
  }

  hashOf(entry: number): number {
    const { words } = this.arena;
    const meta = words[entry + META]!;
    if ((meta & layout.EXTENDED) !== 0) return words[entry + layout.HASH]!;
    const shape = layout.shapeOf(meta);
    return hashWords(words, entry + layout.PLAIN_WORDS, layout.keyWords(shape), shape, this.host.seed);
  }

  ringOf(entry: number): Ring {
    return this.rings[layout.ringOf(this.arena.words[entry + META]!)]!;
  }

  /** Adds a measured draft to a ring and to the index. Both must have room. `bits` are added to its META. */
  insert(ring: Ring, key: Key, draft: Draft, bits = 0): void {
    const entry = ring.open(draft.size, draft.prefix);
    draft.write(this.arena, entry, key, (ring.id << layout.RING_SHIFT) | bits);
    ring.commit(entry, draft.size);
    this.table.insert(key.hash, entry);
    if ((draft.flags & layout.ABSENT) !== 0) this.header[field.NEGATIVE_ENTRIES]!++;
    if ((draft.extras & layout.HAS_ACCOUNT) !== 0) this.accounting.enter(entry);
  }

  /** Puts a draft that fits() in an entry's place. */
  overwrite(entry: number, draft: Draft): void {
    const { words } = this.arena;
    const meta = draft.metaOver(words[entry + META]!);
    // Updating the page's descriptor costs a cache miss. It is needed only if the entry may now fall due sooner.
    const isUnusual = (draft.extras & COUNTED_EXTRAS) !== 0 || draft.deadline < layout.deadlineOf(words, entry);
    if (isUnusual) this.ringOf(entry).addCost(draft.cost - layout.costOf(words, entry));
    this.raiseVersionOf(entry);
    this.accounting.retire(entry, RemoveReason.Replaced);
    draft.writeBody(this.arena, entry);
    // The commit: the entry was DEAD while it was half written.
    Atomics.store(words, entry + META, meta);
    if (isUnusual) this.changed(entry);
  }

  /** Adds the draft's value to that of an entry with the capacity for it. The entry takes its birth and deadline. */
  append(entry: number, draft: Draft): void {
    const { arena } = this;
    const { words } = arena;
    const meta = words[entry + META]! | layout.REWRITTEN;
    const length = words[entry + layout.VALUE_LENGTH]!;
    const endField = layout.extraAt(words, entry, layout.HAS_CAPACITY) + layout.VALUE_END;
    const end = words[endField] || arena.advance(entry, layout.valueOffset(words, entry) + (length >> 2));
    this.raiseVersionOf(entry);
    this.accounting.retire(entry, RemoveReason.Replaced);
    writeBytes(arena, end, draft.bytes, length & 3);
    words[endField] = arena.advance(end, ((length & 3) + draft.length) >> 2);
    words[entry + layout.VALUE_LENGTH] = length + draft.length;
    words[entry + layout.BIRTH] = draft.birth;
    layout.setFloatAt(words, entry + layout.DEADLINE, draft.deadline);
    // The commit: the entry was DEAD while its length and its bytes disagreed.
    Atomics.store(words, entry + META, meta);
    this.changed(entry);
  }

  setDeadline(entry: number, deadline: number): void {
    const { words } = this.arena;
    this.raiseVersionOf(entry);
    // A deadline takes two stores, so the entry is DEAD between them.
    const meta = Atomics.or(words, entry + META, DEAD);
    layout.setFloatAt(words, entry + layout.DEADLINE, deadline);
    Atomics.store(words, entry + META, meta | layout.OWN_DEADLINE);
    this.ringOf(entry).announce(entry);
  }

  /** Marks an entry that is expired, so that it stays so if the clock goes back. The address may be 0. */
  lapseIfExpired(entry: number): void {
    if (entry === 0 || this.removalCause(entry) !== RemoveReason.Expired) return;
    this.raiseVersionOf(entry);
    this.arena.words[entry + META]! |= layout.LAPSED;
  }

  remove(entry: number, reason: RemoveReason): void {
    this.raiseVersionOf(entry);
    this.accounting.retire(entry, reason);
    if ((this.arena.words[entry + META]! & layout.ABSENT) !== 0) this.header[field.NEGATIVE_ENTRIES]!--;
    this.table.remove(this.hashOf(entry), entry);
    this.ringOf(entry).drop(entry);
  }

  /** Removes an entry for this reason, unless it is expired or invalidated, and so has a reason of its own. */
  removeAs(entry: number, reason: RemoveReason): void {
    this.remove(entry, this.removalCause(entry) || reason);
  }

  /** Removes an entry to make room. */
  evict(entry: number): void {
    this.removeAs(entry, RemoveReason.NoSpace);
  }

  /**
   * Moves an entry to the young end of a ring, where its REWRITTEN and POLICY_BIT become `bits`. False if it stays where
   * it is: because it is due to go, or for want of pages.
   */
  move(entry: number, to: Ring, bits: number): boolean {
    const { arena, free } = this;
    const meta = arena.words[entry + META]!;
    const size = layout.sizeOf(arena.words, entry);
    const prefix = layout.prefixOf(arena.words, entry);
    // An invalidated entry must not move: it could slip behind the purge, and outlive the record that hides it.
    if (layout.dueOf(arena.words, entry) <= this.time || this.isInvalid(entry)) return false;
    const hash = this.hashOf(entry);
    const from = this.ringOf(entry);
    const needed = to.pagesFor(size, prefix);
    let image: Uint8Array | undefined;
    if (!free.reserve(needed)) {
      // The copy fits only in the original's pages, so the entry waits in private memory while those are freed.
      // A thread that dies here loses the entry.
      if (!free.reserve(needed - this.pagesFilledBy(entry))) return false;
      image = Buffer.allocUnsafeSlow(size * 4);
      readBytes(arena, entry, image, 0, image.length);
      raiseVersion(this.control, hash);
      from.discard(entry);
    }
    const copy = to.open(size, prefix);
    if (image === undefined) copyChain(arena, entry, arena, copy, size);
    else writeBytes(arena, copy, image);
    this.commitCopy(to, copy, size, (meta & ~(layout.REWRITTEN | layout.POLICY_BIT)) | bits);
    this.table.redirect(hash, entry, copy);
    // A thread that dies before this leaves the entry twice, and the recovery drops one.
    if (image === undefined) from.discard(entry);
    return true;
  }

  /** Adds a copy of another shard's entry to a ring and to the index. Both must have room. */
  insertCopy(ring: Ring, source: Arena, entry: number, hash: number): void {
    const meta = source.words[entry + META]!;
    const size = layout.sizeOf(source.words, entry);
    const copy = ring.open(size, layout.prefixOf(source.words, entry));
    copyChain(source, entry, this.arena, copy, size);
    this.commitCopy(ring, copy, size, meta);
    this.table.insert(hash, copy);
    if ((meta & layout.ABSENT) !== 0) this.header[field.NEGATIVE_ENTRIES]!++;
  }

  /** Drops an entry that lives on in another shard, so nobody is told. */
  discard(entry: number, hash: number): void {
    if ((this.arena.words[entry + META]! & layout.ABSENT) !== 0) this.header[field.NEGATIVE_ENTRIES]!--;
    this.table.remove(hash, entry);
    this.ringOf(entry).discard(entry);
    // The other shard has published this cost already.
    this.publishedCost[0] = this.cost;
  }

  /** How many pages the entry's removal is sure to free. Its last page may be the ring's youngest, which stays. */
  pagesFilledBy(entry: number): number {
    const { words, mask, shift } = this.arena;
    const offset = entry & mask;
    return Math.max(0, ((offset + layout.sizeOf(words, entry) - 1) >> shift) - (offset === 0 ? 0 : 1));
  }

  /** Empties the shard without a report for each entry. */
  clear(): void {
    const { length } = this;
    raiseAllVersions(this.control, this.table);
    for (const ring of this.rings) ring.clear();
    this.table.array.clear();
    this.header[field.NEGATIVE_ENTRIES] = 0;
    this.totals[field.REMOVED]! += length;
    this.totals[field.WRITES]!++;
  }

  /** Must come before any change to what an entry reads as. No view keeps an internal record. */
  private raiseVersionOf(entry: number): void {
    if (this.control.has(VERSIONED) && (this.arena.words[entry + META]! & layout.UNLISTED) === 0) {
      raiseVersion(this.control, this.hashOf(entry));
    }
  }

  private commitCopy(ring: Ring, copy: number, size: number, meta: number): void {
    const { words } = this.arena;
    words[copy + META] = (meta & ~layout.RING) | (ring.id << layout.RING_SHIFT);
    if (layout.hasExtra(words, copy, layout.HAS_CAPACITY)) {
      words[layout.extraAt(words, copy, layout.HAS_CAPACITY) + layout.VALUE_END] = 0;
    }
    ring.commit(copy, size);
  }

  /** Follows a change in place that matters to the sweep or to an account. */
  private changed(entry: number): void {
    this.ringOf(entry).announce(entry);
    this.accounting.enter(entry);
  }

  /** As `write` for the mode WRITING, and as `inspect` for READING. An operation that `isForKeys` may end as MOVED. */
  locked<A, B, R>(
    mode: number,
    now: number,
    operation: (shard: Shard, a: A, b: B) => R,
    a?: A,
    b?: B,
    isForKeys = false,
  ): R {
    const { header, lock } = this;
    try {
      const damaged = lock.acquire(mode);
      this.time = now;
      if (damaged || !this.hasViews) this.refresh(damaged);
      const result = isForKeys && !this.isServing ? (MOVED as R) : operation(this, a as A, b as B);
      if (this.free.count > KEPT_PAGES && mode === WRITING) this.free.keep(KEPT_PAGES);
      if (this.host.budget.limited && this.publishedCost[0] !== this.cost) this.publishedCost[0] = this.cost;
      lock.release();
      return result;
    } catch (error) {
      // The stack may have no room for a call, so the lock is broken right here.
      const { slot } = this.host.threads;
      if (slot !== 0 && (Atomics.load(header, LOCK) & OWNER) === slot) Atomics.and(header, LOCK, SEQUENCE);
      throw error;
    }
  }

  private refresh(damaged: boolean): void {
    // The write that was cut short may have resized something without saying so.
    if (damaged) this.header[field.LAYOUT]!++;
    const current = this.header[field.LAYOUT]!;
    this.arena.refresh();
    if (current === this.layout) return;
    this.table.refresh();
    this.sketch.refresh();
    this.layout = current;
    if (damaged) this.host.recovered(this.id, recover(this));
  }
}
