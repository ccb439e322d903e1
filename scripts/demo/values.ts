// Values that a reader can check to the last byte without knowing who wrote them, or when.
import { seededRandom } from '../../bench/harness/keys.js';

const ID_AT = 0;
const VERSION_AT = 4;
const HEADER_BYTES = 8;
const MIN_BODY_BYTES = 248;
const BODY_SIZES = 1536;
const NOISE_OFFSETS = 2 ** 16;

/** The mean size of a value: 1 KiB. */
export const MEAN_VALUE_BYTES = HEADER_BYTES + MIN_BODY_BYTES + BODY_SIZES / 2;
const MAX_VALUE_BYTES = HEADER_BYTES + MIN_BODY_BYTES + BODY_SIZES;

// Seeded, so that every thread has the same noise.
const random = seededRandom(0);
const noise = Buffer.from(new Uint8Array(NOISE_OFFSETS + MAX_VALUE_BYTES).map(() => random() * 256));
const scratch = Buffer.alloc(MAX_VALUE_BYTES);

/** The stretch of noise that follows the header; its place and its length depend on both id and version. */
function bodyOf(id: number, version: number): Buffer {
  const mixed = Math.imul(Math.imul(id + 1, 0x9e3779b1) ^ version, 0x85ebca6b) >>> 0;
  const start = mixed >>> 16;
  return noise.subarray(start, start + MIN_BODY_BYTES + (mixed % BODY_SIZES));
}

/** One version of the value of an id. The next call reuses the buffer. */
export function makeValue(id: number, version: number): Buffer {
  const body = bodyOf(id, version);
  scratch.writeUInt32LE(id, ID_AT);
  scratch.writeUInt32LE(version, VERSION_AT);
  scratch.set(body, HEADER_BYTES);
  return scratch.subarray(0, HEADER_BYTES + body.length);
}

/** Whether `value` is, whole, some version of the value of `id`. */
export function isValueOf(id: number, value: Buffer): boolean {
  if (value.length < HEADER_BYTES || value.readUInt32LE(ID_AT) !== id) return false;
  return bodyOf(id, value.readUInt32LE(VERSION_AT)).compare(value, HEADER_BYTES) === 0;
}
