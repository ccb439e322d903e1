import { keyOf } from '../harness/keys.js';

/** What a cache is asked to hold. Every subject of a case gets the same. */
export interface Workload {
  readonly entries: number;
  readonly valueBytes: number;
  /** Put before each 16-character key, to make long or non-ASCII keys. */
  readonly keyPrefix?: string;
  /** A cap for the caches that count bytes; those that count entries hold `entries`. */
  readonly capMiB?: number;
  /** Each entry carries two tags. */
  readonly tagged?: boolean;
  /** So many other tags have been invalidated, and the sweep has not yet reclaimed their entries. */
  readonly invalidatedTags?: number;
}

/** The calls that can be timed. */
export type Operation =
  'get' | 'getZipf' | 'getInto' | 'getString' | 'getOrLoad' | 'overwrite' | 'overwriteMisaligned' | 'insert';

/** Files of 32-bit ids, so that all subjects, in Go too, are sent the same requests. */
export interface IdFiles {
  readonly uniform: string;
  readonly zipf: string;
}

/** Long enough that nothing expires in a run, while each cache still has to check. */
export const TTL_MS = 3_600_000;

/** The size of a value where a case does not say otherwise. */
export const VALUE_BYTES = 100;

export const MIB = 2 ** 20;

/** The first byte of the value of an id, which every read checks. It is ASCII, so that the value is also a text. */
export function stampOf(id: number): number {
  return 0x30 + (id & 63);
}

/** A value to write from, starting `offset` bytes past an aligned address. */
export function sourceValue(bytes: number, offset = 0): Buffer {
  return Buffer.alloc(offset + bytes, 'v').subarray(offset);
}

/** Writes the entries of the ids from `from` up to `to`. */
export function fillRange(target: { set(key: string, value: Buffer): unknown }, from: number, to: number): void {
  const value = sourceValue(VALUE_BYTES);
  for (let id = from; id < to; id++) {
    value[0] = stampOf(id);
    target.set(keyOf(id), value);
  }
}

/** A count as it reads in a table: `10,000` or `10 million`. */
export function countInWords(count: number): string {
  return count >= 1e6 ? `${count / 1e6} million` : count.toLocaleString('en-US');
}
