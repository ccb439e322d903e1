import { checkAmount, type Value, wrongType } from '../arguments.js';
import type { Account } from '../cache/account.js';
import { type SetOptions, type Terms, termsOf } from '../cache/terms.js';

/** Fetches what the cache lacks. `undefined` means "no such thing". `signal` fires when nobody waits any more. */
export type Loader<V = Value> = (
  key: string,
  context: { signal: AbortSignal },
) => V | undefined | PromiseLike<V | undefined>;

/** The options of `getOrLoad`. Of callers that share a load, the one who starts it decides how its result is stored. */
export interface LoadOptions extends SetOptions {
  /** Ends this caller's wait, and no other's. */
  signal?: AbortSignal | undefined;
  /** For this many milliseconds after expiry, the old value is returned at once while one refresh runs. */
  staleWhileRevalidate?: number | undefined;
}

/** The options of a call, checked. Its `grace` is `staleWhileRevalidate`. */
export interface LoadTerms extends Terms {
  signal?: AbortSignal | undefined;
}

export function loadTermsOf(options: LoadOptions): LoadTerms {
  const { ttl, cost, tags } = termsOf(options);
  const { signal, staleWhileRevalidate } = options;
  if (signal !== undefined && typeof signal?.addEventListener !== 'function')
    throw wrongType('signal', 'an AbortSignal', signal);
  const grace = staleWhileRevalidate === undefined ? 0 : checkAmount('staleWhileRevalidate', staleWhileRevalidate);
  return { ttl, cost, tags, grace, signal };
}

/** What a loader may learn only by loading. Each field that is given replaces the caller's option. */
export interface LoadedTerms {
  ttl?: number | undefined;
  /** An absolute deadline, in place of any lifetime. */
  deadline?: number | undefined;
  tags?: readonly string[] | undefined;
  /** False: the waiters get the value, and the cache does not. */
  store?: boolean | undefined;
  account?: Account | undefined;
  transient?: boolean | undefined;
}

/** The result of a loader of the library's own, with the terms on which to store it. */
export class Loaded {
  readonly value: Value;
  readonly terms: LoadedTerms;

  constructor(value: Value, terms: LoadedTerms = {}) {
    this.value = value;
    this.terms = terms;
  }
}
