/** What a caller asks of a load: its loader and its options. */
import { checkObject, type Value, wrongType } from '../arguments.js';
import type { Engine } from '../cache/engine.js';
import {
  checkOptionalAmount,
  SET_OPTIONS,
  type SetOptions,
  type WriteOptions,
  warnOfUnknownOptions,
} from '../cache/options.js';
import { checkTags } from '../tags/tag-list.js';

interface LoaderOptions extends SetOptions {
  /** With false the callers get the value, it is not stored, and the key's old value is removed. */
  store?: boolean | undefined;
}

/** A loader's second argument. */
export interface LoadContext<Stale = Buffer | undefined> {
  /** Fires when the result is no longer needed: every caller has left, the load timed out, or another one answered. */
  readonly signal: AbortSignal;
  /** The value that this load replaces, if the cache still has it. */
  readonly stale: Stale;
  /** How the result is stored. It starts with the caller's options, and what the loader leaves in it is used. */
  options: LoaderOptions;
}

/** Fetches what the cache lacks. `undefined` means "no such thing". */
export type Loader<V = Value, Old = Buffer> = (
  key: string,
  context: LoadContext<Old | undefined>,
) => V | undefined | PromiseLike<V | undefined>;

type BatchResult<V> = ReadonlyMap<string | number | bigint, V | undefined | Error | PromiseLike<V | undefined | Error>>;

/** Fetches several keys at once. A key that is not in the result is "no such thing", and an Error fails its key alone. */
export type BatchLoader<V = Value, Old = Buffer> = (
  keys: string[],
  context: LoadContext<ReadonlyMap<string, Old>>,
) => BatchResult<V> | PromiseLike<BatchResult<V>>;

/** The options of `getOrLoad`. Of callers that share a load, the one who starts it decides how its result is stored. */
export interface LoadOptions extends SetOptions {
  /** Ends this caller's wait, and no other's. */
  signal?: AbortSignal | undefined;
  /** After this many milliseconds the load fails with `ERR_LOAD_TIMEOUT`; 0 or Infinity for no limit. */
  timeout?: number | undefined;
  /** Loads although there is a live value. Others read that value until the new one is stored. */
  forceRefresh?: boolean | undefined;
  /** For this many milliseconds "no such thing" is remembered. Any write of the key ends that. */
  negativeTtl?: number | undefined;
}

/** What a loader of the library's own may say of its result. Each field that is given replaces the call's option. */
type LoadedOptions = Pick<
  WriteOptions & LoaderOptions,
  'ttl' | 'deadline' | 'tags' | 'store' | 'account' | 'transient'
>;

/** A loader's value for one key, with how to store it. The value is not copied, so nobody may change it. */
export class Loaded {
  constructor(
    readonly value: Value | undefined,
    readonly options: LoadedOptions = {},
  ) {}
}

/** What a call for one key and a call for several have in common. */
export interface Request {
  readonly engine: Engine;
  /** They have been checked. */
  readonly options: LoadOptions;
  /** By key, stored bytes that the caller cannot decode. An entry that still has them counts as none. */
  readonly undecodable?: ReadonlyMap<string, Buffer> | undefined;
  /** The key as traces and messages show it, where that differs. False: it is no user's load, and is not traced. */
  readonly traceAs?: string | false;
  /** The key as messages show it, for a call that is not traced. */
  readonly name?: string;
}

export interface Call extends Request {
  readonly key: string;
  readonly loader: Loader<Value | Loaded>;
}

export interface BatchCall extends Request {
  readonly keys: readonly string[];
  readonly loader: BatchLoader;
}

const NO_OPTIONS: LoadOptions = {};
const LOADER_OPTIONS = new Set([...SET_OPTIONS, 'store']);
const LOAD_OPTIONS = new Set([...SET_OPTIONS, 'signal', 'timeout', 'forceRefresh', 'negativeTtl']);

/** The checks that come before the read, so that a bad call fails on a hit too. Returns the checked options. */
export function checkCall(engine: Engine, loader: unknown, given: LoadOptions | undefined): LoadOptions {
  if (typeof loader !== 'function') throw wrongType('loader', 'a function', loader);
  if (given === undefined) return NO_OPTIONS;
  const options = checkLoadOptions(engine, given);
  if (options.signal?.aborted) throw options.signal.reason;
  return options;
}

function checkFlag(name: string, value: unknown): boolean | undefined {
  if (value !== undefined && typeof value !== 'boolean') throw wrongType(name, 'a boolean', value);
  return value;
}

/** Reads each of a caller's options once, and checks it. `known` are the names that draw no warning. */
export function checkLoadOptions(
  engine: Engine,
  options: LoadOptions,
  known: ReadonlySet<string> = LOAD_OPTIONS,
): LoadOptions {
  checkObject('options', options);
  // The options of a refresh are checked as it ends, which may be after a close.
  if (!engine.isClosed) warnOfUnknownOptions(engine, options, known);
  const { tags, signal } = options;
  if (signal !== undefined && typeof signal?.addEventListener !== 'function') {
    throw wrongType('signal', 'an AbortSignal', signal);
  }
  return {
    ttl: checkOptionalAmount('ttl', options.ttl),
    cost: checkOptionalAmount('cost', options.cost),
    tags: tags === undefined ? undefined : checkTags(tags),
    staleWhileRevalidate: checkOptionalAmount('staleWhileRevalidate', options.staleWhileRevalidate),
    staleIfError: checkOptionalAmount('staleIfError', options.staleIfError),
    signal,
    timeout: checkOptionalAmount('timeout', options.timeout),
    forceRefresh: checkFlag('forceRefresh', options.forceRefresh),
    negativeTtl: checkOptionalAmount('negativeTtl', options.negativeTtl),
  };
}

/** The `options` that a loader starts with: a copy of those that the caller gave for storing. */
export function optionsForLoader({ ttl, cost, tags, staleWhileRevalidate, staleIfError }: LoadOptions): SetOptions {
  const options: SetOptions = {};
  if (ttl !== undefined) options.ttl = ttl;
  if (cost !== undefined) options.cost = cost;
  if (tags !== undefined) options.tags = [...tags];
  if (staleWhileRevalidate !== undefined) options.staleWhileRevalidate = staleWhileRevalidate;
  if (staleIfError !== undefined) options.staleIfError = staleIfError;
  return options;
}

/** Checks the `options` that a loader has left. */
export const checkLoaderOptions = (engine: Engine, options: LoaderOptions): LoaderOptions =>
  Object.assign(checkLoadOptions(engine, options, LOADER_OPTIONS), { store: checkFlag('store', options.store) });

/** Gives a context another `stale`, for a loader that another one wraps. */
export const withStale = <Stale>(context: LoadContext<unknown>, stale: Stale): LoadContext<Stale> =>
  Object.assign(context, { stale });
