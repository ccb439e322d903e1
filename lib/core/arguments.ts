/** Checks of what callers pass in. They run before anything is changed. */
import { isUint8Array } from 'node:util/types';
import { BigCacheError } from './errors.js';

/** A value as callers give it: bytes, or a string that is stored as UTF-8. */
export type Value = Uint8Array | string;

/** The longest key, in bytes of UTF-8. */
export const MAX_KEY_BYTES = 65_536;
/** A code unit takes at most three bytes of UTF-8, so a key up to this length needs no counting. */
const SURELY_SHORT = Math.floor(MAX_KEY_BYTES / 3);

/** A few words on a value, for an error message. */
export function describe(value: unknown): string {
  if (typeof value === 'string') return `the string ${JSON.stringify(value.slice(0, 40))}`;
  if (typeof value === 'bigint') return `${value}n`;
  if (typeof value === 'function') return 'a function';
  if (typeof value !== 'object' || value === null) return String(value);
  return Array.isArray(value) ? 'an array' : `an object (${value.constructor?.name ?? 'no prototype'})`;
}

export function wrongType(name: string, expected: string, value: unknown): TypeError {
  return new TypeError(`${name} must be ${expected}, not ${describe(value)}`);
}

export function checkKey(key: string): void {
  if (typeof key !== 'string' || key.length > SURELY_SHORT) checkUnusualKey(key);
}

function checkUnusualKey(key: string): void {
  if (typeof key !== 'string') throw wrongType('key', 'a string', key);
  const bytes = Buffer.byteLength(key);
  if (bytes <= MAX_KEY_BYTES) return;
  throw new BigCacheError(
    'ERR_KEY_TOO_LONG',
    `the key takes ${bytes} bytes of UTF-8 and the limit is ${MAX_KEY_BYTES}; use a digest of it`,
  );
}

/** `instanceof` is the fast test; the other one knows arrays from other realms, such as Jest's. */
export const isBytes = (value: unknown): value is Uint8Array =>
  (value instanceof Uint8Array && ArrayBuffer.isView(value)) || isUint8Array(value);

export function checkValue(value: Value, name = 'value'): void {
  if (typeof value !== 'string' && !isBytes(value)) throw wrongType(name, 'a Uint8Array or a string', value);
}

/** The bytes of a value as a Buffer, without a copy where it has them already. */
export function toBuffer(value: Value): Buffer {
  if (typeof value === 'string') return Buffer.from(value);
  return Buffer.isBuffer(value) ? value : Buffer.from(value.buffer, value.byteOffset, value.length);
}

/** A time or a cost: a number from 0 up, Infinity included. */
export function checkAmount(name: string, value: unknown): number {
  if (typeof value !== 'number') throw wrongType(name, 'a number', value);
  if (!(value >= 0)) throw new BigCacheError('ERR_INVALID_ARGUMENT', `${name} must be 0 or more, not ${value}`);
  return value;
}

/** The items of a batch. A string is iterable too, but is never what was meant. */
export function toArray<T>(name: string, items: Iterable<T>): readonly T[] {
  if (Array.isArray(items)) return items;
  if (typeof items === 'object' && typeof items?.[Symbol.iterator] === 'function') return [...items];
  throw wrongType(name, 'an array or another iterable', items);
}

export function checkObject(name: string, value: unknown): void {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) throw wrongType(name, 'an object', value);
}
