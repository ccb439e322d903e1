/** The two simple uses that a shard has for a chain of pages. The third is the ring. */
import type { Arena } from './arena.js';
import { LAYOUT } from './header.js';

// A chain's two fields in the shard's header.
const FIRST_PAGE = 0;
const LENGTH = 1;

/** The pages that a shard has borrowed from an arena and does not use at the moment. */
export class FreePages {
  constructor(
    readonly arena: Arena,
    private readonly shard: number,
    private readonly header: Int32Array,
    private readonly field: number,
  ) {}

  get count(): number {
    return this.header[this.field + LENGTH]!;
  }

  /** Borrows what it lacks of `count` pages. False if the arena cannot lend all of that. */
  reserve(count: number): boolean {
    return this.count >= count || this.borrow(count - this.count);
  }

  /** Returns to the arena what it has beyond `count` pages, or all if the arena is waiting to shrink. */
  keep(count: number): void {
    const spare = this.count - (this.arena.hasSurplus ? 0 : count);
    if (spare > 0) this.giveBack(spare);
  }

  /** Takes a page off the list, which must have one. */
  take(): number {
    const { header, field } = this;
    const page = header[field + FIRST_PAGE]!;
    header[field + FIRST_PAGE] = this.arena.next(page);
    header[field + LENGTH]!--;
    return page;
  }

  add(page: number): void {
    const { header, field } = this;
    this.arena.link(page, header[field + FIRST_PAGE]!);
    header[field + FIRST_PAGE] = page;
    header[field + LENGTH]!++;
  }

  /** Makes the list anew, of all the shard's pages that are not in use. */
  rebuild(used: ReadonlySet<number>): void {
    this.header[this.field + LENGTH] = 0;
    for (const page of this.arena.pagesOf(this.shard)) if (!used.has(page)) this.add(page);
  }

  private borrow(count: number): boolean {
    return this.arena.lend(this.shard, count, (page) => this.add(page));
  }

  private giveBack(count: number): void {
    this.arena.takeBack(count, () => this.take());
  }
}

/** An array of words in a chain of pages. Each thread keeps its own directory of them, for access in constant time. */
export class PagedArray {
  /** The address of each page, as of this thread's last refresh. */
  directory: Int32Array = new Int32Array(0);
  private readonly arena: Arena;

  constructor(
    private readonly free: FreePages,
    private readonly header: Int32Array,
    private readonly field: number,
  ) {
    this.arena = free.arena;
  }

  get pageCount(): number {
    return this.directory.length;
  }

  /** The address of the word at `index`. */
  address(index: number): number {
    return this.directory[index >> this.arena.shift]! + (index & this.arena.mask);
  }

  refresh(): void {
    const { header, field, arena } = this;
    const directory = new Int32Array(header[field + LENGTH]!);
    for (let i = 0, page = header[field + FIRST_PAGE]!; i < directory.length; i++, page = arena.next(page)) {
      directory[i] = page << arena.shift;
    }
    this.directory = directory;
  }

  /** Adds zeroed pages, which must be free, or frees pages. */
  resize(length: number): void {
    const { header, field, arena, directory } = this;
    for (let i = directory.length, last = (directory.at(-1) ?? 0) >> arena.shift; i < length; i++) {
      const page = this.free.take();
      arena.words.fill(0, page << arena.shift, (page + 1) * arena.pageWords);
      if (last === 0) header[field + FIRST_PAGE] = page;
      else arena.link(last, page);
      last = page;
    }
    // The commit: this store alone decides which pages are the array's. A recovery changes LAYOUT too.
    Atomics.store(header, field + LENGTH, length);
    header[LAYOUT]!++;
    for (const start of directory.subarray(length)) this.free.add(start >> arena.shift);
    this.refresh();
  }

  clear(): void {
    for (const start of this.directory) this.arena.words.fill(0, start, start + this.arena.pageWords);
  }

  pages(): Int32Array {
    return this.directory.map((start) => start >> this.arena.shift);
  }
}
