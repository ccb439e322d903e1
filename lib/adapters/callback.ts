import { callbackify } from 'node:util';

export type Callback<Result = void> = (error: Error | null, result?: Result) => void;

/** Does the work now, and calls back with its result or its error in a later tick. */
export function answer<Result>(callback: Callback<Result> | undefined, work: () => Result | Promise<Result>): void {
  callbackify(async () => work())(callback ?? warnIfFailed);
}

function warnIfFailed(error: Error | null): void {
  if (error) process.emitWarning(error);
}
