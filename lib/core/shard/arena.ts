import type { Region } from '../memory/memory.js';
import { LOCK, OWNER as LOCK_OWNER, Lock, SEQUENCE, type Threads, unlessBusy, WRITING } from './lock.js';

/** An arena's header in the control buffer. It starts with the two words of its lock. */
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
/** The words from here on are the ring's that has the page; see ring.ts. */
export const RING_DESCRIPTOR = 2;
const DESCRIPTOR_SHIFT = 3;

/** The arena grows by at least this share of itself. */
const GROWTH_STEP = 1 / 64;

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
  /** The most pages that it can have. */
  readonly limit: number;
  /** Why this thread's last try to grow it failed, if that was short of the limit. */
  failure: Error | undefined = undefined;
  /** The pages that this thread's views cover. */
  private viewed = 0;
  private readonly groupMask: number;
  private readonly region: Region;
  private readonly header: Int32Array;
  private readonly threads: Threads;
  private readonly lock: Lock;
  private readonly onGrowth: (bytes: number) => void;

  constructor(
    region: Region,
    size: { readonly bytes: number; readonly pageBytes: number },
    header: Int32Array,
    threads: Threads,
    onGrowth: (bytes: number) => void,
  ) {
    this.region = region;
    this.header = header;
    this.threads = threads;
    this.lock = new Lock(header, threads);
    this.onGrowth = onGrowth;
    this.pageWords = size.pageBytes >> 2;
    this.shift = 31 - Math.clz32(this.pageWords);
    this.mask = this.pageWords - 1;
    this.limit = (size.bytes / size.pageBytes) | 0;
    this.groupMask = (this.pageWords >> DESCRIPTOR_SHIFT) - 1;
  }

  get pageCount(): number {
    return this.header[PAGE_COUNT]!;
  }

  get allocatedBytes(): number {
    return this.pageCount * this.pageWords * 4;
  }

  /** The pages that are free, or that it can still grow by. Without the lock this is a hint. */
  get obtainable(): number {
    return this.header[FREE_COUNT]! + this.limit - this.pageCount;
  }

  /** Whether this thread's views cover all pages. */
  get isViewed(): boolean {
    return this.header[PAGE_COUNT] === this.viewed;
  }

  refresh(): void {
    if (this.isViewed) return;
    const count = Atomics.load(this.header, PAGE_COUNT);
    const { buffer } = this.region;
    this.floats = new Float64Array(buffer, 0, (count * this.pageWords) / 2);
    this.bytes = new Uint8Array(buffer, 0, count * this.pageWords * 4);
    this.words = new Int32Array(buffer, 0, count * this.pageWords);
    this.viewed = count;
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
    // The wish wears off, as the thread that made it may be dead. One that lives renews it.
    header[WANTED] = wanted - 1;
    return header[FREE_COUNT]! >= count + wanted;
  }

  /** Lends `count` pages to a shard, or none. It grows if it must. `receive` gets each, from the highest down. */
  lend(shard: number, count: number, receive: (page: number) => void): boolean {
    if (this.pageCount === this.limit && !this.hasFree(count)) return false;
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

  /** Allocates so many bytes ahead of need. */
  allocate(bytes: number): void {
    const count = Math.floor(bytes / 4 / this.pageWords);
    this.locked(() => count <= this.pageCount || this.grow(count - this.pageCount));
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
      if (damaged) {
        header[FREE_PAGE] = header[FREE_COUNT] = 0;
        for (const page of this.pagesOf(-1)) this.free(page);
      }
      const result = operation();
      this.lock.release();
      return result;
    } catch (error) {
      // The stack may have no room for a call, so the lock is broken right here.
      const { slot } = this.threads;
      if (slot !== 0 && (Atomics.load(header, LOCK) & LOCK_OWNER) === slot) Atomics.and(header, LOCK, SEQUENCE);
      throw error;
    }
  }

  private grow(missing: number): boolean {
    const before = this.pageCount;
    const count = Math.min(before + Math.max(missing, Math.ceil(before * GROWTH_STEP)), this.limit);
    this.failure = count === before ? undefined : this.region.grow(count * this.pageWords * 4);
    if (count === before || this.failure !== undefined) return false;
    // The commit. New pages are zeros, so they have no owner, and a repair finds them free.
    Atomics.store(this.header, PAGE_COUNT, count);
    this.refresh();
    for (let page = count - 1; page >= before; page--) if ((page & this.groupMask) !== 0) this.free(page);
    this.onGrowth(this.allocatedBytes);
    return true;
  }

  private free(page: number): void {
    const { header } = this;
    this.words[this.descriptor(page) + OWNER] = 0;
    this.link(page, header[FREE_PAGE]!);
    header[FREE_PAGE] = page;
    header[FREE_COUNT]!++;
  }
}
