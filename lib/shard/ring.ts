import { DEAD, HEADER_WORDS, META, sizeOf } from './entry.js';
import { RING_COSTS, RINGS } from './header.js';
import type { Pages } from './pages.js';

// A ring's fields in the shard's header. HEAD and TAIL are the truth; a recovery derives the others from the entries.

/** The address of the oldest entry. */
const HEAD = 0;
/** The address of the next entry to be written; 0 while the ring has no page. */
const TAIL = 1;
const COUNT = 2;
const LIVE_WORDS = 3;
const DEAD_WORDS = 4;
const RING_FIELDS = 5;

/** An entry starts only where its header fits the page. Sizes are even, so this much past its end decides that. */
const LOOKAHEAD = HEADER_WORDS - 2;

/** A queue of entries in a chain of pages: it takes pages at its young end and gives them back at its old end. */
export class Ring {
  readonly id: number;
  private readonly pages: Pages;
  private readonly header: Int32Array;
  private readonly totals: Float64Array;
  private readonly base: number;

  constructor(id: number, pages: Pages, header: Int32Array, totals: Float64Array) {
    this.id = id;
    this.pages = pages;
    this.header = header;
    this.totals = totals;
    this.base = RINGS + id * RING_FIELDS;
  }

  get head(): number {
    return this.header[this.base + HEAD]!;
  }

  get tail(): number {
    return this.header[this.base + TAIL]!;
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

  get deadWords(): number {
    return this.header[this.base + DEAD_WORDS]!;
  }

  /** How many page boundaries lie between an entry of this size and the one after it. */
  crossings(entry: number, size: number): number {
    return ((entry & this.pages.mask) + size + LOOKAHEAD) >> this.pages.shift;
  }

  /** The free pages that it takes to append an entry. */
  pagesFor(size: number): number {
    const { tail } = this;
    return this.crossings(tail, size) + (tail === 0 ? 1 : 0);
  }

  /** The address of the entry after this one. */
  following(entry: number, size: number): number {
    if (this.crossings(entry, size) === 0) return entry + size;
    const { pages } = this;
    const probe = pages.advance(entry, size + LOOKAHEAD);
    return Math.max(probe - LOOKAHEAD, probe & ~pages.mask);
  }

  /** Links the pages for one more entry and returns its address. It is not in the ring before commit(). */
  open(size: number): number {
    const { pages, header, base } = this;
    if (this.tail === 0) {
      const start = pages.take() << pages.shift;
      header[base + HEAD] = start;
      header[base + TAIL] = start;
    }
    const entry = this.tail;
    for (let left = this.crossings(entry, size), page = entry >> pages.shift; left > 0; left--) {
      const next = pages.take();
      pages.link(page, next);
      page = next;
    }
    return entry;
  }

  /** Adds the entry that was written after open(). `superseded`, if not 0, is an entry that dies in the same step. */
  commit(size: number, cost: number, superseded: number): void {
    const { words } = this.pages;
    const end = this.following(this.tail, size);
    // A thread is stopped only at a call or in a loop, so it makes both stores or neither.
    if (superseded !== 0) words[superseded + META]! |= DEAD;
    this.header[this.base + TAIL] = end;
    this.countLive(size, cost);
  }

  countLive(size: number, cost: number): void {
    this.header[this.base + COUNT]!++;
    this.header[this.base + LIVE_WORDS]! += size;
    this.totals[RING_COSTS + this.id]! += cost;
  }

  /** Books a live entry as dead. */
  countDeath(size: number, cost: number): void {
    const { header, base } = this;
    header[base + LIVE_WORDS]! -= size;
    header[base + DEAD_WORDS]! += size;
    // An empty ring starts again from 0, so that fractional costs leave no rounding behind.
    this.totals[RING_COSTS + this.id] = --header[base + COUNT]! === 0 ? 0 : this.cost - cost;
  }

  addCost(change: number): void {
    this.totals[RING_COSTS + this.id]! += change;
  }

  /** Passes dead entries at the old end, some `limit` words of them, and frees their pages. Returns the words. */
  trim(limit: number): number {
    const { pages, header, base } = this;
    let passed = 0;
    while (passed < limit && this.deadWords > 0) {
      const { head } = this;
      if ((pages.words[head + META]! & DEAD) === 0) break;
      const size = sizeOf(pages, head);
      const crossings = this.crossings(head, size);
      header[base + HEAD] = this.following(head, size);
      header[base + DEAD_WORDS]! -= size;
      if (crossings > 0) pages.give(head >> pages.shift, crossings);
      passed += size;
    }
    return passed;
  }

  /** The oldest live entry, or 0. */
  oldest(): number {
    this.trim(this.deadWords);
    return this.count === 0 ? 0 : this.head;
  }

  /** Lets go of all entries. A rebuild must follow. */
  abandon(): void {
    this.header[this.base + TAIL] = 0;
  }

  markPages(used: Uint8Array): void {
    const { pages, tail } = this;
    if (tail === 0) return;
    for (let page = this.head >> pages.shift; page !== tail >> pages.shift; page = pages.next(page)) used[page] = 1;
    used[tail >> pages.shift] = 1;
  }

  /** Derives the counts from the entries. `visit` gets each live one, and returns its cost. */
  recount(visit: (entry: number) => number): void {
    const { pages, header, base, tail } = this;
    header.fill(0, base + COUNT, base + RING_FIELDS);
    this.totals[RING_COSTS + this.id] = 0;
    if (tail === 0) return;
    for (let entry = this.head; entry !== tail; ) {
      const size = sizeOf(pages, entry);
      if ((pages.words[entry + META]! & DEAD) === 0) this.countLive(size, visit(entry));
      else header[base + DEAD_WORDS]! += size;
      entry = this.following(entry, size);
    }
  }
}
