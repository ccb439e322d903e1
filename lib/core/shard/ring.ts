import { type Arena, RING_DESCRIPTOR } from './arena.js';
import {
  costOf,
  DEAD,
  dueOf,
  END_OF_PAGE,
  HAS_TAGS,
  hasExtra,
  INTERNAL_RING,
  META,
  OUTBOX_RING,
  plainSize,
  sizeOf,
} from './entry.js';
import { NEXT_DUE, RING_COSTS, RINGS } from './header.js';
import { fence } from './lock.js';
import type { FreePages } from './pages.js';

// A ring's fields in the shard's header. A recovery trusts HEAD and TAIL, and derives the others from them.

/** The oldest page. */
const HEAD = 0;
/** The address just after the newest entry; 0 while the ring is empty. */
const TAIL = 1;
const COUNT = 2;
const LIVE_WORDS = 3;
const PAGE_COUNT = 4;
/** The next page of each of the passes that go through the ring, or 0. See maintenance.ts. */
export const SWEEP_CURSOR = 5;
export const PURGE_CURSOR = 6;
export const COMPACTION_CURSOR = 7;
const RING_FIELDS = 8;
/** Where the header has the number of internal records. */
export const INTERNAL_COUNT = RINGS + INTERNAL_RING * RING_FIELDS + COUNT;

// The ring's words in a page's descriptor. A recovery trusts FIRST, and derives the others.

const PREVIOUS = RING_DESCRIPTOR;
/** The address of the first entry that starts in the page, or 0, shifted left to make room for TAGGED. */
const FIRST = RING_DESCRIPTOR + 1;
/** An entry that starts in the page may have tags. */
const TAGGED = 1;
/** The words of live entries that lie in the page. */
const LIVE = RING_DESCRIPTOR + 2;
/** When the page joined the ring, by the arena's clock. */
const JOINED = RING_DESCRIPTOR + 3;
/** A Float64: no entry that starts in the page is due for the sweep before this time. */
const DUE = RING_DESCRIPTOR + 4;

/**
 * A queue of entries in a chain of pages. Entries join at the young end. A page leaves, wherever it lies, as soon as
 * nothing in it is live, so the oldest page always holds the oldest entry.
 */
export class Ring {
  readonly arena: Arena;
  private readonly base: number;

  constructor(
    readonly id: number,
    readonly free: FreePages,
    private readonly header: Int32Array,
    private readonly totals: Float64Array,
  ) {
    this.arena = free.arena;
    this.base = RINGS + id * RING_FIELDS;
  }

  /** The live entries, their size in words, and their cost. */
  get count(): number {
    return this.header[this.base + COUNT]!;
  }

  get liveWords(): number {
    return this.header[this.base + LIVE_WORDS]!;
  }

  get cost(): number {
    return this.totals[RING_COSTS + this.id]!;
  }

  get pageCount(): number {
    return this.header[this.base + PAGE_COUNT]!;
  }

  /** The words in its pages that are neither live nor still to be written. */
  get deadWords(): number {
    return this.pageCount * this.arena.pageWords - this.liveWords - this.room;
  }

  /** The oldest page and the youngest; 0 if it is empty. */
  get head(): number {
    return this.tail === 0 ? 0 : this.header[this.base + HEAD]!;
  }

  get tailPage(): number {
    return this.tail === 0 ? 0 : (this.tail - 1) >> this.arena.shift;
  }

  /** How long ago the oldest page joined, by the arena's clock. Without the lock this is a hint. */
  get age(): number {
    return this.arena.ticksSince(this.arena.words[this.arena.descriptor(this.head) + JOINED]!);
  }

  /** Makes the oldest page count as young, where it lies. */
  resetAge(): void {
    this.arena.words[this.arena.descriptor(this.head) + JOINED] = this.arena.tick();
  }

  /** The free pages that it takes to add an entry of this size, whose first `prefix` words must lie in one page. */
  pagesFor(size: number, prefix: number): number {
    const { room, arena } = this;
    return size <= room ? 0 : (size - (prefix <= room ? room : 0) + arena.mask) >> arena.shift;
  }

  /** Links the pages for one more entry, and returns its address. The entry is not in the ring before commit(). */
  open(size: number, prefix: number): number {
    return size <= this.room ? this.tail : this.extend(size, prefix);
  }

  /** Adds the entry that was written at the address from open(). */
  commit(entry: number, size: number): void {
    const { tailPage } = this;
    const end = this.countLive(entry, size);
    // The commit: all of the entry is written before it joins the ring.
    Atomics.store(this.header, this.base + TAIL, end);
    if (tailPage !== entry >> this.arena.shift && tailPage !== 0 && this.liveIn(tailPage) === 0) this.unlink(tailPage);
  }

  /** As open(), if the entry fits in the youngest page. Otherwise 0. */
  openInPage(size: number): number {
    return size <= this.room ? this.tail : 0;
  }

  /** As commit(), for a plain entry from openInPage(). */
  commitPlain(entry: number, size: number, deadline: number): void {
    const { arena, header, totals, base } = this;
    const { words, floats } = arena;
    const descriptor = arena.descriptor(entry >> arena.shift);
    header[base + COUNT]!++;
    header[base + LIVE_WORDS]! += size;
    totals[RING_COSTS + this.id]!++;
    words[descriptor + LIVE]! += size;
    if (words[descriptor + FIRST] === 0) words[descriptor + FIRST] = entry << 1;
    if (deadline < floats[(descriptor + DUE) >> 1]!) floats[(descriptor + DUE) >> 1] = deadline;
    if (deadline < totals[NEXT_DUE]!) totals[NEXT_DUE] = deadline;
    // The commit: all of the entry is written before it joins the ring.
    Atomics.store(header, base + TAIL, entry + size);
  }

  /** Takes an entry that is flagged DEAD out of the counts, and frees the pages that this leaves without live words. */
  drop(entry: number): void {
    const { header, base, arena, tailPage } = this;
    const { words } = arena;
    const size = sizeOf(words, entry);
    header[base + LIVE_WORDS]! -= size;
    this.addCost(-costOf(words, entry));
    for (let page = entry >> arena.shift, left = size, room = arena.pageWords - (entry & arena.mask); ; ) {
      const next = arena.next(page);
      const live = arena.descriptor(page) + LIVE;
      words[live]! -= Math.min(left, room);
      if (words[live] === 0 && page !== tailPage) this.unlink(page);
      if (left <= room) break;
      left -= room;
      page = next;
      room = arena.pageWords;
    }
    if (--header[base + COUNT]! === 0) this.clear();
  }

  /** As discard(), for a plain entry from oldest() that is not the last live one in its page. */
  dropOldestPlain(entry: number): void {
    const { arena, header, base } = this;
    const { words } = arena;
    const meta = words[entry + META]!;
    const size = plainSize(meta);
    // The commit, before the caller counts the removal.
    Atomics.store(words, entry + META, meta | DEAD);
    words[arena.descriptor(entry >> arena.shift) + LIVE]! -= size;
    header[base + LIVE_WORDS]! -= size;
    header[base + COUNT]!--;
    this.totals[RING_COSTS + this.id]!--;
  }

  /** Flags an entry DEAD and drops it, with nobody told. */
  discard(entry: number): void {
    // The commit, before any page is freed.
    Atomics.or(this.arena.words, entry + META, DEAD);
    this.drop(entry);
  }

  addCost(change: number): void {
    this.totals[RING_COSTS + this.id]! += change;
  }

  /** Notes in its page's descriptor, for the sweep and the purge, an entry that is new or may now fall due sooner. */
  announce(entry: number): void {
    const { arena, totals } = this;
    const { words, floats } = arena;
    const descriptor = arena.descriptor(entry >> arena.shift);
    const due = dueOf(words, entry);
    if (words[descriptor + FIRST] === 0) words[descriptor + FIRST] = entry << 1;
    if (hasExtra(words, entry, HAS_TAGS)) words[descriptor + FIRST]! |= TAGGED;
    if (due < floats[(descriptor + DUE) >> 1]!) floats[(descriptor + DUE) >> 1] = due;
    if (due < totals[NEXT_DUE]! && this.id !== OUTBOX_RING) totals[NEXT_DUE] = due;
  }

  /** The oldest live entry, or 0. */
  oldest(): number {
    if (this.count === 0) return 0;
    const { words } = this.arena;
    const first = this.arena.descriptor(this.head) + FIRST;
    let entry = words[first]! >> 1;
    while ((words[entry + META]! & DEAD) !== 0) entry += sizeOf(words, entry);
    words[first] = (entry << 1) | (words[first]! & TAGGED);
    return entry;
  }

  /** The address before which the entries of a page start. */
  endOf(page: number): number {
    return page === this.tailPage ? this.tail : (page + 1) * this.arena.pageWords;
  }

  /** The live entries that start in a page, oldest first. */
  entriesIn(page: number): number[] {
    const { words } = this.arena;
    const end = this.endOf(page);
    const entries: number[] = [];
    let entry = words[this.arena.descriptor(page) + FIRST]! >> 1;
    for (; entry !== 0 && entry < end && words[entry + META] !== END_OF_PAGE; entry += sizeOf(words, entry)) {
      if ((words[entry + META]! & DEAD) === 0) entries.push(entry);
    }
    return entries;
  }

  liveIn(page: number): number {
    return this.arena.words[this.arena.descriptor(page) + LIVE]!;
  }

  dueIn(page: number): number {
    return this.arena.floats[(this.arena.descriptor(page) + DUE) >> 1]!;
  }

  hasTagsIn(page: number): boolean {
    return (this.arena.words[this.arena.descriptor(page) + FIRST]! & TAGGED) !== 0;
  }

  /** Clears what announce() has noted for a page. The entries that stay must be announced again. */
  forget(page: number): void {
    this.arena.words[this.arena.descriptor(page) + FIRST]! &= ~TAGGED;
    this.arena.floats[(this.arena.descriptor(page) + DUE) >> 1] = Infinity;
  }

  previous(page: number): number {
    return this.arena.words[this.arena.descriptor(page) + PREVIOUS]!;
  }

  /** Puts a cursor on the oldest page. */
  rewind(cursor: number): void {
    this.header[this.base + cursor] = this.head;
  }

  /** Returns the page that a cursor is on, or 0 at the end, and moves the cursor on. */
  step(cursor: number): number {
    const page = this.header[this.base + cursor]!;
    if (page !== 0) this.header[this.base + cursor] = this.arena.next(page);
    return page;
  }

  pages(): number[] {
    const pages: number[] = [];
    for (let page = this.head; page !== 0; page = page === this.tailPage ? 0 : this.arena.next(page)) pages.push(page);
    return pages;
  }

  /** Lets go of all entries, and frees their pages. */
  clear(): void {
    const pages = this.pages();
    // The commit, before the links are used for the free list.
    Atomics.store(this.header, this.base + TAIL, 0);
    this.resetCounts();
    for (const page of pages) this.free.add(page);
  }

  /** Rebuilds the links, the counts and the descriptors after a write was cut short. `visit` gets each live entry. */
  recover(visit: (entry: number) => void): void {
    const { words } = this.arena;
    const pages = this.pages();
    this.resetCounts();
    pages.forEach((page, i) => {
      this.arena.link(page, pages[i + 1] ?? 0);
      words[this.arena.descriptor(page) + PREVIOUS] = pages[i - 1] ?? 0;
      words[this.arena.descriptor(page) + LIVE] = 0;
    });
    this.header[this.base + PAGE_COUNT] = pages.length;
    for (const page of pages) {
      for (const entry of this.entriesIn(page)) {
        this.countLive(entry, sizeOf(words, entry));
        visit(entry);
      }
      if (this.liveIn(page) === 0 && page !== this.tailPage) this.unlink(page);
    }
    if (this.count === 0) this.clear();
  }

  private get tail(): number {
    return this.header[this.base + TAIL]!;
  }

  /** The words that are left in the youngest page. */
  private get room(): number {
    return ~(this.tail - 1) & this.arena.mask;
  }

  private resetCounts(): void {
    this.header.fill(0, this.base + COUNT, this.base + RING_FIELDS);
    // An empty ring starts again from 0, so that fractional costs leave no rounding behind.
    this.totals[RING_COSTS + this.id] = 0;
  }

  private extend(size: number, prefix: number): number {
    const { arena, header, base, room } = this;
    const { words } = arena;
    let entry = prefix <= room ? this.tail : 0;
    if (entry === 0 && room > 0) words[this.tail + META] = END_OF_PAGE;
    for (let left = this.pagesFor(size, prefix), last = this.tailPage; left > 0; left--) {
      const page = this.free.take();
      const descriptor = arena.descriptor(page);
      words[descriptor + PREVIOUS] = last;
      words[descriptor + FIRST] = words[descriptor + LIVE] = 0;
      words[descriptor + JOINED] = arena.tick();
      this.forget(page);
      arena.link(page, 0);
      if (last === 0) header[base + HEAD] = page;
      else arena.link(last, page);
      header[base + PAGE_COUNT]!++;
      entry ||= page << arena.shift;
      last = page;
    }
    return entry;
  }

  /** Takes an entry into the counts. Returns the address just after it. */
  private countLive(entry: number, size: number): number {
    const { arena, header, base } = this;
    const { words } = arena;
    header[base + COUNT]!++;
    header[base + LIVE_WORDS]! += size;
    this.addCost(costOf(words, entry));
    this.announce(entry);
    for (let address = entry, left = size; ; address = arena.next(address >> arena.shift) << arena.shift) {
      const part = Math.min(left, arena.pageWords - (address & arena.mask));
      words[arena.descriptor(address >> arena.shift) + LIVE]! += part;
      left -= part;
      if (left === 0) return address + part;
    }
  }

  /** Takes a page out of the chain. It is not the youngest. */
  private unlink(page: number): void {
    const { arena, header, base } = this;
    const previous = this.previous(page);
    const next = arena.next(page);
    if (previous === 0) header[base + HEAD] = next;
    else arena.link(previous, next);
    // The page must have left the ring before its link is used for the free list.
    fence();
    arena.words[arena.descriptor(next) + PREVIOUS] = previous;
    for (let cursor = base + SWEEP_CURSOR; cursor < base + RING_FIELDS; cursor++) {
      if (header[cursor] === page) header[cursor] = next;
    }
    header[base + PAGE_COUNT]!--;
    this.free.add(page);
  }
}
