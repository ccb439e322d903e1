/** Values on their way out of shared memory, to a Buffer of the caller's own, and on their way in. */
import { markAsUntransferable } from 'node:worker_threads';
import { type Aligned, LOOP_PAIR_WORDS, readBytes, readPairs, writeBytes, writePairs } from './copy.js';
import { META, VALUE_LENGTH, valueAddress, valueWords } from './entry.js';
import type { Pages } from './pages.js';

/** Small values are cut from slabs, as Buffer.allocUnsafe does, but aligned, so that they are copied by the word. */
const SLAB_BYTES = 65_536;
export const MAX_SLAB_VALUE = 8192;
export const STAGE_BYTES = 65_536;
/** Views of the stage up to this length are kept. */
const KEPT_VIEWS = 1024;

type Slicer = new (buffer: ArrayBufferLike, offset: number, length: number) => Buffer;

/** Node's own subclass of Uint8Array makes a Buffer without checking its arguments, in half the time. */
const Species = (Buffer as unknown as { [Symbol.species]?: Slicer })[Symbol.species];
const slice: (buffer: ArrayBufferLike, offset: number, length: number) => Buffer =
  Species !== undefined && (Species as unknown) !== Buffer && Species.prototype === Buffer.prototype
    ? (buffer, offset, length) => new Species(buffer, offset, length)
    : (buffer, offset, length) => Buffer.from(buffer, offset, length);

const viewsOf = (buffer: ArrayBuffer): Aligned => ({ words: new Int32Array(buffer), pairs: new BigInt64Array(buffer) });

const slab = { buffer: new ArrayBuffer(0), views: viewsOf(new ArrayBuffer(0)), used: 0 };

function renewSlab(): void {
  const buffer = new ArrayBuffer(SLAB_BYTES);
  // Transferring one value's buffer would empty its neighbours.
  markAsUntransferable(buffer);
  slab.views = viewsOf(buffer);
  slab.buffer = buffer;
  slab.used = 0;
}

function copyOutLarge(pages: Pages, address: number, length: number): Buffer {
  const value = Buffer.allocUnsafeSlow(length);
  readBytes(pages, address, value, 0, length);
  return value;
}

/** A new Buffer with the `length` bytes at an address. */
export function copyOut(pages: Pages, address: number, length: number): Buffer {
  if (length > MAX_SLAB_VALUE) return copyOutLarge(pages, address, length);
  const count = valueWords(length);
  if (slab.used + count >= slab.views.words.length) renewSlab();
  const start = slab.used;
  slab.used = start + count;
  readPairs(pages, address, slab.views, start, count);
  return slice(slab.buffer, start * 4, length);
}

/** A copy of an entry's value; the lock must be held. */
export const copyValue = (pages: Pages, entry: number): Buffer =>
  copyOut(pages, valueAddress(pages, entry, pages.words[entry + META]!), pages.words[entry + VALUE_LENGTH]!);

const stageBuffer = new ArrayBuffer(STAGE_BYTES);
const stageAligned = viewsOf(stageBuffer);
/** Private memory for a value on its way in or out. It is valid for as long as the current key is. */
export const stage = Buffer.from(stageBuffer);
const stageViews = new Array<Buffer | undefined>(KEPT_VIEWS + 1).fill(undefined);

export function copyToStage(pages: Pages, address: number, length: number): void {
  readPairs(pages, address, stageAligned, 0, valueWords(length));
}

/** The first `length` bytes of the stage. */
export function staged(length: number): Buffer {
  if (length > KEPT_VIEWS) return slice(stageBuffer, 0, length);
  stageViews[length] ??= slice(stageBuffer, 0, length);
  return stageViews[length];
}

/** A code unit takes at most three bytes of UTF-8. */
const MAX_STAGED_STRING = Math.floor(STAGE_BYTES / 3);

/** The view that steady() last put on the stage. */
let onStage: Uint8Array | undefined;

/**
 * A caller's value as bytes whose length cannot change. A view may track a shared buffer that another thread grows,
 * and would then overrun its entry. Short values go by the stage, which also aligns them.
 */
export function steady(value: Uint8Array | string): Uint8Array {
  const { length } = value;
  if (typeof value === 'string') {
    if (length > MAX_STAGED_STRING) return Buffer.from(value);
    onStage = staged(stage.write(value));
  } else if (length <= LOOP_PAIR_WORDS * 4) {
    if (length > 0) stage.set(value);
    onStage = staged(length);
  } else {
    const buffer = value.buffer as SharedArrayBuffer;
    return buffer.growable ? new Uint8Array(buffer, value.byteOffset, length) : value;
  }
  return onStage;
}

export function copyIn(pages: Pages, address: number, value: Uint8Array): void {
  if (value !== onStage || !writePairs(pages, address, stageAligned, valueWords(value.length))) {
    writeBytes(pages, address, value);
  }
}
