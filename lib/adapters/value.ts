/** How the Keyv store and the unstorage driver keep a value of any type: text as UTF-8, the rest as `v8Codec` does. */
import { v8Codec } from '../index.js';

/** V8 starts whatever it serializes with this byte, which UTF-8 never uses, so the two forms cannot be confused. */
const V8_MARK = 0xff;

/** Text with a lone surrogate goes through V8 too, because UTF-8 cannot hold it. */
export function encodeValue(value: unknown): string | Uint8Array {
  return typeof value === 'string' && value.isWellFormed() ? value : v8Codec.encode(value);
}

/** Gives `undefined` for a miss. What it cannot decode is a miss too, so that the caller will replace it. */
export function decodeValue(bytes: Buffer | undefined, warn: (message: string) => void): unknown {
  if (bytes?.[0] !== V8_MARK) return bytes?.toString();
  try {
    return v8Codec.decode(bytes);
  } catch (error) {
    warn(`a stored value cannot be decoded, and counts as a miss: ${error}`);
    return undefined;
  }
}
