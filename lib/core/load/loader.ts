/** Calls a user's loader, and takes over what it gives. To the rest of loading, every loader is then a batch loader. */
import { tracingChannel } from 'node:diagnostics_channel';
import { isMap, isPromise } from 'node:util/types';
import { checkValue, type Value, wrongType } from '../arguments.js';
import { isError } from '../clone-error.js';
import { type BatchCall, type Call, type LoadContext, Loaded, type Loader, withStale } from './request.js';

/** What a loader gave for one key. */
export type KeyResult = Loaded | { readonly error: unknown };
/** A key that is not in it is "no such thing". Its promises never reject. */
type KeyResults = Map<string, KeyResult | Promise<KeyResult>>;
export type LoadKeys = (keys: string[], context: LoadContext<Map<string, Buffer>>) => KeyResults | Promise<KeyResults>;

const tracing = tracingChannel('bigcache:load');

/** As `await`, but a result that is no promise is used at once, before its loader can reuse it for another key. */
export function whenReady<T, R>(result: T | PromiseLike<T>, use: (result: T) => R): R | Promise<R> {
  const isThenable = typeof (result as PromiseLike<T> | undefined)?.then === 'function';
  return isThenable ? Promise.resolve(result as PromiseLike<T>).then(use) : use(result as T);
}

/** Checks a loader's value. Bytes are copied, since they may be a scratch buffer that its next call overwrites. */
function takeValue(value: Value | undefined): Value | undefined {
  if (value !== undefined) checkValue(value, "a loader's result");
  return typeof value === 'object' ? Buffer.from(value) : value;
}

/** Calls a user's loader from within one of the library's own. Nobody else has the result. */
export const callLoader = (loader: Loader, key: string, context: LoadContext): ReturnType<Loader> =>
  whenReady(loader(key, context), takeValue);

/** Runs the load of a key or of a batch, and traces it if anybody subscribes. The trace ends when the signal fires. */
export function traceLoad<T>(
  subject: string | string[],
  context: LoadContext<unknown>,
  load: () => T | PromiseLike<T>,
) {
  if (!tracing.hasSubscribers) return load();
  const run = (): Promise<T> =>
    new Promise((resolve, reject) => {
      const { signal } = context;
      signal.addEventListener('abort', () => reject(signal.reason));
      Promise.resolve(load()).then(resolve, reject);
    });
  return tracing.tracePromise(run, typeof subject === 'string' ? { key: subject } : { keys: subject });
}

/** As `traceLoad`, but gives what `take` makes of the result. That runs first, before any subscriber's code. */
function runLoader<T>(
  subject: string | string[] | false,
  context: LoadContext<unknown>,
  load: () => T | PromiseLike<T>,
  take: (given: T) => KeyResults,
): ReturnType<LoadKeys> {
  if (subject === false || !tracing.hasSubscribers) return whenReady(load(), take);
  let results: KeyResults;
  const takeAndPass = (given: T): T => {
    results = take(given);
    return given;
  };
  return whenReady(
    traceLoad(subject, context, () => whenReady(load(), takeAndPass)),
    () => results,
  );
}

/** The loader of one key, as that of a batch of one. */
export function loadOne({ key, loader, traceAs = key }: Call): LoadKeys {
  const take = (given: Value | Loaded | undefined): KeyResults =>
    new Map().set(key, given instanceof Loaded ? given : new Loaded(takeValue(given)));
  return (_, context) =>
    runLoader(traceAs, context, () => loader(key, withStale(context, context.stale.get(key))), take);
}

export function loadMany({ loader }: BatchCall): LoadKeys {
  return (keys, context) =>
    runLoader(
      keys,
      context,
      () => loader([...keys], context),
      (given) => takeMap(keys, given),
    );
}

/** The rules for a batch loader's Map: a key counts as its text, a promise is awaited, and each key fails alone. */
function takeMap(keys: string[], given: unknown): KeyResults {
  if (!isMap(given)) throw wrongType("a loader's result", 'a Map', given);
  const asked = new Set(keys);
  const results: KeyResults = new Map();
  for (const [key, value] of given) {
    if (asked.has(String(key))) {
      const result = whenReady(value, takeKeyResult);
      results.set(String(key), result instanceof Promise ? result.catch((error: unknown) => ({ error })) : result);
    } else if (isPromise(value)) {
      // Nobody asked for this key, but an unhandled rejection would end the process.
      value.catch(() => {});
    }
  }
  return results;
}

function takeKeyResult(value: unknown): KeyResult {
  try {
    return isError(value) ? { error: value } : new Loaded(takeValue(value as Value | undefined));
  } catch (error) {
    return { error };
  }
}
