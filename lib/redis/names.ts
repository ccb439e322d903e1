// What the tier keeps in Redis: the names of its keys, and the format of a label.
import { randomBytes } from 'node:crypto';
import { BigCacheError } from '../index.js';
import { decodeText, encodeText } from '../wtf8.js';
import { hashTagFor, hashTagOf, slotOf } from './slots.js';

/** After the prefix, this starts the name of each record that the tier keeps for itself. */
export const RESERVED = '__bigcache__:';

const RESERVED_BYTES = Buffer.from(RESERVED);

/** What one key has in Redis. On a cluster they share a slot, so that one script can change them together. */
export interface EntryNames {
  /** The value: prefix + key. */
  readonly value: Buffer;
  /** The token of the load that may store the value. */
  readonly lease: Buffer;
  /** Which write stored the value, and with which tags. Absent for a value without tags. */
  readonly label: Buffer;
  /** The attempts at a load that a caller has given up on. */
  readonly overdue: Buffer;
}

/** The names of things in Redis. */
export class Names {
  readonly prefix: Buffer;
  /** The sorted set of the running loads, and of the tags that were invalidated meanwhile. */
  readonly log: Buffer;
  readonly #hasSlots: boolean;

  constructor(prefix: Buffer, hasSlots: boolean) {
    if (hasSlots && prefix.includes('{') && hashTagOf(prefix) === undefined) {
      throw new BigCacheError('ERR_CONFIG', 'on a cluster, a "{" in prefix must open a whole hash tag, as in "{app}:"');
    }
    this.prefix = prefix;
    this.log = this.value(`${RESERVED}log`);
    this.#hasSlots = hasSlots;
  }

  value(key: string): Buffer {
    return Buffer.concat([this.prefix, encodeText(key)]);
  }

  entry(key: string): EntryNames {
    const value = this.value(key);
    // A hash tag in the prefix comes first and overrules this one, for the value and its records alike.
    const slot = this.#hasSlots ? hashTagFor(slotOf(value)) : '';
    return {
      value,
      lease: this.value(`${RESERVED}lease:${slot}${key}`),
      label: this.value(`${RESERVED}label:${slot}${key}`),
      overdue: this.value(`${RESERVED}overdue:${slot}${key}`),
    };
  }

  /** The sorted set of the writes that carry a tag. */
  tag(tag: string): Buffer {
    return this.value(`${RESERVED}tag:${tag}`);
  }

  /** The key whose value has this name, which starts with the prefix; `undefined` if no key has. */
  keyOf(name: Buffer): string | undefined {
    const rest = name.subarray(this.prefix.length);
    return RESERVED_BYTES.equals(rest.subarray(0, RESERVED_BYTES.length)) ? undefined : decodeText(rest);
  }
}

const TOKEN_BYTES = 12;
/** Ends the label of a negative entry. JSON allows white space there, so a release without them can still read it. */
export const NEGATIVE_MARK = '\n';

/** The characters of a token. */
export const TOKEN_LENGTH = (TOKEN_BYTES / 3) * 4;

/** Says which write or load stored a value, and with which tags. In Redis it is the token, then the tags as JSON. */
export interface Label {
  readonly token: string;
  readonly tags: readonly string[];
  /** True for a negative entry: it remembers "no such thing", and has no value beside it. */
  readonly isNegative?: boolean;
}

/** A label with a token that no other write or load in the fleet has. */
export function newLabel(tags: readonly string[]): Label {
  return { token: randomBytes(TOKEN_BYTES).toString('base64url'), tags };
}

/** The label as it is stored; "" if there is nothing to store. */
export function encodeLabel(label: Label | undefined): string {
  if (label === undefined || (label.tags.length === 0 && !label.isNegative)) return '';
  return label.token + JSON.stringify(label.tags) + (label.isNegative ? NEGATIVE_MARK : '');
}

/** The label in a reply, if there is one. */
export function decodeLabel(reply: unknown): Label | undefined {
  if (reply === null) return undefined;
  const text = String(reply);
  return {
    token: text.slice(0, TOKEN_LENGTH),
    tags: JSON.parse(text.slice(TOKEN_LENGTH)),
    isNegative: text.endsWith(NEGATIVE_MARK),
  };
}
