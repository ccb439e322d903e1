/** How a load ends, and the bytes in which other threads and processes hear of it. */
import { isNativeError } from 'node:util/types';
import { deserialize, serialize } from 'node:v8';
import { BigCacheError, type ErrorCode } from '../errors.js';

export type Outcome =
  /** Callers who came at a later version of the key than `validUpTo` must not get this value, and start over. */
  | { readonly kind: 'value'; readonly value: Uint8Array | undefined; readonly validUpTo: number }
  | { readonly kind: 'error'; readonly error: unknown }
  /** The load was given up, and each caller starts over. */
  | { readonly kind: 'retry' };

/** An outcome, or the word that a thread's last caller has left, and for what reason. */
export type Message = Outcome | { readonly kind: 'left'; readonly error: unknown };

export const RETRY: Outcome = { kind: 'retry' };

// A message is a header, and then the value or the serialized error.
/** A Float64: the id of the load's lease. */
const ID_AT = 0;
/** A Float64, for a value. */
const VALID_UP_TO_AT = 8;
/** A byte: an index into KINDS. */
const KIND_AT = 16;
const HEADER_BYTES = 24;

const KINDS = ['value', 'absent', 'error', 'retry', 'left'] as const;

/** V8 keeps an error's built-in class and its cause, but not its own fields, such as `code`, nor a DOMException's text. */
interface Thrown {
  readonly error: unknown;
  readonly fields?: Record<string, unknown>;
}

function cloneIfPossible(value: unknown): unknown {
  try {
    return deserialize(serialize(value));
  } catch {
    return undefined;
  }
}

function encodeError(error: unknown): Buffer {
  const clone = cloneIfPossible(error);
  if (!(error instanceof Error || isNativeError(error))) {
    const isLost = clone === undefined && error !== undefined;
    return serialize({ error: isLost ? new Error('the loader threw what cannot cross threads') : clone });
  }
  const { name, message, stack, code } = error as Error & { code?: unknown };
  const own = Object.entries({ ...error, name, message, stack, code }).map(([key, value]) => [
    key,
    cloneIfPossible(value),
  ]);
  const fields = Object.fromEntries(own.filter(([, value]) => value !== undefined));
  return serialize({ error: isNativeError(clone) ? clone : new Error(), fields });
}

function decodeError(bytes: Buffer): unknown {
  const { error: clone, fields } = deserialize(bytes) as Thrown;
  if (fields === undefined) return clone;
  const isOurs = fields.name === 'BigCacheError';
  const error = isOurs ? new BigCacheError(fields.code as ErrorCode, '') : clone;
  for (const [key, value] of Object.entries(fields)) {
    const enumerable = key !== 'name' && key !== 'message' && key !== 'stack';
    Object.defineProperty(error, key, { value, writable: true, configurable: true, enumerable });
  }
  return error;
}

export function encode(id: number, message: Message): Buffer {
  const header = Buffer.alloc(HEADER_BYTES);
  const isAbsent = message.kind === 'value' && message.value === undefined;
  header.writeDoubleLE(id, ID_AT);
  header[KIND_AT] = KINDS.indexOf(isAbsent ? 'absent' : message.kind);
  if (message.kind === 'retry') return header;
  if (message.kind !== 'value') return Buffer.concat([header, encodeError(message.error)]);
  header.writeDoubleLE(message.validUpTo, VALID_UP_TO_AT);
  return message.value === undefined ? header : Buffer.concat([header, message.value]);
}

/** The load that a message is about. */
export const idOf = (bytes: Buffer): number => bytes.readDoubleLE(ID_AT);

export function decode(bytes: Buffer): Message {
  const kind = KINDS[bytes[KIND_AT]!]!;
  const body = bytes.subarray(HEADER_BYTES);
  if (kind === 'retry') return RETRY;
  if (kind === 'error' || kind === 'left') return { kind, error: decodeError(body) };
  return { kind: 'value', value: kind === 'value' ? body : undefined, validUpTo: bytes.readDoubleLE(VALID_UP_TO_AT) };
}
