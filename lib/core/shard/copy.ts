/**
 * Copies to and from a chain of pages. The reading functions may run without the lock, over links and addresses that
 * are garbage: their loops are bounded by their arguments, and typed arrays answer a wild index without throwing.
 */
import type { Arena } from './arena.js';

/** Up to this many bytes, a loop over words beats making a view and calling into Node. */
export const LOOP_BYTES = 512;
const LOOP_WORDS = LOOP_BYTES / 4;
/** From this many bytes on, `fill` beats `set`, which copies shared memory in small steps even if both sides are aligned. */
const FILL_BYTES = 192;

const fill: (this: Uint8Array, source: Uint8Array, start: number, end: number) => void = Buffer.prototype.fill;

/** V8 checks both arrays anew in each round of a loop, so four words a round take half the time of one. */
export function loopWords(source: Int32Array, from: number, target: Int32Array, to: number, count: number): void {
  const end = (from + count) | 0;
  let i = from;
  let j = to;
  for (; ((i + 4) | 0) <= end; i = (i + 4) | 0, j = (j + 4) | 0) {
    target[j] = source[i]!;
    target[(j + 1) | 0] = source[(i + 1) | 0]!;
    target[(j + 2) | 0] = source[(i + 2) | 0]!;
    target[(j + 3) | 0] = source[(i + 3) | 0]!;
  }
  while (i < end) target[j++] = source[i++]!;
}

function copyBytes(source: Uint8Array, target: Uint8Array, to: number): void {
  if (source.length < FILL_BYTES) target.set(source, to);
  else fill.call(target, source, to, to + source.length);
}

/** A view of an arena's bytes. `subarray` takes longer, as it looks up which class to make. */
const viewOf = ({ bytes }: Arena, address: number, length: number): Uint8Array =>
  // An address that is garbage gives an empty view, where the constructor would throw.
  address >= 0 && address * 4 + length <= bytes.length
    ? new Uint8Array(bytes.buffer, bytes.byteOffset + address * 4, length)
    : new Uint8Array(0);

/** How many of `count` words from `address` on lie side by side in memory. */
function run(arena: Arena, address: number, count: number): number {
  let length = arena.pageWords - (address & arena.mask);
  for (let page = address >> arena.shift; length < count && arena.next(page) === page + 1; page++) {
    length += arena.pageWords;
  }
  return Math.min(length, count);
}

/** Where the chain goes on after a run. */
const after = (arena: Arena, address: number, length: number): number => arena.advance(address + length - 1, 1);

export function readWords(arena: Arena, address: number, target: Int32Array, to: number, count: number): void {
  for (let at = address, done = 0; done < count; ) {
    const length = run(arena, at, count - done);
    loopWords(arena.words, at, target, to + done, length);
    done += length;
    at = after(arena, at, length);
  }
}

export function writeWords(arena: Arena, address: number, source: Int32Array, count: number): void {
  for (let at = address, done = 0; done < count; ) {
    const length = run(arena, at, count - done);
    loopWords(source, done, arena.words, at, length);
    done += length;
    at = after(arena, at, length);
  }
}

export function equalsWords(arena: Arena, address: number, source: Int32Array, count: number): boolean {
  for (let at = address, done = 0; done < count; ) {
    const length = run(arena, at, count - done);
    for (let i = 0; i < length; i++) if (arena.words[at + i] !== source[done + i]) return false;
    done += length;
    at = after(arena, at, length);
  }
  return true;
}

export function readBytes(arena: Arena, address: number, target: Uint8Array, to: number, count: number): void {
  for (let at = address, done = 0; done < count; ) {
    const words = run(arena, at, Math.ceil((count - done) / 4));
    const length = Math.min(words * 4, count - done);
    copyBytes(viewOf(arena, at, length), target, to + done);
    done += length;
    at = after(arena, at, words);
  }
}

/** Writes from `skip` bytes into the word at `address` on. */
export function writeBytes(arena: Arena, address: number, source: Uint8Array, skip = 0): void {
  const count = source.length;
  for (let at = address, done = 0, skipped = skip; done < count; skipped = 0) {
    const words = run(arena, at, Math.ceil((skipped + count - done) / 4));
    const length = Math.min(words * 4 - skipped, count - done);
    const part = length === count ? source : new Uint8Array(source.buffer, source.byteOffset + done, length);
    copyBytes(part, arena.bytes, at * 4 + skipped);
    done += length;
    at = after(arena, at, words);
  }
}

/** Copies from one chain to another. */
export function copyChain(source: Arena, address: number, target: Arena, targetAddress: number, count: number): void {
  for (let from = address, to = targetAddress, left = count; ; ) {
    const length = run(target, to, run(source, from, Math.min(left, source.pageWords)));
    if (length <= LOOP_WORDS) loopWords(source.words, from, target.words, to, length);
    else copyBytes(viewOf(source, from, length * 4), target.bytes, to * 4);
    left -= length;
    if (left === 0) return;
    from = after(source, from, length);
    to = after(target, to, length);
  }
}
