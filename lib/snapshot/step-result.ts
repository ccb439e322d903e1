import type { Logger } from '../index.js';
import { type Log, type PackedError, packError, unpackError } from '../internal.js';

type Level = 'info' | 'warn' | 'error';
/** How a step ended, in a form that crosses threads. */
export type StepResult<Value> = { readonly logged: readonly [Level, string][] } & (
  | { readonly value: Value }
  | { readonly error: PackedError }
);

/** Runs a step in a thread of the pool, with a logger that keeps its messages for the caller. */
export async function attempt<Value>(step: (logger: Logger) => Promise<Value>): Promise<StepResult<Value>> {
  const logged: [Level, string][] = [];
  const keep = (level: Level) => (message: string) => logged.push([level, message]);
  try {
    return { value: await step({ info: keep('info'), warn: keep('warn'), error: keep('error') }), logged };
  } catch (error) {
    return { error: packError(error), logged };
  }
}

/** Gives the step's value, or throws its error, in the thread that asked for it. */
export function unwrap<Value>(result: StepResult<Value>, logger: Log): Value {
  for (const [level, message] of result.logged) logger[level](message);
  if ('value' in result) return result.value;
  throw unpackError(result.error);
}
