import { equalsWords } from './copy.js';
import { EXTRAS, HEADER_WORDS, KEY_SHAPE, keyOffset, META } from './entry.js';
import { INDEX_CHAIN } from './header.js';
import type { Key } from './key.js';
import { PagedArray } from './paged-array.js';
import type { Pages } from './pages.js';

// A slot is two words. With the hash in it, a probe reads no entry but the one it looks for.
const SLOT_HASH = 0;
/** The entry's address; 0 in an empty slot. */
const SLOT_ENTRY = 1;
const SLOT_WORDS = 2;
export const SLOT_BYTES = SLOT_WORDS * 4;

const LINE_WORDS = 16;

export const MAX_LOAD = 0.75;
/** The number of 32-bit hashes. */
export const HASHES = 2 ** 32;

/**
 * The index from hash to entry: open addressing with linear probing, and no tombstones. A hash's home slot rises with
 * the hash, so the table can have any size, and a range of hashes is a range of slots whatever that size is.
 */
export class Table {
  readonly array: PagedArray;
  /** Keeps the compiler from dropping reads whose result is not needed. */
  sink = 0;
  /** The table's length in words. */
  private length = 0;
  /** From an unsigned hash to its home slot. */
  private scale = 0.5;
  private readonly pages: Pages;
  private readonly onCollision: () => void;

  constructor(pages: Pages, header: Int32Array, onCollision: () => void) {
    this.pages = pages;
    this.array = new PagedArray(pages, header, INDEX_CHAIN);
    this.onCollision = onCollision;
  }

  get slots(): number {
    return this.length >> 1;
  }

  /** The most entries that it may hold. */
  get capacity(): number {
    return this.slots * MAX_LOAD;
  }

  refresh(): void {
    this.array.refresh();
    this.length = this.array.pageCount << this.pages.shift;
    this.scale = this.slots / HASHES;
  }

  /** The entry with this key, or 0. Safe without the lock: it ends, whatever it reads. */
  find(key: Key): number {
    const { length } = this;
    const { directory } = this.array;
    const { words, shift, mask } = this.pages;
    const { hash } = key;
    for (let index = this.home(hash), left = length; left > 0; left -= SLOT_WORDS) {
      const slot = directory[index >> shift]! + (index & mask);
      const entry = words[slot + SLOT_ENTRY]!;
      if (entry === 0) break;
      if (words[slot + SLOT_HASH] === hash) {
        if (this.holds(entry, key)) return entry;
        this.onCollision();
      }
      index = index + SLOT_WORDS === length ? 0 : index + SLOT_WORDS;
    }
    return 0;
  }

  /** Asks for the cache line of a hash's slot. */
  prefetch(hash: number): void {
    this.sink = this.pages.words[this.array.address(this.home(hash))]!;
  }

  /** False if no entry has this hash. Safe without the lock. */
  mayHold(hash: number): boolean {
    const { words } = this.pages;
    for (let index = this.home(hash), left = this.length; left > 0; left -= SLOT_WORDS, index = this.step(index)) {
      const slot = this.array.address(index);
      if (words[slot + SLOT_ENTRY] === 0) break;
      if (words[slot + SLOT_HASH] === hash) return true;
    }
    return false;
  }

  insert(hash: number, entry: number): void {
    const { words } = this.pages;
    const slot = this.array.address(this.indexOf(hash, 0));
    words[slot + SLOT_HASH] = hash;
    words[slot + SLOT_ENTRY] = entry;
  }

  redirect(hash: number, from: number, to: number): void {
    this.pages.words[this.array.address(this.indexOf(hash, from)) + SLOT_ENTRY] = to;
  }

  remove(hash: number, entry: number): void {
    const { array, length } = this;
    const { words } = this.pages;
    let hole = this.indexOf(hash, entry);
    let holeSlot = array.address(hole);
    // Each later slot of the cluster moves into the hole, unless that would put it before its home.
    for (let index = this.step(hole); ; index = this.step(index)) {
      const slot = array.address(index);
      if (words[slot + SLOT_ENTRY] === 0) break;
      const fromHome = index - this.home(words[slot + SLOT_HASH]!);
      const fromHole = index - hole;
      if ((fromHome < 0 ? fromHome + length : fromHome) < (fromHole < 0 ? fromHole + length : fromHole)) continue;
      words[holeSlot + SLOT_HASH] = words[slot + SLOT_HASH]!;
      words[holeSlot + SLOT_ENTRY] = words[slot + SLOT_ENTRY]!;
      hole = index;
      holeSlot = slot;
    }
    words[holeSlot + SLOT_ENTRY] = 0;
  }

  /** Visits the entries whose unsigned hash is at least `from` and below `to`. */
  forEachBetween(from: number, to: number, visit: (entry: number, hash: number) => void): void {
    const { words } = this.pages;
    const start = this.home(from);
    const span = this.home(to - 1) - start;
    for (let index = start, passed = 0; passed < this.length; passed += SLOT_WORDS, index = this.step(index)) {
      const slot = this.array.address(index);
      const entry = words[slot + SLOT_ENTRY]!;
      const hash = words[slot + SLOT_HASH]! >>> 0;
      if (entry === 0 && passed >= span) return;
      if (entry !== 0 && hash >= from && hash < to) visit(entry, hash | 0);
    }
  }

  /**
   * Rehashes into `pageCount` pages; those it gains must be free. A growing table is rehashed where it lies, from the
   * last page down: every home moves up, so nearly every entry lands in the part that is done. The rest wait to the end.
   */
  resize(pageCount: number): void {
    const { array, pages } = this;
    const { directory } = array;
    const growing = pageCount > directory.length;
    const waiting: number[] = [];
    const page = new Int32Array(pages.size);
    if (growing) this.setPageCount(pageCount);
    for (let i = directory.length - 1; i >= 0; i--) {
      const shared = pages.words.subarray(directory[i]!, directory[i]! + pages.size);
      page.set(shared);
      shared.fill(0);
      for (let slot = 0; slot < page.length; slot += SLOT_WORDS) {
        const hash = page[slot + SLOT_HASH]!;
        const entry = page[slot + SLOT_ENTRY]!;
        if (entry !== 0 && !(growing && this.insertFrom(i << pages.shift, hash, entry))) waiting.push(hash, entry);
      }
    }
    if (!growing) this.setPageCount(pageCount);
    for (let i = 0; i < waiting.length; i += SLOT_WORDS) this.insert(waiting[i + SLOT_HASH]!, waiting[i + SLOT_ENTRY]!);
  }

  private setPageCount(pageCount: number): void {
    this.array.resize(pageCount);
    this.refresh();
  }

  /** Inserts, unless that would look at a slot before `start`. */
  private insertFrom(start: number, hash: number, entry: number): boolean {
    const { words } = this.pages;
    for (let index = this.home(hash); index >= start && index < this.length; index += SLOT_WORDS) {
      const slot = this.array.address(index);
      if (words[slot + SLOT_ENTRY] !== 0) continue;
      words[slot + SLOT_HASH] = hash;
      words[slot + SLOT_ENTRY] = entry;
      return true;
    }
    return false;
  }

  private home(hash: number): number {
    return ((hash >>> 0) * this.scale) << 1;
  }

  private step(index: number): number {
    return index + SLOT_WORDS === this.length ? 0 : index + SLOT_WORDS;
  }

  /** The first slot from the hash's home on that holds this address. */
  private indexOf(hash: number, entry: number): number {
    const { words } = this.pages;
    let index = this.home(hash);
    for (let left = this.length; words[this.array.address(index) + SLOT_ENTRY] !== entry; left -= SLOT_WORDS) {
      // Thrown under the lock, this has the shard rebuilt.
      if (left === 0) throw new Error('bigcache: the index of a shard is damaged');
      index = this.step(index);
    }
    return index;
  }

  private holds(entry: number, key: Key): boolean {
    const { pages } = this;
    const { words } = pages;
    // JavaScript has no prefetch. These reads ask for the entry's next two cache lines while the first is on its way;
    // the value's address depends on META, so its own reads would start only when that has come.
    if (entry + 2 * LINE_WORDS < words.length) this.sink = words[entry + LINE_WORDS]! ^ words[entry + 2 * LINE_WORDS]!;
    const meta = words[entry + META]!;
    if ((meta & KEY_SHAPE) !== key.shape) return false;
    const { length } = key;
    // Extras make an entry a line longer.
    if ((meta & EXTRAS) !== 0 && entry + 3 * LINE_WORDS < words.length) this.sink = words[entry + 3 * LINE_WORDS]!;
    if ((meta & EXTRAS) !== 0 || !pages.isInPage(entry, HEADER_WORDS + length)) return hasKeyWords(pages, entry, key);
    let difference = 0;
    for (let i = 0; i < length; i++) difference |= words[entry + HEADER_WORDS + i]! ^ key.words[i]!;
    return difference === 0;
  }
}

/** For a key that follows extras or crosses a page. */
function hasKeyWords(pages: Pages, entry: number, key: Key): boolean {
  return equalsWords(pages, pages.advance(entry, keyOffset(pages.words[entry + META]!)), key.words, key.length);
}
