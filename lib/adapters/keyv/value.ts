import { deserialize, serialize } from 'node:v8';

/** V8 starts whatever it serializes with this byte, which UTF-8 never uses, so the two forms cannot be confused. */
const V8_MARK = 0xff;

/**
 * Gives the form in which a value from Keyv is stored. Keyv usually hands over JSON text, which is kept as it is.
 * With its serializer turned off it hands over objects, and a custom one may make text that UTF-8 cannot hold.
 */
export function encodeValue(value: unknown): string | Uint8Array {
  return typeof value === 'string' && value.isWellFormed() ? value : serialize(value);
}

/** The inverse of {@link encodeValue}. */
export function decodeValue(bytes: Buffer): unknown {
  return bytes[0] === V8_MARK ? deserialize(bytes) : bytes.toString();
}
