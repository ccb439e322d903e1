/** What a caller asks of a load: its loader and its options. */
import { checkObject, type Value, wrongType } from '../arguments.js';
import type { Account } from '../cache/account.js';
import type { Engine } from '../cache/engine.js';
import { checkOptionalAmount, SET_OPTIONS, type SetOptions, warnOfUnknownOptions } from '../cache/options.js';
import { checkTags } from '../tags/tag-list.js';

/** A loader's second argument. */
export interface LoadContext<Stale = Buffer | undefined> {
  /** Fires when the result is no longer needed: every caller has left, the load timed out, or another one answered. */
  readonly signal: AbortSignal;
  /** The value that this load replaces, if the cache still has it. */
  readonly stale: Stale;
  /** How the result is stored. It starts with the caller's options, and what the loader leaves in it is used. */
  options: SetOptions;
}

/** Fetches what the cache lacks. `undefined` means "no such thing". */
export type Loader<V = Value, Old = Buffer> = (
  key: string,
  context: LoadContext<Old | undefined>,
) => V | undefined | PromiseLike<V | undefined>;

/** Fetches several keys at once. A key that is not in the result is "no such thing". */
export type BatchLoader<V = Value, Old = Buffer> = (
  keys: string[],
  context: LoadContext<ReadonlyMap<string, Old>>,
) => ReadonlyMap<string, V | undefined> | PromiseLike<ReadonlyMap<string, V | undefined>>;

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

/** What a loader of the library's own may learn by loading. Each field that is given replaces the option. */
export interface LoadedTerms {
  ttl?: number | undefined;
  /** An absolute deadline, in place of any lifetime. */
  deadline?: number | undefined;
  tags?: readonly string[] | undefined;
  /** False: the callers get the result, and the cache does not. */
  store?: boolean | undefined;
  account?: Account | undefined;
  transient?: boolean | undefined;
}

/** The result of a loader of the library's own, with the terms on which to store it. */
export class Loaded {
  readonly value: Value | undefined;
  readonly terms: LoadedTerms;

  constructor(value: Value | undefined, terms: LoadedTerms = {}) {
    this.value = value;
    this.terms = terms;
  }
}

/** A call for one key. Its `terms` are options that have been checked. */
export interface Call {
  readonly engine: Engine;
  readonly key: string;
  readonly loader: Loader<Value | Loaded>;
  readonly terms: LoadOptions;
  /** The key as traces and messages show it, where that differs. False: it is no user's load, and is not traced. */
  readonly traceAs?: string | false;
  /** The key as messages show it, for a call that is not traced. */
  readonly name?: string;
}

/** A call for several keys, all different. */
export interface BatchCall {
  readonly engine: Engine;
  readonly keys: readonly string[];
  readonly loader: BatchLoader;
  readonly terms: LoadOptions;
}

const LOAD_OPTIONS = new Set([...SET_OPTIONS, 'signal', 'timeout', 'forceRefresh', 'negativeTtl']);

/** Reads each of a caller's options once, and checks it. `known` are the names that draw no warning. */
export function checkLoadOptions(
  engine: Engine,
  options: LoadOptions,
  known: ReadonlySet<string> = LOAD_OPTIONS,
): LoadOptions {
  checkObject('options', options);
  // The options of a refresh are checked as it ends, which may be after a close.
  if (!engine.isClosed) warnOfUnknownOptions(engine, options, known);
  const { tags, signal, forceRefresh } = options;
  if (signal !== undefined && typeof signal?.addEventListener !== 'function') {
    throw wrongType('signal', 'an AbortSignal', signal);
  }
  if (forceRefresh !== undefined && typeof forceRefresh !== 'boolean') {
    throw wrongType('forceRefresh', 'a boolean', forceRefresh);
  }
  return {
    ttl: checkOptionalAmount('ttl', options.ttl),
    cost: checkOptionalAmount('cost', options.cost),
    tags: tags === undefined ? undefined : checkTags(tags),
    staleWhileRevalidate: checkOptionalAmount('staleWhileRevalidate', options.staleWhileRevalidate),
    staleIfError: checkOptionalAmount('staleIfError', options.staleIfError),
    signal,
    timeout: checkOptionalAmount('timeout', options.timeout),
    forceRefresh,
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
export const checkLoaderOptions = (engine: Engine, options: SetOptions): SetOptions =>
  checkLoadOptions(engine, options, SET_OPTIONS);

/** Gives a context another `stale`, for a loader that another one wraps. */
export const withStale = <Stale>(context: LoadContext<unknown>, stale: Stale): LoadContext<Stale> =>
  Object.assign(context, { stale });
