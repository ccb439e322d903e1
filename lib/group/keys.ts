// Keys are strings here and bytes in Go. They travel as WTF-8: UTF-8, with a lone surrogate encoded like any other
// three-byte code point. Plain UTF-8 would turn every lone surrogate into U+FFFD, and so mix up different keys.
import { isUtf8 } from 'node:buffer';

/** With the `u` flag, the halves of a pair do not match. The group makes `split` keep the match, at odd places. */
const LONE_SURROGATE = /(\p{Surrogate})/u;
/** An encoded surrogate, in bytes read as Latin-1. */
const SURROGATE_BYTES = /(\xed[\xa0-\xbf][\x80-\xbf])/;
const SURROGATE_LEAD_BYTE = 0xed;
const SURROGATE_LEAD_BITS = 0xd000;
const CONTINUATION = 0x80;
const PAYLOAD_BITS = 6;
const PAYLOAD_MASK = 0x3f;

const PLAIN = /^[\w.~-]*$/;
/** What Go's query escaping changes. */
const RESERVED = /[^\w.~-]/g;
/** The part of it that `encodeURIComponent` leaves. */
const SPARED = /[!'()*]/g;
const ESCAPED = /\+|%[0-9a-f]{2}/gi;
const BROKEN_ESCAPE = /%(?![0-9a-f]{2})/i;

const escapeByte = (latin1: string): string => `%${latin1.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`;

function encodeSurrogate(text: string): Buffer {
  const unit = text.charCodeAt(0);
  const middle = (unit >> PAYLOAD_BITS) & PAYLOAD_MASK;
  return Buffer.of(SURROGATE_LEAD_BYTE, CONTINUATION | middle, CONTINUATION | (unit & PAYLOAD_MASK));
}

function decodeSurrogate(latin1: string): string {
  const middle = latin1.charCodeAt(1) & PAYLOAD_MASK;
  return String.fromCharCode(SURROGATE_LEAD_BITS | (middle << PAYLOAD_BITS) | (latin1.charCodeAt(2) & PAYLOAD_MASK));
}

/** The bytes of a key. Different keys have different bytes. */
export function keyToBytes(key: string): Buffer {
  if (key.isWellFormed()) return Buffer.from(key);
  return Buffer.concat(key.split(LONE_SURROGATE).map((part, i) => (i % 2 ? encodeSurrogate(part) : Buffer.from(part))));
}

/** The key that has these bytes, or `undefined` if no string does. */
export function keyFromBytes(bytes: Buffer): string | undefined {
  if (isUtf8(bytes)) return bytes.toString();
  const parts = bytes.toString('latin1').split(SURROGATE_BYTES);
  const key = parts.map((part, i) => (i % 2 ? decodeSurrogate(part) : Buffer.from(part, 'latin1').toString())).join('');
  // The way back exposes both a byte that became U+FFFD and two encoded halves that became a pair.
  return keyToBytes(key).equals(bytes) ? key : undefined;
}

/** A key or a group name as a path segment. As Go's client escapes it, but for `%20`: Go's server takes `+` as a plus. */
export function escapeSegment(key: string): string {
  if (PLAIN.test(key)) return key;
  if (key.isWellFormed()) return encodeURIComponent(key).replace(SPARED, escapeByte);
  return keyToBytes(key).toString('latin1').replace(RESERVED, escapeByte);
}

/** Reads a path segment, with `+` as the space that Go's client means by it. `undefined` if it spells no string. */
export function unescapeSegment(segment: string): string | undefined {
  if (PLAIN.test(segment)) return segment;
  try {
    return decodeURIComponent(segment.replaceAll('+', ' '));
  } catch {
    return unescapeBytes(segment);
  }
}

/** The slow way, for what is not UTF-8. */
function unescapeBytes(segment: string): string | undefined {
  if (BROKEN_ESCAPE.test(segment)) return undefined;
  const latin1 = segment.replace(ESCAPED, (match) =>
    match === '+' ? ' ' : String.fromCharCode(Number.parseInt(match.slice(1), 16)),
  );
  return keyFromBytes(Buffer.from(latin1, 'latin1'));
}
