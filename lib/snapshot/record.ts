/**
 * One entry in a snapshot file. docs/snapshots.md is the specification.
 *
 *     flags | value length | key | deadline? | grace? | stale periods? | cost? | tag count and tags? | padding | value
 */
import { isUtf8 } from 'node:buffer';
import { BLOCK_HEADER_BYTES, damaged } from './format.js';

// The flags say which of the optional fields follow the key.
const HAS_DEADLINE = 1 << 0;
const HAS_GRACE = 1 << 1;
const HAS_COST = 1 << 2;
const HAS_TAGS = 1 << 3;
/** The one flag without a field: the lifetime is the cache's lifeWindow, not a ttl of the entry's own. */
const RENEWABLE = 1 << 4;
const HAS_STALE_WHILE_REVALIDATE = 1 << 5;
const HAS_STALE_IF_ERROR = 1 << 6;
const KNOWN_FLAGS =
  HAS_DEADLINE | HAS_GRACE | HAS_COST | HAS_TAGS | RENEWABLE | HAS_STALE_WHILE_REVALIDATE | HAS_STALE_IF_ERROR;

const DEFAULT_COST = 1;

const FLAGS_BYTES = 1;
const COUNT_BYTES = 4;
const FLOAT_BYTES = 8;
/** Copies to and from shared memory are several times as fast when both sides are aligned. */
const VALUE_ALIGNMENT = 8;
/** The most that a record takes besides its key, tags and value. */
const MAX_FIXED_BYTES = FLAGS_BYTES + 2 * COUNT_BYTES + 5 * FLOAT_BYTES + VALUE_ALIGNMENT;

/** Set in the length of a text that is UTF-16. That form is for text with a lone surrogate, which UTF-8 cannot hold. */
const UTF16_BIT = 2 ** 31;
const MAX_BYTES_PER_CODE_UNIT = 3;
const MAX_ASCII = 0x7f;
/** Up to this length a loop copies ASCII faster than a call into Node does. */
const SHORT_TEXT = 64;
/** Between values up to this length, keys lie so close together that it pays to decode STRETCH_BYTES at once. */
const DENSE_VALUE_BYTES = 256;
const STRETCH_BYTES = 4096;

/** All that a record holds but the bytes of its value. */
export interface RecordHead {
  readonly key: string;
  readonly valueLength: number;
  /** `Infinity` for an entry that never expires. */
  readonly deadline: number;
  readonly renewable: boolean;
  /** For how long after the deadline the entry is kept. */
  readonly grace: number;
  /** The entry's own stale periods, if it was given any. */
  readonly staleWhileRevalidate: number | undefined;
  readonly staleIfError: number | undefined;
  readonly cost: number;
  readonly tags: string[] | undefined;
}

/** No less than the bytes that a record takes. */
export function maxRecordBytes({ key, tags, valueLength }: RecordHead): number {
  let bytes = MAX_FIXED_BYTES + maxTextBytes(key) + valueLength;
  if (tags) for (const tag of tags) bytes += maxTextBytes(tag);
  return bytes;
}

function maxTextBytes(text: string): number {
  return COUNT_BYTES + text.length * MAX_BYTES_PER_CODE_UNIT;
}

function paddingAfter(offset: number): number {
  return -offset & (VALUE_ALIGNMENT - 1);
}

/** Fills a block with records. */
export class RecordWriter {
  readonly block: Buffer;
  /** The bytes in use, the block's header included. */
  length = BLOCK_HEADER_BYTES;
  entries = 0;
  readonly #view: DataView;

  constructor(capacity: number) {
    this.block = Buffer.allocUnsafeSlow(capacity);
    this.#view = new DataView(this.block.buffer);
  }

  /** The bytes still free. */
  get room(): number {
    return this.block.length - this.length;
  }

  /** Adds a record, which must fit. The caller copies the value to the offset that this returns. */
  add(head: RecordHead): number {
    const { key, valueLength, deadline, renewable, grace, staleWhileRevalidate, staleIfError, cost, tags } = head;
    const flagsAt = this.length;
    this.length += FLAGS_BYTES;
    this.#count(valueLength);
    this.#text(key);

    let flags = renewable ? RENEWABLE : 0;
    if (deadline !== Infinity) flags |= this.#float(HAS_DEADLINE, deadline);
    if (grace > 0) flags |= this.#float(HAS_GRACE, grace);
    if (staleWhileRevalidate !== undefined) flags |= this.#float(HAS_STALE_WHILE_REVALIDATE, staleWhileRevalidate);
    if (staleIfError !== undefined) flags |= this.#float(HAS_STALE_IF_ERROR, staleIfError);
    if (cost !== DEFAULT_COST) flags |= this.#float(HAS_COST, cost);
    if (tags?.length) {
      flags |= HAS_TAGS;
      this.#count(tags.length);
      for (const tag of tags) this.#text(tag);
    }
    this.block[flagsAt] = flags;

    // The block is uninitialized memory, and none of that may reach the file.
    for (let left = paddingAfter(this.length); left > 0; left--) this.block[this.length++] = 0;
    const valueAt = this.length;
    this.length += valueLength;
    this.entries++;
    return valueAt;
  }

  /** Empties the block for another use. */
  clear(): void {
    this.length = BLOCK_HEADER_BYTES;
    this.entries = 0;
  }

  #count(count: number): void {
    this.#view.setUint32(this.length, count, true);
    this.length += COUNT_BYTES;
  }

  /** Writes an optional field, and returns its flag. */
  #float(flag: number, number: number): number {
    this.#view.setFloat64(this.length, number, true);
    this.length += FLOAT_BYTES;
    return flag;
  }

  #text(text: string): void {
    const start = this.length + COUNT_BYTES;
    let bytes = text.length;
    let isUtf16 = false;
    if (text.length > SHORT_TEXT || !copyAscii(text, this.block, start)) {
      isUtf16 = !text.isWellFormed();
      bytes = this.block.write(text, start, text.length * MAX_BYTES_PER_CODE_UNIT, isUtf16 ? 'utf16le' : 'utf8');
    }
    this.#count(isUtf16 ? bytes + UTF16_BIT : bytes);
    this.length += bytes;
  }
}

/** False if the text turns out not to be ASCII. */
function copyAscii(text: string, target: Buffer, offset: number): boolean {
  for (let index = 0; index < text.length; index++) {
    const unit = text.charCodeAt(index);
    if (unit > MAX_ASCII) return false;
    target[offset + index] = unit;
  }
  return true;
}

function isAscii(bytes: Buffer, start: number, end: number): boolean {
  let seen = 0;
  for (let at = start; at < end; at++) seen |= bytes[at]!;
  return seen <= MAX_ASCII;
}

/** Reads the records of a block. A good checksum does not show that a sound program wrote them, so it checks each. */
export class RecordReader {
  readonly #block: Buffer;
  readonly #view: DataView;
  readonly #path: string;
  #at = BLOCK_HEADER_BYTES;
  #stretch = '';
  #stretchAt = 0;

  constructor(block: Buffer, path: string) {
    this.#block = block;
    this.#view = new DataView(block.buffer, block.byteOffset, block.length);
    this.#path = path;
  }

  /** Whether all the block's bytes have been read. */
  get done(): boolean {
    return this.#at === this.#block.length;
  }

  /** Reads the next record up to its value. */
  head(): RecordHead {
    const flags = this.#view.getUint8(this.#take(FLAGS_BYTES));
    if (flags & ~KNOWN_FLAGS) throw this.#malformed('has unknown flags');
    const valueLength = this.#count();
    const key = this.#text(valueLength <= DENSE_VALUE_BYTES);
    const deadline = flags & HAS_DEADLINE ? this.#float() : Number.POSITIVE_INFINITY;
    const grace = flags & HAS_GRACE ? this.#float() : 0;
    const staleWhileRevalidate = flags & HAS_STALE_WHILE_REVALIDATE ? this.#float() : undefined;
    const staleIfError = flags & HAS_STALE_IF_ERROR ? this.#float() : undefined;
    const cost = flags & HAS_COST ? this.#float() : DEFAULT_COST;
    const shortest = Math.min(grace, staleWhileRevalidate ?? 0, staleIfError ?? 0);
    if (Number.isNaN(deadline) || !(shortest >= 0)) throw this.#malformed('has an impossible lifetime');
    if (!(Number.isFinite(cost) && cost >= 0)) throw this.#malformed('has an impossible cost');
    const tags = flags & HAS_TAGS ? this.#tags() : undefined;
    this.#take(paddingAfter(this.#at));
    const renewable = (flags & RENEWABLE) !== 0;
    return { key, valueLength, deadline, renewable, grace, staleWhileRevalidate, staleIfError, cost, tags };
  }

  /** A view of the value that follows the head just read. */
  value({ valueLength }: RecordHead): Uint8Array {
    return new Uint8Array(this.#view.buffer, this.#block.byteOffset + this.#take(valueLength), valueLength);
  }

  /** Moves past so many bytes, and gives the offset of the first. */
  #take(bytes: number): number {
    const start = this.#at;
    if (bytes > this.#block.length - start) throw this.#malformed('runs past the end of its block');
    this.#at += bytes;
    return start;
  }

  #count(): number {
    return this.#view.getUint32(this.#take(COUNT_BYTES), true);
  }

  #float(): number {
    return this.#view.getFloat64(this.#take(FLOAT_BYTES), true);
  }

  #text(isDense = false): string {
    const length = this.#count();
    const isUtf16 = length >= UTF16_BIT;
    const bytes = isUtf16 ? length - UTF16_BIT : length;
    const start = this.#take(bytes);
    if (isDense && length <= SHORT_TEXT && isAscii(this.#block, start, this.#at)) return this.#ascii(start, this.#at);
    const text = this.#block.toString(isUtf16 ? 'utf16le' : 'utf8', start, this.#at);
    // Node decodes broken text without complaint, and that would be some other key.
    const isBroken = isUtf16
      ? bytes % 2 !== 0
      : text.includes('\ufffd') && !isUtf8(this.#block.subarray(start, this.#at));
    if (isBroken) throw this.#malformed('has a key or a tag that is not text');
    return text;
  }

  /** One call into Node decodes a stretch of the block, and the short texts in it are cut from that. */
  #ascii(start: number, end: number): string {
    if (end > this.#stretchAt + this.#stretch.length) {
      this.#stretch = this.#block.toString('latin1', start, start + STRETCH_BYTES);
      this.#stretchAt = start;
    }
    return this.#stretch.slice(start - this.#stretchAt, end - this.#stretchAt);
  }

  #tags(): string[] {
    const tags: string[] = [];
    for (let left = this.#count(); left > 0; left--) tags.push(this.#text());
    return tags;
  }

  #malformed(how: string): Error {
    return damaged(this.#path, `a record ${how}`);
  }
}
