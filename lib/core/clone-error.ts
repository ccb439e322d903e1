/** Carries what was thrown to another thread or process. */
import { isNativeError } from 'node:util/types';
import { deserialize, serialize } from 'node:v8';
import { BigCacheError, type ErrorCode } from './errors.js';

/** Structured clone keeps an error's built-in class and its cause, but not fields such as `code`, so those go beside it. */
export interface PackedError {
  readonly error: unknown;
  readonly fields?: Record<string, unknown>;
}

/** Also true of a DOMException, and of an error from another realm, such as Jest's. */
export const isError = (value: unknown): value is Error => value instanceof Error || isNativeError(value);

function cloneIfPossible(value: unknown): unknown {
  try {
    return deserialize(serialize(value));
  } catch {
    return undefined;
  }
}

/** Gives a form that `postMessage` and `v8.serialize` accept. Fields that cannot be cloned are left out. */
export function packError(error: unknown): PackedError {
  const clone = cloneIfPossible(error);
  if (!isError(error)) {
    const isLost = clone === undefined && error !== undefined;
    return { error: isLost ? new Error('what was thrown cannot cross threads') : clone };
  }
  const { name, message, stack, code } = error as Error & { code?: unknown };
  const fields = Object.entries({ ...error, name, message, stack, code })
    .map(([key, value]) => [key, cloneIfPossible(value)])
    .filter(([, value]) => value !== undefined);
  return { error: isNativeError(clone) ? clone : new Error(), fields: Object.fromEntries(fields) };
}

/** The error again, with its fields. A BigCacheError keeps its class, and a user's own class is lost. */
export function unpackError({ error: clone, fields }: PackedError): unknown {
  if (fields === undefined) return clone;
  const error = fields.name === 'BigCacheError' ? new BigCacheError(fields.code as ErrorCode, '') : clone;
  for (const [key, value] of Object.entries(fields)) {
    const enumerable = key !== 'name' && key !== 'message' && key !== 'stack';
    Object.defineProperty(error, key, { value, writable: true, configurable: true, enumerable });
  }
  return error;
}
