import { BigCacheError, type ErrorCode } from '../errors.js';

/** How a step ended, in a form that crosses threads. An Error alone would arrive without its class and its `code`. */
export type Outcome<Value> =
  | { readonly value: Value }
  | { readonly error: Error; readonly fields: { readonly name?: string; readonly code?: string } };

/** Runs a step in a thread of the pool. */
export async function attempt<Value>(step: () => Value | Promise<Value>): Promise<Outcome<Value>> {
  try {
    return { value: await step() };
  } catch (error) {
    return { error: error as Error, fields: { ...(error as object) } };
  }
}

/** Gives the step's value, or throws its error, in the thread that asked for it. */
export function unwrap<Value>(outcome: Outcome<Value>): Value {
  if ('value' in outcome) return outcome.value;
  const { error, fields } = outcome;
  if (fields.name === BigCacheError.name) throw new BigCacheError(fields.code as ErrorCode, error.message);
  throw Object.assign(error, fields);
}
