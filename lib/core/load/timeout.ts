import { MAX_TIMER_MS } from '../arguments.js';
import { BigCacheError } from '../errors.js';
import type { Request } from './request.js';

/** Names a call's keys in a message. */
export function describeKeys({ name, traceAs }: Request, keys: readonly string[]): string {
  const first = JSON.stringify((name ?? (traceAs || keys[0]!)).slice(0, 200));
  return keys.length === 1 ? first : `${first} and ${keys.length - 1} more`;
}

/** Calls back with `ERR_LOAD_TIMEOUT` after the call's timeout, if it has one. The timer keeps no process alive. */
export function onTimeout(call: Request, keys: string[], callback: (error: Error) => void): NodeJS.Timeout | undefined {
  const { timeout } = call.options;
  if (!timeout || timeout > MAX_TIMER_MS) return undefined;
  const fire = (): void => {
    const message = `the load of ${describeKeys(call, keys)} took longer than its timeout of ${timeout} ms`;
    callback(new BigCacheError('ERR_LOAD_TIMEOUT', message));
  };
  // It is the global timer, so that a test's fake timers drive it. A browser's timers give a number, with no unref.
  const timer = setTimeout(fire, timeout);
  timer.unref?.();
  return timer;
}
