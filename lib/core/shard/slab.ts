/** Values on their way out of shared memory, to a Buffer of the caller's own. */
import { markAsUntransferable } from 'node:worker_threads';
import type { Arena } from './arena.js';
import { LOOP_BYTES, loopWords, readBytes } from './copy.js';
import { valueLength, valueOffset } from './entry.js';

/** A larger value gets memory of its own. */
export const MAX_SLAB_VALUE = 8192;
/** Slabs start small, as a thread may attach anew for each task. */
const FIRST_SLAB_BYTES = 1024;
const MAX_SLAB_BYTES = 65_536;

type Slicer = new (buffer: ArrayBufferLike, offset: number, length: number) => Buffer;

/** Node's own subclass of Uint8Array makes a Buffer without checking its arguments, in half the time. */
const Species = (Buffer as unknown as { [Symbol.species]?: Slicer })[Symbol.species];
const slice: (buffer: ArrayBufferLike, offset: number, length: number) => Buffer =
  Species !== undefined && (Species as unknown) !== Buffer && Species.prototype === Buffer.prototype
    ? (buffer, offset, length) => new Species(buffer, offset, length)
    : (buffer, offset, length) => Buffer.from(buffer, offset, length);

/**
 * Private memory that small values are cut from, as `Buffer.allocUnsafe` cuts from its pool. A value is first copied to
 * the free end, and then taken, or read there and left to be overwritten.
 */
export class Slab {
  private buffer = new ArrayBuffer(0);
  private bytes: Buffer = Buffer.from(this.buffer);
  words = new Int32Array(this.buffer);
  /** In words, and even, so that each value is aligned to 8 bytes. */
  used = 0;

  /** Copies the `length` bytes that lie `offset` words into an entry. They are at most MAX_SLAB_VALUE. */
  copy(arena: Arena, entry: number, offset: number, length: number): void {
    const count = (length + 3) >> 2;
    if (this.used + count >= this.words.length) this.renew(length);
    if (length <= LOOP_BYTES && arena.isInPage(entry, offset + count)) {
      loopWords(arena.words, entry + offset, this.words, this.used, count);
    } else {
      readBytes(arena, arena.advance(entry, offset), this.bytes, this.used * 4, length);
    }
  }

  /** The value that was copied last, to keep. */
  take(length: number): Buffer {
    const start = this.used;
    this.used = start + (((length + 7) >> 3) << 1);
    return slice(this.buffer, start * 4, length);
  }

  /** Copies it on, to the start of `target`. */
  copyOut(length: number, target: Uint8Array): void {
    target.set(slice(this.buffer, this.used * 4, length));
  }

  text(length: number): string {
    return this.bytes.toString(undefined, this.used * 4, this.used * 4 + length);
  }

  /** A copy of an entry's value, whatever its size. The lock must be held. */
  takeValueOf(arena: Arena, entry: number): Buffer {
    const length = valueLength(arena.words, entry);
    if (length > MAX_SLAB_VALUE) return copyLargeValue(arena, entry, length);
    this.copy(arena, entry, valueOffset(arena.words, entry), length);
    return this.take(length);
  }

  private renew(length: number): void {
    const wanted = Math.max(FIRST_SLAB_BYTES, this.bytes.length * 2, ((length + 7) & ~7) * 2);
    const buffer = new ArrayBuffer(Math.min(wanted, MAX_SLAB_BYTES));
    // Transferring one value's buffer would empty its neighbours.
    markAsUntransferable(buffer);
    const words = new Int32Array(buffer);
    this.bytes = slice(buffer, 0, buffer.byteLength);
    this.words = words;
    this.buffer = buffer;
    this.used = 0;
  }
}

export function copyValue(arena: Arena, entry: number, target: Uint8Array, to: number, length: number): void {
  readBytes(arena, arena.advance(entry, valueOffset(arena.words, entry)), target, to, length);
}

export function copyLargeValue(arena: Arena, entry: number, length: number): Buffer {
  const value = Buffer.allocUnsafeSlow(length);
  copyValue(arena, entry, value, 0, length);
  return value;
}
