/** Removals as they travel between threads: records of a few words, each followed by its key and its value. */
import { readWords } from '../shard/copy.js';
import {
  extraOf,
  HAS_REQUESTS,
  KEY_SHAPE,
  keyOffset,
  keyWords,
  META,
  VALUE_LENGTH,
  valueAddress,
  valueWords,
} from '../shard/entry.js';
import { decodeKey } from '../shard/key.js';
import type { Pages } from '../shard/pages.js';
import type { RemoveReason } from '../shard/reason.js';

const REASON = 0;
const SHAPE = 1;
const LENGTH = 2;
/** Saturates at 2^32 - 1. */
const REQUESTS = 3;
const KEY = 4;

/** In place of a reason: the write was refused. */
export const REJECTED = 0;

/** What the callbacks hear. */
export interface Removal {
  readonly key: string;
  readonly value: Buffer;
  readonly reason: RemoveReason | typeof REJECTED;
  readonly requestCount: number;
}

/** Records that did not fit in a shard's outbox. `serial` is the number of the first. */
export interface Spill {
  readonly shard: number;
  readonly serial: number;
  readonly words: Int32Array;
}

export interface Rejection {
  readonly key: string;
  readonly value: Uint8Array;
}

/** What the listener's channel carries. */
export type Message = Spill | Rejection;

/** What a message adds to the backlog, in KiB. */
export const weightOf = (message: Message): number =>
  1 + Math.floor(('words' in message ? message.words : message.value).byteLength / 1024);

export function recordSize(pages: Pages, entry: number): number {
  return KEY + keyWords(pages.words[entry + META]!) + valueWords(pages.words[entry + VALUE_LENGTH]!);
}

export function writeRecord(pages: Pages, entry: number, reason: RemoveReason, target: Int32Array, at: number): void {
  const meta = pages.words[entry + META]!;
  const length = pages.words[entry + VALUE_LENGTH]!;
  target[at + REASON] = reason;
  target[at + SHAPE] = meta & KEY_SHAPE;
  target[at + LENGTH] = length;
  target[at + REQUESTS] = Math.min(extraOf(pages, entry, HAS_REQUESTS, 0), 2 ** 32 - 1);
  readWords(pages, pages.advance(entry, keyOffset(meta)), target, at + KEY, keyWords(meta));
  readWords(pages, valueAddress(pages, entry, meta), target, at + KEY + keyWords(meta), valueWords(length));
}

/** The removals in a private copy of some records. Each value gets a Buffer of its own, so that it holds no others. */
export function readRecords(words: Int32Array): Removal[] {
  const bytes = Buffer.from(words.buffer, words.byteOffset, words.byteLength);
  const removals: Removal[] = [];
  for (let at = 0; at < words.length; ) {
    const shape = words[at + SHAPE]!;
    const length = words[at + LENGTH]!;
    const valueAt = at + KEY + keyWords(shape);
    const value = Buffer.allocUnsafe(length);
    bytes.copy(value, 0, valueAt * 4, valueAt * 4 + length);
    removals.push({
      key: decodeKey(bytes, (at + KEY) * 4, shape),
      value,
      reason: words[at + REASON] as RemoveReason,
      requestCount: words[at + REQUESTS]! >>> 0,
    });
    at = valueAt + valueWords(length);
  }
  return removals;
}

export function countRecords(words: Int32Array): number {
  let count = 0;
  for (let at = 0; at < words.length; at += KEY + keyWords(words[at + SHAPE]!) + valueWords(words[at + LENGTH]!))
    count++;
  return count;
}
