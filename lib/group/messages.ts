// The protobuf messages of groupcache, with the fields that mailgun's fork adds.
import { BinaryReader, BinaryWriter, WireType } from '@bufbuild/protobuf/wire';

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

const NANOSECONDS_PER_MS = 1_000_000n;
/** The last millisecond, in the year 2262, whose nanoseconds fit an int64. */
const LATEST_MS = Number((2n ** 63n - 1n) / NANOSECONDS_PER_MS);

/** Writes the fields of `message` that `schema` lists. */
export function encodeMessage(schema: Schema, message: RequestMessage): Uint8Array {
  const writer = new BinaryWriter();
  for (const [number, field] of schema) {
    const content = message[field];
    if (typeof content === 'object') {
      writer.tag(number, WireType.LengthDelimited).bytes(content);
    } else if (content !== undefined && content !== Infinity) {
      writer.tag(number, WireType.Varint).int64(BigInt(Math.floor(Math.min(content, LATEST_MS))) * NANOSECONDS_PER_MS);
    }
  }
  return writer.finish();
}

/** Reads a message, skipping unknown fields; its bytes are views of `body`. Throws if it is malformed. */
export function decodeMessage(schema: Schema, body: Uint8Array): RequestMessage {
  const message: { -readonly [F in Field]?: RequestMessage[F] } = {};
  const reader = new BinaryReader(body);
  while (reader.pos < reader.len) {
    const [number, type] = reader.tag();
    const field = schema.get(number);
    if (field === undefined) {
      reader.skip(type, number);
    } else if (type !== (field === 'expiresAt' ? WireType.Varint : WireType.LengthDelimited)) {
      throw new RangeError(`field ${number} has wire type ${type}`);
    } else if (field === 'expiresAt') {
      const nanoseconds = BigInt(reader.int64());
      message.expiresAt = nanoseconds === 0n ? Infinity : Number(nanoseconds / NANOSECONDS_PER_MS);
    } else {
      message[field] = reader.bytes();
    }
  }
  return message;
}
