import { advice, checkAmount, checkObject, type Value } from '../arguments.js';
import { checkTags } from '../tags/tag-list.js';
import type { Engine } from './engine.js';

/** The options of a write. */
export interface SetOptions {
  /** The entry's lifetime in milliseconds; 0 or Infinity for no end. Default: the cache's `lifeWindow`. */
  ttl?: number | undefined;
  /** What the entry takes of `maxCost`. Default: what the `cost` function says, else 1. */
  cost?: number | undefined;
  /** Names by which `invalidateTags` removes the entry: at most 256, of 1,024 bytes each. */
  tags?: readonly string[] | undefined;
  /** For this many milliseconds after expiry, `getOrLoad` gives the old value at once while one refresh runs. */
  staleWhileRevalidate?: number | undefined;
  /** For this many milliseconds after expiry, a load that fails or times out gives the old value. */
  staleIfError?: number | undefined;
}

/** All that a write of the library's own can say about its entry. The values have been checked. */
export interface WriteOptions extends SetOptions {
  /** An absolute deadline, in place of `ttl`. */
  deadline?: number | undefined;
  /** That deadline came from a lifeWindow, so an append renews it. */
  renewable?: boolean | undefined;
  /** The sweep spares the entry for this long after the deadline, or for a stale period if that is longer. */
  grace?: number | undefined;
  /** A negative entry: it has no value, and remembers that a loader found none. */
  absent?: boolean | undefined;
  account?: { readonly id: number } | undefined;
  /** A copy of something that lives elsewhere, which a snapshot must not bring back. */
  transient?: boolean | undefined;
}

/** A write that has been checked, and for which the user's `cost` function has run. */
export interface Write {
  readonly value: Value;
  readonly options: WriteOptions | undefined;
  readonly cost: number;
  /** If it is too big, or would have to evict, it ends as UNMET. */
  readonly needsSpareRoom?: boolean;
}

export const SET_OPTIONS: ReadonlySet<string> = new Set([
  'ttl',
  'cost',
  'tags',
  'staleWhileRevalidate',
  'staleIfError',
]);

/** What other caches call our options. */
const SYNONYMS = new Map([
  ...['maxage', 'expires', 'expiresin', 'expiry', 'lifewindow', 'ex', 'px'].map((name) => [name, 'ttl'] as const),
  ...['size', 'weight'].map((name) => [name, 'cost'] as const),
  ...['swr', 'stale', 'allowstale'].map((name) => [name, 'staleWhileRevalidate'] as const),
]);
/** Options with ever new names must not fill the log or the heap. */
const MAX_WARNINGS = 100;

/** Tells the logger of each field of `options` that is not among `knownNames`, once for each name. */
export function warnOfUnknownOptions(engine: Engine, options: object, knownNames: ReadonlySet<string>): void {
  for (const name in options) if (!knownNames.has(name)) warn(engine, name, knownNames);
}

function warn(engine: Engine, name: string, knownNames: ReadonlySet<string>): void {
  const { unknownOptions } = engine.store;
  if (unknownOptions.has(name) || unknownOptions.size === MAX_WARNINGS) return;
  unknownOptions.add(name);
  const synonym = SYNONYMS.get(name.toLowerCase());
  const meant = synonym !== undefined && knownNames.has(synonym) ? synonym : name;
  engine.logger.warn(`bigcache: the option ${name} is unknown here, and is ignored; ${advice(meant, [...knownNames])}`);
}

export const checkOptionalAmount = (name: string, value: unknown): number | undefined =>
  value === undefined ? undefined : checkAmount(name, value);

/** Reads each of a user's options once, and checks it. */
export function checkSetOptions(engine: Engine, options: SetOptions | undefined): WriteOptions | undefined {
  if (options === undefined) return undefined;
  checkObject('options', options);
  // Most writes give only a ttl, so that name is tested first.
  for (const name in options) if (name !== 'ttl' && !SET_OPTIONS.has(name)) warn(engine, name, SET_OPTIONS);
  const { ttl, cost, tags, staleWhileRevalidate, staleIfError } = options;
  return {
    ttl: checkOptionalAmount('ttl', ttl),
    cost: checkOptionalAmount('cost', cost),
    tags: tags === undefined ? undefined : checkTags(tags),
    staleWhileRevalidate: checkOptionalAmount('staleWhileRevalidate', staleWhileRevalidate),
    staleIfError: checkOptionalAmount('staleIfError', staleIfError),
  };
}
