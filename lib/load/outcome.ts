import { BigCacheError, type ErrorCode } from '../errors.js';

/** How a load ends for those who wait. `retry`: it was given up, and each must start over. */
export type Outcome =
  | { readonly kind: 'value'; readonly value: Uint8Array | undefined }
  | { readonly kind: 'error'; readonly error: unknown }
  | { readonly kind: 'retry' };

export const RETRY: Outcome = { kind: 'retry' };

/** Structured clone keeps an error's message and stack, but not its name or its own fields, such as `code`. */
type Message = Outcome | { readonly kind: 'error'; readonly error: unknown; readonly fields: Record<string, unknown> };

function cloneOr(value: unknown, fallback: () => unknown): unknown {
  try {
    return structuredClone(value);
  } catch {
    return fallback();
  }
}

/** An outcome in a form that can be posted. */
export function pack(outcome: Outcome): Message {
  if (outcome.kind === 'retry') return outcome;
  // A view would take its whole buffer along.
  if (outcome.kind === 'value') return { kind: 'value', value: outcome.value && new Uint8Array(outcome.value) };
  const { error } = outcome;
  if (!(error instanceof Error)) {
    return { kind: 'error', error: cloneOr(error, () => new Error('the loader threw what cannot cross threads')) };
  }
  const { name, message, stack, code } = error as Error & { code?: unknown };
  const own = Object.entries({ ...error, name, stack, code }).map(([key, value]) => [
    key,
    cloneOr(value, () => undefined),
  ]);
  const fields = Object.fromEntries(own.filter(([, value]) => value !== undefined));
  const clone = cloneOr(error, () => undefined);
  return { kind: 'error', error: clone instanceof Error ? clone : new Error(String(message)), fields };
}

export function unpack(data: unknown): Outcome {
  const message = data as Message;
  if (!('fields' in message)) return message;
  const { fields } = message;
  const cloned = message.error as Error;
  const error = fields.name === 'BigCacheError' ? new BigCacheError(fields.code as ErrorCode, cloned.message) : cloned;
  for (const [key, value] of Object.entries(fields)) {
    Object.defineProperty(error, key, {
      value,
      writable: true,
      configurable: true,
      enumerable: key !== 'name' && key !== 'stack',
    });
  }
  return { kind: 'error', error };
}
