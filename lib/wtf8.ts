/**
 * Keys are strings here, and bytes in Go and in Redis. They are encoded as WTF-8: UTF-8, in which a lone surrogate has
 * three bytes like any other code point. Plain UTF-8 would turn each into U+FFFD, and so mix up different keys.
 */
import { isUtf8 } from 'node:buffer';

/** With the `u` flag, the halves of a pair do not match. The group makes `split` keep each match, at an odd index. */
const LONE_SURROGATE = /(\p{Surrogate})/u;
/** An encoded surrogate, in bytes read as Latin-1. */
const SURROGATE_BYTES = /(\xed[\xa0-\xbf][\x80-\xbf])/;
const SURROGATE_LEAD_BYTE = 0xed;
const SURROGATE_LEAD_BITS = 0xd000;
const CONTINUATION = 0x80;
const PAYLOAD_BITS = 6;
const PAYLOAD_MASK = 0x3f;

function encodeSurrogate(text: string): Buffer {
  const unit = text.charCodeAt(0);
  const middle = (unit >> PAYLOAD_BITS) & PAYLOAD_MASK;
  return Buffer.of(SURROGATE_LEAD_BYTE, CONTINUATION | middle, CONTINUATION | (unit & PAYLOAD_MASK));
}

function decodeSurrogate(latin1: string): string {
  const middle = latin1.charCodeAt(1) & PAYLOAD_MASK;
  return String.fromCharCode(SURROGATE_LEAD_BITS | (middle << PAYLOAD_BITS) | (latin1.charCodeAt(2) & PAYLOAD_MASK));
}

/** Different strings have different bytes. */
export function encodeText(text: string): Buffer {
  if (text.isWellFormed()) return Buffer.from(text);
  return Buffer.concat(
    text.split(LONE_SURROGATE).map((part, i) => (i % 2 ? encodeSurrogate(part) : Buffer.from(part))),
  );
}

/** The string that has these bytes, or `undefined` if none does. */
export function decodeText(bytes: Buffer): string | undefined {
  if (isUtf8(bytes)) return bytes.toString();
  const parts = bytes.toString('latin1').split(SURROGATE_BYTES);
  const text = parts
    .map((part, i) => (i % 2 ? decodeSurrogate(part) : Buffer.from(part, 'latin1').toString()))
    .join('');
  // Encoding it again shows up both a byte that became U+FFFD and two encoded halves that became a pair.
  return encodeText(text).equals(bytes) ? text : undefined;
}
