import { LAYOUT } from './header.js';
import type { Pages } from './pages.js';

// Its two fields in the shard's header.
const FIRST_PAGE = 0;
const LENGTH = 1;

const NO_PAGES = new Int32Array(0);

/** An array of words in a chain of pages. Each thread keeps its own directory of them, for access in constant time. */
export class PagedArray {
  /** The address of each page, as of this thread's last refresh. */
  directory: Int32Array = NO_PAGES;
  private readonly pages: Pages;
  private readonly header: Int32Array;
  private readonly field: number;

  constructor(pages: Pages, header: Int32Array, field: number) {
    this.pages = pages;
    this.header = header;
    this.field = field;
  }

  get pageCount(): number {
    return this.directory.length;
  }

  /** The address of the word at `index`. */
  address(index: number): number {
    return this.directory[index >> this.pages.shift]! + (index & this.pages.mask);
  }

  refresh(): void {
    const { header, pages } = this;
    const length = header[this.field + LENGTH]!;
    if (length === 0) return;
    const directory = length === this.directory.length ? this.directory : new Int32Array(length);
    for (let i = 0, page = header[this.field + FIRST_PAGE]!; i < length; i++, page = pages.next(page)) {
      directory[i] = page << pages.shift;
    }
    this.directory = directory;
  }

  /** Adds zeroed pages, which must be free, or gives pages back, but never the first. */
  resize(length: number): void {
    const { header, pages, directory } = this;
    const before = directory.length;
    let last = before === 0 ? 0 : directory[before - 1]! >> pages.shift;
    for (let i = before; i < length; i++) {
      const page = pages.take();
      pages.words.fill(0, page << pages.shift, (page + 1) * pages.size);
      if (last === 0) header[this.field + FIRST_PAGE] = page;
      else pages.link(last, page);
      last = page;
    }
    // This store alone decides which pages are the array's, should the thread die here.
    header[this.field + LENGTH] = length;
    header[LAYOUT]!++;
    if (length < before) pages.give(directory[length]! >> pages.shift, before - length);
    this.refresh();
  }

  clear(): void {
    for (const start of this.directory) this.pages.words.fill(0, start, start + this.pages.size);
  }

  markPages(used: Uint8Array): void {
    for (const start of this.directory) used[start >> this.pages.shift] = 1;
  }
}
