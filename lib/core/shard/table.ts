import type { Arena } from './arena.js';
import { equalsWords } from './copy.js';
import { keyOffset, META, shapeOf } from './entry.js';
import { INDEX_CHAIN } from './header.js';
import type { Key } from './key.js';
import { type FreePages, PagedArray } from './pages.js';
import { prefetchRest } from './prefetch.js';

// A bucket is two words. With the hash in it, a probe reads no entry but the one that it looks for.
export const BUCKET_HASH = 0;
/** The entry's address; 0 in an empty bucket. */
export const BUCKET_ENTRY = 1;
export const BUCKET_WORDS = 2;
export const BUCKET_BYTES = BUCKET_WORDS * 4;

const MAX_LOAD = 0.78;
/** The number of 32-bit hashes. */
export const HASHES = 2 ** 32;

/** Thrown under the lock, this has the shard repaired. */
const damaged = (): Error => new Error('bigcache: the index of a shard is damaged');

/**
 * The index from hash to entry: open addressing with linear probing, and no tombstones. A hash's home bucket rises with
 * the hash, so the table can have any size, and a range of hashes is a range of buckets whatever that size is.
 */
export class Table {
  readonly array: PagedArray;
  /** The most entries that it may hold. */
  capacity = 0;
  /** The table's length in words. */
  length = 0;
  /** From an unsigned hash to its home bucket. */
  private scale = 0.5;
  private readonly arena: Arena;
  private readonly onCollision: () => void;

  constructor(free: FreePages, header: Int32Array, onCollision: () => void) {
    this.arena = free.arena;
    this.array = new PagedArray(free, header, INDEX_CHAIN);
    this.onCollision = onCollision;
  }

  get buckets(): number {
    return this.length >> 1;
  }

  refresh(): void {
    this.array.refresh();
    this.length = this.array.pageCount << this.arena.shift;
    this.scale = this.buckets / HASHES;
    this.capacity = (this.buckets * MAX_LOAD) | 0;
  }

  /** The entry with this key, or 0. It is safe without the lock, since its loops end even on garbage. */
  find(key: Key): number {
    const { length } = this;
    const { directory } = this.array;
    const { words, shift, mask } = this.arena;
    const { hash } = key;
    for (let index = this.home(hash), left = length; left > 0; left -= BUCKET_WORDS) {
      const bucket = directory[index >> shift]! + (index & mask);
      const entry = words[bucket + BUCKET_ENTRY]!;
      if (entry === 0) break;
      if (words[bucket + BUCKET_HASH] === hash) {
        if (this.holds(entry, key)) return entry;
        this.onCollision();
      }
      index = index + BUCKET_WORDS === length ? 0 : index + BUCKET_WORDS;
    }
    return 0;
  }

  /** The first entry with this hash, whatever its key; or 0. It is safe without the lock. */
  findHash(hash: number): number {
    return this.entryIn(this.probe(hash));
  }

  /** The address of the first bucket that has this hash or is empty; 0 if there is none. */
  probe(hash: number): number {
    const { length } = this;
    const { directory } = this.array;
    const { words, shift, mask } = this.arena;
    for (let index = this.home(hash), left = length; left > 0; left -= BUCKET_WORDS) {
      const bucket = (directory[index >> shift]! + (index & mask)) | 0;
      if (words[bucket + BUCKET_ENTRY] === 0 || words[bucket + BUCKET_HASH] === hash) return bucket;
      index = index + BUCKET_WORDS === length ? 0 : index + BUCKET_WORDS;
    }
    return 0;
  }

  entryIn(bucket: number): number {
    return bucket === 0 ? 0 : this.arena.words[bucket + BUCKET_ENTRY]! | 0;
  }

  /** Puts an entry in an empty bucket from probe(). */
  fill(bucket: number, hash: number, entry: number): void {
    const { words } = this.arena;
    words[bucket + BUCKET_HASH] = hash;
    words[bucket + BUCKET_ENTRY] = entry;
  }

  /** The address of a hash's home bucket, or 0 if there is no table. */
  homeAddress(hash: number): number {
    return this.length === 0 ? 0 : this.array.address(this.home(hash));
  }

  /** The table must have room. */
  insert(hash: number, entry: number): void {
    const { length } = this;
    const { directory } = this.array;
    const { words, shift, mask } = this.arena;
    for (let index = this.home(hash), left = length; left > 0; left -= BUCKET_WORDS) {
      const bucket = (directory[index >> shift]! + (index & mask)) | 0;
      if (words[bucket + BUCKET_ENTRY] === 0) {
        this.fill(bucket, hash, entry);
        return;
      }
      index = index + BUCKET_WORDS === length ? 0 : index + BUCKET_WORDS;
    }
    throw damaged();
  }

  redirect(hash: number, from: number, to: number): void {
    this.arena.words[this.array.address(this.indexOf(hash, from)) + BUCKET_ENTRY] = to;
  }

  remove(hash: number, entry: number): void {
    const { length } = this;
    const { directory } = this.array;
    const { words, shift, mask } = this.arena;
    let hole = this.indexOf(hash, entry);
    let holeBucket = (directory[hole >> shift]! + (hole & mask)) | 0;
    // Each later bucket of the cluster moves into the hole, unless that would put it before its home.
    for (let index = this.step(hole); ; index = this.step(index)) {
      const bucket = (directory[index >> shift]! + (index & mask)) | 0;
      const later = words[(bucket + BUCKET_ENTRY) | 0]!;
      if (later === 0) break;
      const laterHash = words[bucket + BUCKET_HASH]!;
      const fromHome = (index - this.home(laterHash)) | 0;
      const fromHole = (index - hole) | 0;
      // A distance is negative where the cluster runs round the table's end.
      if (fromHome + (length & (fromHome >> 31)) < fromHole + (length & (fromHole >> 31))) continue;
      words[holeBucket + BUCKET_HASH] = laterHash;
      words[(holeBucket + BUCKET_ENTRY) | 0] = later;
      hole = index;
      holeBucket = bucket;
    }
    words[holeBucket + BUCKET_ENTRY] = 0;
  }

  /** Visits the entries whose unsigned hash is at least `from` and below `to`. */
  forEachBetween(from: number, to: number, visit: (entry: number, hash: number) => void): void {
    const { words } = this.arena;
    const start = this.home(from);
    const span = this.home(to - 1) - start;
    for (let index = start, passed = 0; passed < this.length; passed += BUCKET_WORDS, index = this.step(index)) {
      const bucket = this.array.address(index);
      const entry = words[bucket + BUCKET_ENTRY]!;
      const hash = words[bucket + BUCKET_HASH]! >>> 0;
      if (entry === 0 && passed >= span) return;
      if (entry !== 0 && hash >= from && hash < to) visit(entry, hash | 0);
    }
  }

  /** Rehashes into `pageCount` pages. Those that it gains must be free. */
  resize(pageCount: number): void {
    const { array, arena } = this;
    const old = new Int32Array(this.length);
    array.directory.forEach((start, i) => {
      old.set(arena.words.subarray(start, start + arena.pageWords), i << arena.shift);
    });
    array.clear();
    array.resize(pageCount);
    this.refresh();
    for (let i = 0; i < old.length; i += BUCKET_WORDS) {
      if (old[i + BUCKET_ENTRY] !== 0) this.insert(old[i + BUCKET_HASH]!, old[i + BUCKET_ENTRY]!);
    }
  }

  /** The index of the first word of a hash's home bucket. */
  home(hash: number): number {
    return ((hash >>> 0) * this.scale) << 1;
  }

  private step(index: number): number {
    return index + BUCKET_WORDS === this.length ? 0 : index + BUCKET_WORDS;
  }

  /** The first bucket from the hash's home on that holds this address. */
  private indexOf(hash: number, entry: number): number {
    const { words } = this.arena;
    let index = this.home(hash);
    for (let left = this.length; words[this.array.address(index) + BUCKET_ENTRY] !== entry; left -= BUCKET_WORDS) {
      if (left === 0) throw damaged();
      index = this.step(index);
    }
    return index;
  }

  /** Whether an entry has this key. */
  holds(entry: number, key: Key): boolean {
    const { arena } = this;
    const { words } = arena;
    prefetchRest(words, entry);
    const meta = words[entry + META]!;
    if (shapeOf(meta) !== key.shape) return false;
    const offset = keyOffset(words, entry);
    if (arena.isInPage(entry, offset + key.length)) return key.isAt(words, entry + offset);
    return equalsWords(arena, arena.advance(entry, offset), key.words, key.length);
  }
}
