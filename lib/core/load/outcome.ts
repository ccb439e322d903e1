/** How a load ends, and the message that tells other threads and processes. */
import { deserialize, serialize } from 'node:v8';
import { packError, unpackError } from '../clone-error.js';

export type Outcome =
  /** Callers who came at a later tag version than `validUpTo` may have seen this value invalidated, so they start over. */
  | { readonly kind: 'value'; readonly value: Uint8Array | undefined; readonly validUpTo: number }
  | { readonly kind: 'error'; readonly error: unknown }
  /** The load was given up, and each caller starts over. */
  | { readonly kind: 'retry' };

/** An outcome, or a notice that a thread's last caller has left, with the reason for the loader's signal. */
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

/** `id` is that of the load's lease. */
export function encode(id: number, message: Message): Buffer {
  const header = Buffer.alloc(HEADER_BYTES);
  const isAbsent = message.kind === 'value' && message.value === undefined;
  header.writeDoubleLE(id, ID_AT);
  header[KIND_AT] = KINDS.indexOf(isAbsent ? 'absent' : message.kind);
  if (message.kind === 'retry') return header;
  try {
    if (message.kind !== 'value') return Buffer.concat([header, serialize(packError(message.error))]);
    header.writeDoubleLE(message.validUpTo, VALID_UP_TO_AT);
    return message.value === undefined ? header : Buffer.concat([header, message.value]);
  } catch {
    // The value is too large to copy, or the error has getters that throw. Those who wait must load for themselves.
    return encode(id, message.kind === 'left' ? { kind: 'left', error: undefined } : RETRY);
  }
}

/** The load that a message is about. */
export const idOf = (bytes: Buffer): number => bytes.readDoubleLE(ID_AT);

export function decode(bytes: Buffer): Message {
  const kind = KINDS[bytes[KIND_AT]!]!;
  const body = bytes.subarray(HEADER_BYTES);
  if (kind === 'retry') return RETRY;
  if (kind === 'error' || kind === 'left') return { kind, error: unpackError(deserialize(body)) };
  return { kind: 'value', value: kind === 'value' ? body : undefined, validUpTo: bytes.readDoubleLE(VALID_UP_TO_AT) };
}
