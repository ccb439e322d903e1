import { BigCacheError } from '../errors.js';

/** Node fires a longer timer at once. A limit of over 24 days is as good as none. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** Names keys in a message. */
export function describeKeys(keys: readonly string[]): string {
  const first = JSON.stringify(keys[0]!.slice(0, 200));
  return keys.length === 1 ? first : `${first} and ${keys.length - 1} more`;
}

/** Calls back with `ERR_LOAD_TIMEOUT` after `timeout`, if that is a limit. The timer keeps no process alive. */
export function onTimeout(
  timeout: number | undefined,
  keys: readonly string[],
  callback: (error: BigCacheError) => void,
): NodeJS.Timeout | undefined {
  if (!timeout || timeout > LONGEST_TIMER_MS) return undefined;
  const fire = (): void => {
    const message = `the load of ${describeKeys(keys)} took longer than its timeout of ${timeout} ms`;
    callback(new BigCacheError('ERR_LOAD_TIMEOUT', message));
  };
  // The global timer, so that a test's fake timers drive it. Those of a browser give a number.
  const timer = setTimeout(fire, timeout);
  timer.unref?.();
  return timer;
}
