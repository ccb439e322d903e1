/**
 * What both ends of an HTTP exchange agree on: groupcache's protobuf messages, with the fields that mailgun's fork
 * adds, and three headers of our own, which Go peers ignore.
 *
 * The messages have only bytes and one integer, and every fetch passes through here, so they are read and written by
 * hand. A protobuf library takes several times as long, as it copies each value more than once.
 */

/** The content type of a message. */
export const PROTOBUF = 'application/x-protobuf';

/** Marks a reply as the group's own answer. A bare 404 or 500 may come from a proxy or a peer without the group. */
export const RESULT_HEADER = 'bigcache-result';

/** The values of {@link RESULT_HEADER}. */
export const Result = { Missing: 'missing', LoadFailed: 'load-failed', Refused: 'refused' } as const;

/** Says what a read asks of the owner's load, if anything. */
export const LOAD_HEADER = 'bigcache-load';

/** The values of {@link LOAD_HEADER}. */
export const Load = { ForceRefresh: 'force-refresh', Overdue: 'overdue' } as const;

/** The milliseconds that a value has left. Unlike the message's `expire`, it does not need the two clocks to agree. */
export const TTL_HEADER = 'bigcache-ttl';

/** The milliseconds that a received value has left: `Infinity` if it never expires, negative if it came too late. */
export function ttlOf({ expiresAt = Infinity }: ValueMessage, ttlHeader: unknown): number {
  if (expiresAt === Infinity) return Infinity;
  const stated = Number(ttlHeader);
  return stated >= 0 ? stated : expiresAt - Date.now();
}

/** A `GetResponse`. */
export interface ValueMessage {
  readonly value?: Uint8Array | undefined;
  /** Unix milliseconds; `Infinity` or absent for never. */
  readonly expiresAt?: number | undefined;
}

/** A `SetRequest`, or with only its first two fields a `GetRequest`. */
export interface RequestMessage extends ValueMessage {
  readonly group?: Uint8Array | undefined;
  readonly key?: Uint8Array | undefined;
}

type Field = keyof RequestMessage;

/** The fields of a message by number. */
type Schema = ReadonlyMap<number, Field>;

/** `GetResponse`. Field 2, `minute_qps`, is never set or read. */
export const RESPONSE: Schema = new Map([
  [1, 'value'],
  [3, 'expiresAt'],
]);

/** `SetRequest` and `GetRequest`. */
export const REQUEST: Schema = new Map([
  [1, 'group'],
  [2, 'key'],
  [3, 'value'],
  [4, 'expiresAt'],
]);

const NANOSECONDS_PER_MS = 1_000_000;
/** The last millisecond, in the year 2262, whose nanoseconds fit an int64. */
const LATEST_MS = Number((2n ** 63n - 1n) / BigInt(NANOSECONDS_PER_MS));

/** A field starts with a tag: its number, and in the low bits its wire type. */
const TAG_SHIFT = 3;
const WIRE_TYPE_MASK = 7;
const WireType = { Varint: 0, Fixed64: 1, LengthDelimited: 2, Fixed32: 5 } as const;
const MAX_VARINT_BYTES = 10;
/** Set in each byte of a varint but the last. The seven bits below it carry the number. */
const MORE = 0x80;
/** Our tags take one byte. */
const MAX_FIELD_OVERHEAD = 1 + MAX_VARINT_BYTES;

/** Writes a whole number below 2^53, and gives the offset after it. */
function writeVarint(target: Buffer, offset: number, number: number): number {
  let at = offset;
  let rest = number;
  for (; rest >= MORE; rest = Math.floor(rest / MORE)) target[at++] = (rest % MORE) | MORE;
  target[at] = rest;
  return at + 1;
}

/** Writes a time as nanoseconds. They pass 2^53, so the varint's first two bytes are worked out apart from the rest. */
function writeNanoseconds(target: Buffer, offset: number, milliseconds: number): number {
  const whole = Math.floor(Math.min(milliseconds, LATEST_MS));
  const low = (whole % MORE ** 2) * NANOSECONDS_PER_MS;
  const high = Math.floor(whole / MORE ** 2) * NANOSECONDS_PER_MS + Math.floor(low / MORE ** 2);
  target[offset] = (low % MORE) | MORE;
  target[offset + 1] = (Math.floor(low / MORE) % MORE) | MORE;
  return writeVarint(target, offset + 2, high);
}

/** Writes the fields of `message` that `schema` lists. */
export function encodeMessage(schema: Schema, message: RequestMessage): Buffer {
  const { group, key, value } = message;
  const maxBytes = (group?.length ?? 0) + (key?.length ?? 0) + (value?.length ?? 0) + schema.size * MAX_FIELD_OVERHEAD;
  const target = Buffer.allocUnsafe(maxBytes);
  let at = 0;
  for (const [number, field] of schema) {
    const content = message[field];
    if (typeof content === 'object') {
      target[at] = (number << TAG_SHIFT) | WireType.LengthDelimited;
      at = writeVarint(target, at + 1, content.length);
      target.set(content, at);
      at += content.length;
    } else if (content !== undefined && content !== Infinity) {
      target[at] = (number << TAG_SHIFT) | WireType.Varint;
      at = writeNanoseconds(target, at + 1, content);
    }
  }
  return target.subarray(0, at);
}

/** Reads a message, skipping unknown fields; its bytes are views of `body`. Throws if it is malformed. */
export function decodeMessage(schema: Schema, body: Uint8Array): RequestMessage {
  const message: { -readonly [F in Field]?: RequestMessage[F] } = {};
  let at = 0;
  /** Above 2^53 the result is rounded, which leaves a time in nanoseconds right to a microsecond. */
  const readVarint = (): number => {
    for (let i = 0, number = 0, scale = 1; i < MAX_VARINT_BYTES && at < body.length; i++, scale *= MORE) {
      const byte = body[at++]!;
      number += (byte & ~MORE) * scale;
      if (byte < MORE) return number;
    }
    throw new RangeError('a number has no end');
  };
  while (at < body.length) {
    const tag = readVarint();
    const [number, type] = [Math.floor(tag / 2 ** TAG_SHIFT), tag & WIRE_TYPE_MASK];
    const field = schema.get(number);
    if (type === WireType.Varint && field === 'expiresAt') {
      message.expiresAt = toMilliseconds(readVarint());
    } else if (type === WireType.LengthDelimited && field !== 'expiresAt' && number !== 0) {
      const length = readVarint();
      if (field !== undefined) message[field] = body.subarray(at, at + length);
      at += length;
    } else if (field !== undefined || number === 0) {
      throw new RangeError(`field ${number} has wire type ${type}`);
    } else if (type === WireType.Varint) readVarint();
    else if (type === WireType.Fixed64) at += 8;
    else if (type === WireType.Fixed32) at += 4;
    else throw new RangeError(`wire type ${type} is not known`);
  }
  if (at > body.length) throw new RangeError('the last field is cut off');
  return message;
}

/** An int64 of nanoseconds, read as unsigned. 0 means never. */
function toMilliseconds(nanoseconds: number): number {
  if (nanoseconds === 0) return Infinity;
  return Math.round((nanoseconds < 2 ** 63 ? nanoseconds : nanoseconds - 2 ** 64) / NANOSECONDS_PER_MS);
}
