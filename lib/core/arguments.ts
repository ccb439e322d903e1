/** Checks of what callers pass in. They run before anything is changed. */
import { isUint8Array } from 'node:util/types';
import { BigCacheError, type ErrorCode } from './errors.js';

/** A value as callers give it: bytes, or a string that is stored as UTF-8. */
export type Value = Uint8Array | string;

/** The longest key, in bytes of UTF-8. */
export const MAX_KEY_BYTES = 65_536;
/** The longest delay of a timer, almost 25 days. Node fires a timer with a longer one at once. */
export const MAX_TIMER_MS = 2 ** 31 - 1;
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

/** A copy in memory of its own. `Buffer.from` would cut a small one from a pool that holds other values too. */
export function ownCopy(bytes: Uint8Array): Buffer {
  const copy = Buffer.allocUnsafeSlow(bytes.length);
  copy.set(bytes);
  return copy;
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

/** What one option must be: in words, for the error message, and as a test. */
export type Rule = readonly [expected: string, test: (value: unknown) => boolean, traits?: RuleTraits];

interface RuleTraits {
  /** The option may not be left out. */
  readonly required?: boolean;
  /** An error message does not quote the value. */
  readonly secret?: boolean;
  /** A value that fails this test is a `TypeError`, and not a `BigCacheError`. */
  readonly isType?: (value: unknown) => boolean;
}

export const required = ([expected, test, traits]: Rule): Rule => [expected, test, { ...traits, required: true }];

/** The same rule, but a value that fails `isType` is a `TypeError`. By default, that is every value that breaks it. */
export const typed = ([expected, test, traits]: Rule, isType = test): Rule => [expected, test, { ...traits, isType }];

export const numberRule = (expected: string, test: (value: number) => boolean): Rule => [
  expected,
  (value) => typeof value === 'number' && test(value),
];

export const stringRule = (expected: string, test: (value: string) => boolean): Rule => [
  expected,
  (value) => typeof value === 'string' && test(value),
];

export const integerRule = (min: number, max: number): Rule =>
  numberRule(`an integer from ${min} to ${max}`, (n) => Number.isInteger(n) && n >= min && n <= max);

export const STRING: Rule = ['a string', (value) => typeof value === 'string'];
export const BOOLEAN: Rule = ['true or false', (value) => typeof value === 'boolean'];
export const FUNCTION: Rule = ['a function', (value) => typeof value === 'function'];
export const TIME: Rule = numberRule('a number of milliseconds, 0 or more', (n) => n >= 0);

/**
 * Checks an object of options against a rule for each. An unknown name or a bad value is an error with `code`, and
 * `undefined` counts as left out. `what` names the object in messages, as in "the options of Group".
 *
 * Returns a copy, so that each option is read once and later changes by the caller have no effect.
 */
export function checkOptions<T extends object>(
  what: string,
  given: T,
  rules: Readonly<Record<string, Rule>>,
  code: ErrorCode = 'ERR_CONFIG',
): T {
  checkObject(what, given);
  for (const name of Object.keys(given)) {
    if (Object.hasOwn(rules, name)) continue;
    throw new BigCacheError(code, `unknown field ${name} in ${what}; ${advice(name, Object.keys(rules))}`);
  }
  const copy: Record<string, unknown> = {};
  for (const [name, [expected, test, traits]] of Object.entries(rules)) {
    const value: unknown = given[name as keyof T];
    if (value === undefined) {
      if (traits?.required) throw new BigCacheError(code, `${name} is required in ${what}: ${expected}`);
    } else if (test(value)) {
      copy[name] = value;
    } else {
      const message = `${name} must be ${expected}${traits?.secret ? '' : `, not ${describe(value)}`}`;
      throw traits?.isType?.(value) === false ? new TypeError(message) : new BigCacheError(code, message);
    }
  }
  return copy as T;
}

/** Says which of the names an unknown one may have meant. `what` is the word for them. */
export function advice(unknown: string, names: readonly string[], what = 'fields'): string {
  const distance = (name: string): number => editDistance(unknown.slice(0, 64).toLowerCase(), name.toLowerCase());
  const nearest = names.reduce((best, name) => (distance(name) < distance(best) ? name : best));
  return distance(nearest) <= nearest.length / 3 ? `did you mean ${nearest}?` : `the ${what} are ${names.join(', ')}`;
}

/** How many letters must be added, dropped, changed or swapped with the next to make one word of the other. */
function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, j) => j);
  let earlier = row;
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) {
      const bySwap = a[i] === b[j - 1] && a[i - 1] === b[j] ? earlier[j - 1]! + 1 : Infinity;
      next.push(Math.min(row[j]! + Number(a[i] !== b[j]), row[j + 1]! + 1, next[j]! + 1, bySwap));
    }
    [earlier, row] = [row, next];
  }
  return row[b.length]!;
}
