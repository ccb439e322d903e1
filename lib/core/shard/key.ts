import { xxh64 } from '../xxhash.js';
import type { Arena } from './arena.js';
import { loopWords, readWords } from './copy.js';
import {
  EXTENDED,
  INTERNAL,
  KEY_LENGTH,
  keyOffset,
  keyWords,
  META,
  PLAIN_KEY_LENGTH,
  PLAIN_WORDS,
  shapeOf,
  UNLISTED,
  WIDE,
} from './entry.js';

/** Up to this many code units, a loop in JavaScript encodes faster than a call into Node. */
const SHORT_KEY = 48;
/** Up to this many words, hashing in JavaScript is faster than a call into xxhash. */
const SHORT_HASH = 96;
const NOT_LATIN1 = /[\u0100-\uffff]/;
/** Flipped in the hash of an internal key, so that a lease and its key's entry do not collide. The shard stays. */
export const INTERNAL_HASH_BIT = 1 << 31;

/** These bits of META equal a key's shape only in a user's plain entry with a key of that shape. */
const PLAIN_SHAPE = PLAIN_KEY_LENGTH | WIDE | UNLISTED | EXTENDED;

/** The secret that makes a cache's hashes unpredictable. */
export class Seed {
  readonly low: number;
  readonly high: number;
  private readonly whole: bigint;
  /** Called once, when the first key that needs xxhash is hashed. */
  onFirstLongKey: (() => void) | undefined = undefined;

  constructor(low: number, high: number) {
    this.low = low | 0;
    this.high = high | 0;
    this.whole = (BigInt(high >>> 0) << 32n) | BigInt(low >>> 0);
  }

  hashLongKey(bytes: Uint8Array): number {
    this.onFirstLongKey?.();
    this.onFirstLongKey = undefined;
    return Number(BigInt.asIntN(32, xxh64(bytes, this.whole)));
  }
}

/** Marvin's mixing. Unlike Murmur's or FNV's, it has no known keys that collide under every seed. */
export function hashWords(words: Int32Array, from: number, count: number, shape: number, seed: Seed): number {
  let low = seed.low;
  let high = seed.high ^ shape;
  for (let i = 0; i < count; i++) {
    low = (low + words[(from + i) | 0]!) | 0;
    high ^= low;
    low = (((low << 20) | (low >>> 12)) + high) | 0;
    high = ((high << 9) | (high >>> 23)) ^ low;
    low = (((low << 27) | (low >>> 5)) + high) | 0;
    high = (high << 19) | (high >>> 13);
  }
  return finishHash(low, high);
}

/** Spreads the last word over all bits. */
function finishHash(low: number, high: number): number {
  const first = (Math.imul(low ^ (high >>> 16), 0x85ebca6b) + high) | 0;
  const second = Math.imul(first ^ (first >>> 15), 0xc2b2ae35);
  return second ^ (second >>> 16);
}

/**
 * A string in the form that entries hold it: Latin-1 where it fits and UTF-16 otherwise, so that any two strings
 * differ, padded with zeros to whole words. One instance serves call after call, so that nothing is allocated.
 */
export class Key {
  words: Int32Array;
  /** The length in code units, and the flags WIDE and INTERNAL. */
  shape = 0;
  /** The words in use. */
  length = 0;
  hash = 0;
  private bytes: Buffer;

  constructor() {
    this.bytes = Buffer.alloc(4 * SHORT_KEY);
    this.words = new Int32Array(this.bytes.buffer);
  }

  encode(text: string, seed: Seed): void {
    if (text.length > SHORT_KEY || !this.packLatin1(text, 0, seed)) this.encodeUnusual(text, seed);
  }

  /** As `encode(prefix + text)`, without making that string. False unless both are short and Latin-1, and the prefix fills its words. */
  encodeAfter(prefix: Key, text: string, seed: Seed): boolean {
    if (prefix.shape > SHORT_KEY || prefix.shape !== prefix.length * 4) return false;
    if (text.length > SHORT_KEY || !this.packLatin1(text, prefix.length, seed)) return false;
    loopWords(prefix.words, 0, this.words, 0, prefix.length);
    this.hash = hashWords(this.words, 0, this.length, this.shape, seed);
    return true;
  }

  /** Whether the entry with this META is a user's, is plain, and has this key. */
  isInPlainEntry(words: Int32Array, entry: number, meta: number): boolean {
    return (meta & PLAIN_SHAPE) === this.shape && this.isAt(words, (entry + PLAIN_WORDS) | 0);
  }

  /** Whether its words lie side by side from this address on. */
  isAt(words: Int32Array, address: number): boolean {
    const { words: own, length } = this;
    let difference = 0;
    let i = 0;
    for (; ((i + 2) | 0) <= length; i = (i + 2) | 0) {
      difference |= (words[(address + i) | 0]! ^ own[i]!) | (words[(address + i + 1) | 0]! ^ own[(i + 1) | 0]!);
    }
    return (i < length ? difference | (words[(address + i) | 0]! ^ own[i]!) : difference) === 0;
  }

  /** Turns a user's key into the internal key of the same text, or back. */
  toggleInternal(): void {
    this.shape ^= INTERNAL;
    this.hash ^= INTERNAL_HASH_BIT;
  }

  /** Takes the words of a key that lies in shared memory. The hash is left as it is. */
  load(arena: Arena, address: number, shape: number): void {
    this.resize(shape);
    readWords(arena, address, this.words, 0, this.length);
  }

  /** The same for an entry's key. */
  loadEntry(arena: Arena, entry: number): void {
    this.load(arena, arena.advance(entry, keyOffset(arena.words, entry)), shapeOf(arena.words[entry + META]!));
  }

  toString(): string {
    const length = this.shape & KEY_LENGTH;
    return (this.shape & WIDE) === 0
      ? this.bytes.toString('latin1', 0, length)
      : this.bytes.toString('utf16le', 0, length * 2);
  }

  /** Packs from the word `start` on, and mixes as hashWords does on the way. False if a code unit needs two bytes. */
  private packLatin1(text: string, start: number, seed: Seed): boolean {
    const { words } = this;
    const { length } = text;
    let low = seed.low;
    let high = seed.high ^ length;
    let seen = 0;
    let at = start;
    for (let i = 0; i < length; i += 4) {
      let word = 0;
      if (i + 4 <= length) {
        const a = text.charCodeAt(i);
        const b = text.charCodeAt(i + 1);
        const c = text.charCodeAt(i + 2);
        const d = text.charCodeAt(i + 3);
        seen |= a | b | c | d;
        word = a | (b << 8) | (c << 16) | (d << 24);
      } else {
        for (let j = length - 1; j >= i; j--) {
          const unit = text.charCodeAt(j);
          seen |= unit;
          word = (word << 8) | unit;
        }
      }
      words[at++] = word;
      low = (low + word) | 0;
      high ^= low;
      low = (((low << 20) | (low >>> 12)) + high) | 0;
      high = ((high << 9) | (high >>> 23)) ^ low;
      low = (((low << 27) | (low >>> 5)) + high) | 0;
      high = (high << 19) | (high >>> 13);
    }
    this.shape = start * 4 + length;
    this.length = at;
    this.hash = finishHash(low, high);
    return seen <= 0xff;
  }

  private encodeUnusual(text: string, seed: Seed): void {
    const wide = text.length <= SHORT_KEY || NOT_LATIN1.test(text);
    this.resize(wide ? text.length | WIDE : text.length);
    const { words, bytes, length, shape } = this;
    words[length - 1] = 0;
    bytes.write(text, 0, wide ? 'utf16le' : 'latin1');
    this.hash =
      length <= SHORT_HASH
        ? hashWords(words, 0, length, shape, seed)
        : seed.hashLongKey(bytes.subarray(0, length * 4)) ^ shape;
  }

  private resize(shape: number): void {
    this.shape = shape;
    this.length = keyWords(shape);
    if (this.length <= this.words.length) return;
    const bytes = Buffer.alloc(this.length * 8);
    this.words = new Int32Array(bytes.buffer);
    this.bytes = bytes;
  }
}

const decoder = new Key();

/** The key of an entry. The lock must be held. */
export function keyOf(arena: Arena, entry: number): string {
  decoder.loadEntry(arena, entry);
  return decoder.toString();
}
