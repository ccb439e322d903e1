import { DefaultDeserializer, deserialize, serialize } from 'node:v8';
import { describe, type Value } from '../arguments.js';

/** Turns values into bytes and back, for `withCodec`. */
export interface Codec<T> {
  /** Gives bytes, which its next call may overwrite, or a string that is stored as UTF-8. Throws if it cannot. */
  encode(value: T): Value;
  /**
   * The Buffer is a private copy, so the result may keep it or point into it. For `keepDecoded`, the result must depend
   * on the bytes alone.
   */
  decode(bytes: Buffer): T;
}

// biome-ignore lint/suspicious/noExplicitAny: so that `withCodec<User>(jsonCodec)` needs no cast
type AnyCodec = Codec<any>;

/** JSON text. What `JSON.stringify` cannot write (`undefined`, a function, a BigInt, a cycle) is an error. */
export const jsonCodec: AnyCodec = Object.freeze({
  encode(value: unknown): string {
    const text: string | undefined = JSON.stringify(value);
    if (text === undefined) throw new TypeError(`${describe(value)} has no JSON form`);
    return text;
  },
  decode: (bytes: Buffer): unknown => JSON.parse(bytes.toString()),
});

/** Node documents this hook, and its types leave it out. */
const { _readHostObject: readView } = DefaultDeserializer.prototype as unknown as {
  _readHostObject(): ArrayBufferView;
};

/** Copies each typed array. Node's deserializer lets them point into its input, or into a pool that holds other bytes. */
class OwningDeserializer extends DefaultDeserializer {
  _readHostObject(): ArrayBufferView {
    const view = readView.call(this);
    const { buffer } = new Uint8Array(view.buffer, view.byteOffset, view.byteLength).slice();
    return Buffer.isBuffer(view) ? Buffer.from(buffer) : Reflect.construct(view.constructor, [buffer]);
  }
}

/** V8's serialization, which is structured clone's: it keeps Dates, Maps, Sets, BigInts, typed arrays and cycles. */
export const v8Codec: AnyCodec = Object.freeze({
  encode: (value: unknown): Buffer => serialize(value),
  decode: (bytes: Buffer): unknown => {
    // Bun has no Deserializer class, and its deserialize() copies typed arrays already.
    if (process.versions.bun) return deserialize(bytes);
    const deserializer = new OwningDeserializer(bytes);
    deserializer.readHeader();
    return deserializer.readValue();
  },
});
