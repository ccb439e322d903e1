import type { Part, Region } from '../memory/memory.js';
import { monotonicNow } from '../memory/timers.js';
import { LOCK, OWNER as LOCK_OWNER, Lock, SEQUENCE, type Threads, WRITING } from './lock.js';
import { unlessBusy } from './waiting.js';

/** An arena's header in the control buffer. Its first two words and its last are its lock's. */
export const ARENA_HEADER_BYTES = 128;
/** The first page of the free list, and the list's length. */
const FREE_PAGE = 2;
const FREE_COUNT = 3;
/** Counts the pages that have joined a ring, modulo 2^32. It is the clock by which pages age. */
const TICK = 4;
/** The free pages that a large write is gathering. Smaller requests leave them alone. */
const WANTED = 5;
/** The pages allocated so far. Every read looks at it, so it has a cache line to itself. */
const PAGE_COUNT = 16;

// Each page has a descriptor. The first page of each group of pages holds the descriptors of that group, so the arena
// grows without moving anything, and page 0 and address 0 can stand for "none".

/** The next page of its chain. */
const NEXT = 0;
/** The shard that has borrowed it, plus 1; or 0 if it is free. The free lists can be made again from this. */
const OWNER = 1;
const NOBODY = -1;
/** The words from here on are the ring's that has the page; see ring.ts. */
export const RING_DESCRIPTOR = 2;
const DESCRIPTOR_SHIFT = 3;

/** The arena grows by at least this share of itself. */
const GROWTH_STEP = 1 / 64;
/** The most that it gives back to the system in one turn of its lock. That takes about a millisecond. */
const TRIM_BYTES = 4 * 2 ** 20;

export interface ArenaOptions {
  readonly region: Region;
  readonly header: Int32Array;
  readonly threads: Threads;
  readonly pageBytes: number;
  /** Where the region lies, and the most that it may grow to. */
  readonly part: Part;
  /** After the system has refused it memory, it does not ask again for so long. */
  readonly retryMs: number;
  /** Called under its lock after each try to grow. `failure` tells how that went. */
  readonly onGrowth: (arena: Arena) => void;
}

/** How many of the first `count` pages are for use, and not for descriptors. */
export const usablePages = (count: number, pageBytes: number): number =>
  count - Math.ceil(count / ((pageBytes / 4) >> DESCRIPTOR_SHIFT));

/**
 * Up to 4 GiB of shared memory, as equal pages that shards borrow and link into chains. An address counts 4-byte words,
 * so it stays a small integer. The arena's lock guards its free list, and is the last that a thread takes.
 */
export class Arena {
  // Views of a fixed length. One that tracks its buffer's growth is some fifty times slower.
  words: Int32Array = new Int32Array(0);
  floats: Float64Array = new Float64Array(0);
  bytes: Uint8Array = new Uint8Array(0);
  /** The words in a page, their logarithm, and the mask of an address's offset in its page. */
  readonly pageWords: number;
  readonly shift: number;
  readonly mask: number;
  /** The most pages that it may grow to. */
  limit: number;
  /** The pages that it keeps for good. Those beyond go back to the system once they are free. */
  keptPages: number;
  /** Why this thread's last try to grow it failed, if that was short of the limit. */
  failure: Error | undefined = undefined;
  private failedAt = 0;
  private isClosed = false;
  /** The pages that this thread's views cover. */
  private viewed = 0;
  private readonly groupMask: number;
  private readonly header: Int32Array;
  private readonly lock: Lock;

  constructor(private readonly options: ArenaOptions) {
    this.header = options.header;
    this.lock = new Lock(options.header, options.threads);
    this.pageWords = options.pageBytes >> 2;
    this.shift = 31 - Math.clz32(this.pageWords);
    this.mask = this.pageWords - 1;
    this.limit = this.keptPages = this.pagesIn(options.part.bytes);
    this.groupMask = (this.pageWords >> DESCRIPTOR_SHIFT) - 1;
  }

  get pageCount(): number {
    return this.header[PAGE_COUNT]!;
  }

  get allocatedBytes(): number {
    return this.pageCount * this.pageWords * 4;
  }

  get allocated(): Part {
    return { offset: this.options.part.offset, bytes: this.allocatedBytes };
  }

  /** The pages that are free, or that it can still grow by. Without the lock this is a hint. */
  get obtainable(): number {
    return this.header[FREE_COUNT]! + (this.isFullGrown ? 0 : this.limit - this.pageCount);
  }

  /** Whether it has reached its limit, or the system has refused to let it grow. */
  get isFullGrown(): boolean {
    return this.pageCount >= this.limit || this.failure !== undefined;
  }

  /** Whether it has more pages than it keeps for good. Shards then hold on to none that they do not use. */
  get hasSurplus(): boolean {
    return this.pageCount > this.keptPages;
  }

  pagesIn(bytes: number): number {
    return Math.floor(bytes / 4 / this.pageWords);
  }

  /** Whether this thread's views cover all pages. */
  get isViewed(): boolean {
    return this.header[PAGE_COUNT] === this.viewed;
  }

  refresh(): void {
    if (this.isViewed || this.isClosed) return;
    const count = Atomics.load(this.header, PAGE_COUNT);
    const { buffer, byteOffset } = this.options.region;
    this.floats = new Float64Array(buffer, byteOffset, (count * this.pageWords) / 2);
    this.bytes = new Uint8Array(buffer, byteOffset, count * this.pageWords * 4);
    this.words = new Int32Array(buffer, byteOffset, count * this.pageWords);
    this.viewed = count;
    this.options.region.onAllocated?.(this.allocatedBytes);
  }

  /** The address of a page's descriptor. */
  descriptor(page: number): number {
    return ((page & ~this.groupMask) << this.shift) + ((page & this.groupMask) << DESCRIPTOR_SHIFT);
  }

  next(page: number): number {
    return this.words[this.descriptor(page) + NEXT]! | 0;
  }

  link(page: number, next: number): void {
    this.words[this.descriptor(page) + NEXT] = next;
  }

  /** Whether `count` words from an address on lie in one page. */
  isInPage(address: number, count: number): boolean {
    return (address & this.mask) + count <= this.pageWords;
  }

  /** The address that lies `distance` words further along the chain. */
  advance(address: number, distance: number): number {
    let offset = (address & this.mask) + distance;
    let page = address >> this.shift;
    for (; offset >= this.pageWords; offset -= this.pageWords) page = this.next(page);
    return (page << this.shift) + offset;
  }

  /** Advances the arena's clock, and returns its time. */
  tick(): number {
    return Atomics.add(this.header, TICK, 1);
  }

  ticksSince(time: number): number {
    return (this.header[TICK]! - time) >>> 0;
  }

  /** Asks smaller requests to leave so many pages free. 0 withdraws that. */
  want(count: number): void {
    this.header[WANTED] = count;
  }

  /** Whether so many pages are free for a request of that size. Without the lock this is a hint. */
  hasFree(count: number): boolean {
    const { header } = this;
    const wanted = header[WANTED]!;
    if (count >= wanted) return header[FREE_COUNT]! >= count;
    // Each smaller request lowers the reservation, in case the thread that made it is dead. A living one renews it.
    header[WANTED] = wanted - 1;
    return header[FREE_COUNT]! >= count + wanted;
  }

  /** Lends `count` pages to a shard, or none. It grows if it must. `receive` gets each, from the highest down. */
  lend(shard: number, count: number, receive: (page: number) => void): boolean {
    if (this.failure !== undefined && monotonicNow() - this.failedAt >= this.options.retryMs) this.failure = undefined;
    if (this.isFullGrown && !this.hasFree(count)) return false;
    return this.locked(() => {
      const { header } = this;
      while (header[FREE_COUNT]! < count) if (!this.grow(count - header[FREE_COUNT]!)) return false;
      const pages: number[] = [];
      for (; pages.length < count; header[FREE_COUNT]!--) {
        pages.push(header[FREE_PAGE]!);
        header[FREE_PAGE] = this.next(header[FREE_PAGE]!);
      }
      // In order, so that a large value tends to get neighbouring pages, and is copied in one piece.
      for (const page of pages.sort((a, b) => b - a)) {
        this.words[this.descriptor(page) + OWNER] = shard + 1;
        receive(page);
      }
      return true;
    });
  }

  /** Takes back the `count` pages that `give` returns. Background work keeps them, rather than wait for the lock. */
  takeBack(count: number, give: () => number): void {
    unlessBusy(() =>
      this.locked(() => {
        for (let left = count; left > 0; left--) this.free(give());
      }),
    );
  }

  /** The pages that a shard has borrowed. Only the holder of that shard's lock changes which they are. */
  pagesOf(shard: number): number[] {
    const pages: number[] = [];
    for (let page = this.viewed - 1; page > 0; page--) {
      if ((page & this.groupMask) !== 0 && this.words[this.descriptor(page) + OWNER] === shard + 1) pages.push(page);
    }
    return pages;
  }

  /** Allocates so many bytes ahead of need. False if the system refuses them. */
  allocate(bytes: number): boolean {
    const count = Math.min(this.pagesIn(bytes), this.limit);
    return (
      count <= this.pageCount || this.locked(() => count <= this.pageCount || this.grow(count - this.pageCount, 0))
    );
  }

  /**
   * Gives some of the free pages at its end back to the system, as far as they are surplus. Returns how many, or
   * undefined if this thread has no way to give memory back.
   */
  trim(): number | undefined {
    return this.locked(() => {
      const { header, pageCount: before } = this;
      const { region, pageBytes } = this.options;
      // This tries the system out, and frees what a thread that was killed below has left.
      if (!region.truncate(this.allocatedBytes)) return undefined;
      const least = Math.max(this.keptPages, before - this.pagesIn(TRIM_BYTES));
      let count = before;
      while (count > least && this.words[this.descriptor(count - 1) + OWNER] === 0) count--;
      if (count === before) return 0;
      // The count goes down first, so that no page is ever counted which has no memory.
      Atomics.store(header, PAGE_COUNT, count);
      this.refresh();
      this.rebuildFreeList();
      region.truncate(count * pageBytes);
      return before - count;
    });
  }

  /** Lets go of the memory of an arena whose shards are empty for good. */
  close(): void {
    this.isClosed = true;
    this.options.region.close();
  }

  /** Takes the lock for a moment, so that what a dead holder left is repaired. */
  repair(): void {
    if (!this.lock.beginRead()) this.locked(() => undefined);
  }

  private locked<R>(operation: () => R): R {
    const { header } = this;
    try {
      const damaged = this.lock.acquire(WRITING);
      this.refresh();
      if (damaged) this.rebuildFreeList();
      const result = operation();
      this.lock.release();
      return result;
    } catch (error) {
      // The stack may have no room for a call, so the lock is broken right here.
      const { slot } = this.options.threads;
      if (slot !== 0 && (Atomics.load(header, LOCK) & LOCK_OWNER) === slot) Atomics.and(header, LOCK, SEQUENCE);
      throw error;
    }
  }

  private rebuildFreeList(): void {
    this.header[FREE_PAGE] = this.header[FREE_COUNT] = 0;
    for (const page of this.pagesOf(NOBODY)) this.free(page);
  }

  /** Grows by a step, or if the system refuses that, by the pages that are missing. */
  private grow(missing: number, step = GROWTH_STEP): boolean {
    const before = this.pageCount;
    if (before >= this.limit) return false;
    const { region, pageBytes, onGrowth } = this.options;
    let count = before;
    for (const more of new Set([Math.max(missing, Math.ceil(before * step)), missing])) {
      count = Math.min(before + more, this.limit);
      this.failure = region.allocate(before * pageBytes, count * pageBytes);
      if (this.failure === undefined) break;
    }
    if (this.failure === undefined) {
      // The commit. The descriptors of new pages name no owner, so a repair finds them free.
      Atomics.store(this.header, PAGE_COUNT, count);
      this.refresh();
      for (let page = count - 1; page >= before; page--) if ((page & this.groupMask) !== 0) this.free(page);
    } else this.failedAt = monotonicNow();
    onGrowth(this);
    return this.failure === undefined;
  }

  private free(page: number): void {
    const { header } = this;
    this.words[this.descriptor(page) + OWNER] = 0;
    this.link(page, header[FREE_PAGE]!);
    header[FREE_PAGE] = page;
    header[FREE_COUNT]!++;
  }
}
