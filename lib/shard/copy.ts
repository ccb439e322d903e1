/**
 * Copies to and from a chain of pages. The reading functions may run without the lock, over links and addresses that
 * are garbage: their loops are bounded by their arguments, and typed arrays answer a wild index without throwing.
 */
import type { Pages } from './pages.js';

/** Up to this many words, a loop beats making a view for `set`. */
const LOOP_WORDS = 48;
export const LOOP_PAIR_WORDS = 2 * LOOP_WORDS;
/** From this many bytes on, a misaligned copy is worth the call into `fill`. */
const FILL_BYTES = 192;
const ALIGNMENT = 7;

const fill: (this: Uint8Array, source: Uint8Array, start: number, end: number) => void = Buffer.prototype.fill;

/** How many of `count` words from `address` on lie side by side in the buffer. */
function run(pages: Pages, address: number, count: number): number {
  let length = pages.size - (address & pages.mask);
  for (let page = address >> pages.shift; length < count && pages.next(page) === page + 1; page++) length += pages.size;
  return Math.min(length, count);
}

/** Where the chain goes on after a run that ends with its page. */
function after(pages: Pages, address: number, length: number): number {
  return pages.next((address + length - 1) >> pages.shift) << pages.shift;
}

function copyWords(source: Int32Array, from: number, target: Int32Array, to: number, count: number): void {
  if (count > LOOP_WORDS) target.set(source.subarray(from, from + count), to);
  else for (let i = 0; i < count; i++) target[to + i] = source[from + i]!;
}

/** `set` copies shared memory byte by byte unless both sides are aligned alike; `fill` never does. */
function copyBytes(source: Uint8Array, target: Uint8Array, to: number): void {
  if (source.length < FILL_BYTES || ((source.byteOffset ^ (target.byteOffset + to)) & ALIGNMENT) === 0) {
    target.set(source, to);
  } else {
    fill.call(target, source, to, to + source.length);
  }
}

export function readWords(pages: Pages, address: number, target: Int32Array, to: number, count: number): void {
  for (let at = address, done = 0; ; ) {
    const length = run(pages, at, count - done);
    copyWords(pages.words, at, target, to + done, length);
    done += length;
    if (done >= count) return;
    at = after(pages, at, length);
  }
}

export function writeWords(pages: Pages, address: number, source: Int32Array, count: number): void {
  if (pages.isInPage(address, count)) copyWords(source, 0, pages.words, address, count);
  else writeWordsAcross(pages, address, source, count);
}

function writeWordsAcross(pages: Pages, address: number, source: Int32Array, count: number): void {
  for (let at = address, done = 0; ; ) {
    const length = run(pages, at, count - done);
    copyWords(source, done, pages.words, at, length);
    done += length;
    if (done >= count) return;
    at = after(pages, at, length);
  }
}

export function equalsWords(pages: Pages, address: number, source: Int32Array, count: number): boolean {
  if (!pages.isInPage(address, count)) return equalsWordsAcross(pages, address, source, count);
  const { words } = pages;
  for (let i = 0; i < count; i++) if (words[address + i] !== source[i]) return false;
  return true;
}

function equalsWordsAcross(pages: Pages, address: number, source: Int32Array, count: number): boolean {
  const { words } = pages;
  for (let at = address, done = 0; ; ) {
    const length = run(pages, at, count - done);
    for (let i = 0; i < length; i++) if (words[at + i] !== source[done + i]) return false;
    done += length;
    if (done >= count) return true;
    at = after(pages, at, length);
  }
}

/** Private memory, seen as words and as pairs of them. */
export interface Aligned {
  readonly words: Int32Array;
  readonly pairs: BigInt64Array;
}

/** As readWords, where the address, `to` and `count` are all even. */
export function readPairs(pages: Pages, address: number, target: Aligned, to: number, count: number): void {
  if (count > LOOP_PAIR_WORDS || !pages.isInPage(address, count)) {
    readWords(pages, address, target.words, to, count);
    return;
  }
  const source = pages.pairs;
  const { pairs } = target;
  const end = (address + count) >> 1;
  // Unlike a word, a pair that is read out of bounds cannot be stored without an exception.
  if (address < 0 || end > source.length) return;
  for (let from = address >> 1, at = to >> 1; from < end; ) pairs[at++] = source[from++]!;
}

export function readBytes(pages: Pages, address: number, target: Uint8Array, to: number, count: number): void {
  for (let at = address, done = 0; done < count; ) {
    const words = run(pages, at, Math.ceil((count - done) / 4));
    const length = Math.min(words * 4, count - done);
    copyBytes(pages.bytes.subarray(at * 4, at * 4 + length), target, to + done);
    done += length;
    at = after(pages, at, words);
  }
}

/** As writeWords, for the first `count` words of private memory. False, and nothing is done, if a loop would be slow. */
export function writePairs(pages: Pages, address: number, source: Aligned, count: number): boolean {
  if (count > LOOP_PAIR_WORDS || !pages.isInPage(address, count)) return false;
  const target = pages.pairs;
  const { pairs } = source;
  for (let from = 0, at = address >> 1; from < count >> 1; ) target[at++] = pairs[from++]!;
  return true;
}

export function writeBytes(pages: Pages, address: number, source: Uint8Array): void {
  const count = source.length;
  for (let at = address, done = 0; done < count; ) {
    const words = run(pages, at, Math.ceil((count - done) / 4));
    const length = Math.min(words * 4, count - done);
    const part = length === count ? source : new Uint8Array(source.buffer, source.byteOffset + done, length);
    copyBytes(part, pages.bytes, at * 4);
    done += length;
    if (done < count) at = after(pages, at, words);
  }
}
