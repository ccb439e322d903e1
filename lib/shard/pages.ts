import { FREE_COUNT, FREE_PAGE, LAYOUT, NEXT_DUE, PAGE_COUNT } from './header.js';

// Each page has a descriptor. The first page of each group of pages holds the descriptors of that group, so the
// buffer grows without moving anything, and page 0 and address 0 can stand for "none".

const DESCRIPTOR_WORDS = 4;
/** The next page of its chain. */
const NEXT = 0;
/** The address of the first entry that starts in the page, or 0. Addresses are even; the low bit is TAGGED. */
export const FIRST = 1;
export const TAGGED = 1;
/** A Float64: no entry that starts in the page is due for the sweep before this time. */
export const DUE = 2;

/** The buffer grows by at least this share of itself. */
const GROWTH_STEP = 1 / 64;

const NO_WORDS = new Int32Array(0);
const NO_FLOATS = new Float64Array(0);
const NO_PAIRS = new BigInt64Array(0);
const NO_BYTES = new Uint8Array(0);

/** How many of the first `count` pages are free for use, and not descriptor pages. */
export function usablePages(count: number, pageBytes: number): number {
  return count - Math.ceil(count / (pageBytes / 4 / DESCRIPTOR_WORDS));
}

/**
 * A shard's buffer as a pool of equal pages, which its rings, index and sketch link into chains.
 * An address counts 4-byte words, so it stays a small integer up to 4 GiB.
 */
export class Pages {
  // Views of a fixed length: one that tracks the buffer's growth is some fifty times slower.
  words: Int32Array = NO_WORDS;
  floats: Float64Array = NO_FLOATS;
  /** For copying two words at a time. A Float64Array would do, but may change the bits of a NaN. */
  pairs: BigInt64Array = NO_PAIRS;
  bytes: Uint8Array = NO_BYTES;
  /** The words in a page, their logarithm, and the mask of an address's offset in its page. */
  readonly size: number;
  readonly shift: number;
  readonly mask: number;
  /** The most pages that the buffer can have. */
  readonly limit: number;
  readonly buffer: SharedArrayBuffer;
  private readonly groupMask: number;
  private readonly header: Int32Array;
  private readonly totals: Float64Array;
  private readonly onGrowth: (bytes: number) => void;

  constructor(
    buffer: SharedArrayBuffer,
    pageBytes: number,
    header: Int32Array,
    totals: Float64Array,
    onGrowth: (bytes: number) => void,
  ) {
    this.buffer = buffer;
    this.header = header;
    this.totals = totals;
    this.onGrowth = onGrowth;
    this.size = pageBytes >> 2;
    this.shift = 31 - Math.clz32(this.size);
    this.mask = this.size - 1;
    this.limit = (buffer.maxByteLength / pageBytes) | 0;
    this.groupMask = (this.size / DESCRIPTOR_WORDS - 1) | 0;
  }

  get count(): number {
    return this.header[PAGE_COUNT]!;
  }

  get free(): number {
    return this.header[FREE_COUNT]!;
  }

  /** Makes this thread's views cover the buffer as it is now. */
  refresh(): void {
    const length = this.count * this.size;
    if (length === this.words.length) return;
    this.floats = new Float64Array(this.buffer, 0, length / 2);
    this.pairs = new BigInt64Array(this.buffer, 0, length / 2);
    this.bytes = new Uint8Array(this.buffer, 0, length * 4);
    this.words = new Int32Array(this.buffer, 0, length);
  }

  /** The address of a page's descriptor. */
  descriptor(page: number): number {
    return ((page & ~this.groupMask) << this.shift) + (page & this.groupMask) * DESCRIPTOR_WORDS;
  }

  next(page: number): number {
    return this.words[this.descriptor(page) + NEXT]! | 0;
  }

  link(page: number, next: number): void {
    this.words[this.descriptor(page) + NEXT] = next;
  }

  /** Whether `count` words from an address on lie in one page. */
  isInPage(address: number, count: number): boolean {
    return (address & this.mask) + count <= this.size;
  }

  /** The address that lies `distance` words further along the chain. */
  advance(address: number, distance: number): number {
    return (address & this.mask) + distance < this.size ? address + distance : this.follow(address, distance);
  }

  /** Tells the sweeps of an entry: when it is due, and (TAGGED or 0) whether it has tags. */
  announce(entry: number, due: number, tagged: number): void {
    const { words, floats } = this;
    const descriptor = this.descriptor(entry >> this.shift);
    const first = words[descriptor + FIRST]!;
    if (first === 0 || due < floats[(descriptor + DUE) >> 1]!) floats[(descriptor + DUE) >> 1] = due;
    if (first === 0 || tagged !== 0) words[descriptor + FIRST] = (first || entry) | tagged;
    if (due < this.totals[NEXT_DUE]!) this.totals[NEXT_DUE] = due;
  }

  /** Grows the buffer, as far as it can, until `wanted` pages are free. Returns whether they are. */
  reserve(wanted: number): boolean {
    while (this.free < wanted) {
      const { count } = this;
      const step = Math.max(wanted - this.free, Math.ceil(count * GROWTH_STEP));
      if (count === this.limit || !this.grow(Math.min(count + step, this.limit))) return false;
    }
    return true;
  }

  /** Takes a page off the free list, which must have one. */
  take(): number {
    const { header } = this;
    const page = header[FREE_PAGE]!;
    header[FREE_PAGE] = this.next(page);
    header[FREE_COUNT]!--;
    return page;
  }

  /** Frees `count` pages of a chain. They stay in order, so a large value tends to get neighbouring pages again. */
  give(first: number, count: number): void {
    const { header, words } = this;
    let last = first;
    for (let left = count; ; last = this.next(last)) {
      words[this.descriptor(last) + FIRST] = 0;
      if (--left === 0) break;
    }
    this.link(last, header[FREE_PAGE]!);
    header[FREE_PAGE] = first;
    header[FREE_COUNT]! += count;
  }

  /** Makes the free list anew, of the pages that are not marked as used. */
  freeAllBut(used: Uint8Array): void {
    this.header[FREE_PAGE] = 0;
    this.header[FREE_COUNT] = 0;
    for (let page = this.count - 1; page > 0; page--) if (used[page] === 0) this.adopt(page);
  }

  private follow(address: number, distance: number): number {
    let offset = (address & this.mask) + distance;
    let page = address >> this.shift;
    for (; offset >= this.size; offset -= this.size) page = this.next(page);
    return (page << this.shift) + offset;
  }

  private grow(count: number): boolean {
    const { buffer, header } = this;
    const bytes = count * this.size * 4;
    try {
      if (bytes > buffer.byteLength) buffer.grow(bytes);
    } catch {
      return false;
    }
    const before = this.count;
    header[LAYOUT]!++;
    header[PAGE_COUNT] = count;
    this.refresh();
    for (let page = count - 1; page >= before; page--) this.adopt(page);
    this.onGrowth(bytes);
    return true;
  }

  private adopt(page: number): void {
    if ((page & this.groupMask) !== 0) this.give(page, 1);
  }
}
