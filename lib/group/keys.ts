/** Keys and the names of groups as segments of a path. */
import { decodeText, encodeText } from '../wtf8.js';

const PLAIN = /^[\w.~-]*$/;
/** What Go's query escaping changes. */
const RESERVED = /[^\w.~-]/g;
/** The part of it that `encodeURIComponent` leaves. */
const SPARED = /[!'()*]/g;
const ESCAPED = /\+|%[0-9a-f]{2}/gi;
const BROKEN_ESCAPE = /%(?![0-9a-f]{2})/i;

const escapeByte = (latin1: string): string => `%${latin1.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`;

/** A key or a group name as a path segment. As Go's client escapes it, but for `%20`: Go's server takes `+` as a plus. */
export function escapeSegment(key: string): string {
  if (PLAIN.test(key)) return key;
  if (key.isWellFormed()) return encodeURIComponent(key).replace(SPARED, escapeByte);
  return encodeText(key).toString('latin1').replace(RESERVED, escapeByte);
}

/** Reads a path segment, with `+` as the space that Go's client means by it. `undefined` if it spells no string. */
export function unescapeSegment(segment: string): string | undefined {
  if (PLAIN.test(segment)) return segment;
  try {
    return decodeURIComponent(segment.replaceAll('+', ' '));
  } catch {
    // It is not UTF-8, but may be WTF-8.
    if (BROKEN_ESCAPE.test(segment)) return undefined;
    const latin1 = segment.replace(ESCAPED, (match) =>
      match === '+' ? ' ' : String.fromCharCode(Number.parseInt(match.slice(1), 16)),
    );
    return decodeText(Buffer.from(latin1, 'latin1'));
  }
}
