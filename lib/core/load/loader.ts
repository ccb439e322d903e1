/** Calls a user's loader, and takes over what it gives. To the rest of loading, every loader is then a batch loader. */
import { tracingChannel } from 'node:diagnostics_channel';
import { isMap, isPromise } from 'node:util/types';
import { checkValue, type Value, wrongType } from '../arguments.js';
import { isError } from '../clone-error.js';
import { type BatchCall, type Call, type LoadContext, Loaded, type Loader, withStale } from './request.js';

/** What a loader gave for one key. */
export type KeyResult = Loaded | { readonly error: unknown };
/** A key that is not in it is "no such thing". Its promises never reject. */
export type KeyResults = Map<string, KeyResult | Promise<KeyResult>>;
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

/** The loader of one key, as that of a batch of one. */
export function loadOne({ key, loader, traceAs = key }: Call): LoadKeys {
  return (_, batchContext) => {
    const context = withStale(batchContext, batchContext.stale.get(key));
    const load = () => whenReady(loader(key, context), (given) => (given instanceof Loaded ? given : takeValue(given)));
    return whenReady(
      traceAs === false ? load() : traceLoad(traceAs, context, load),
      (given): KeyResults => new Map().set(key, given instanceof Loaded ? given : new Loaded(given)),
    );
  };
}

/** A batch loader, with the rules for its Map. */
export function loadMany({ loader }: BatchCall): LoadKeys {
  return (keys, context) => {
    const results: KeyResults = new Map();
    const takeMap = (given: unknown): unknown => {
      if (!isMap(given)) throw wrongType("a loader's result", 'a Map', given);
      const asked = new Set(keys);
      for (const [anyKey, value] of given) {
        const key = String(anyKey);
        const result = asked.has(key) ? whenReady(value, takeKeyResult) : value;
        // Also for a key that nobody asked for, since an unhandled rejection would end the process.
        const handled = isPromise(result) ? result.catch((error: unknown) => ({ error })) : result;
        if (asked.has(key)) results.set(key, handled as KeyResult | Promise<KeyResult>);
      }
      return given;
    };
    const load = () => whenReady(loader([...keys], context), takeMap);
    return whenReady(traceLoad(keys, context, load), () => results);
  };
}

function takeKeyResult(value: unknown): KeyResult {
  try {
    return isError(value) ? { error: value } : new Loaded(takeValue(value as Value | undefined));
  } catch (error) {
    return { error };
  }
}
