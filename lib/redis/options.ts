import { type BigCache, BigCacheError, type LoadOptions } from '../index.js';
import {
  CACHE,
  type CacheAccess,
  checkObject,
  checkOptions,
  MAX_TIMER_MS,
  numberRule,
  type Rule,
  stringRule,
  TIME,
  wrongType,
} from '../internal.js';
import type { RedisClientLike } from './deployment.js';
import { RESERVED } from './names.js';

/** The settings of a {@link RedisTier}. Times are milliseconds. */
export interface RedisTierOptions {
  /** Holds the local copies. Its other entries are left alone. */
  cache: BigCache;
  /** A connected node-redis client or cluster. The tier connects as it did, and does not change it. */
  client?: RedisClientLike | undefined;
  /** In place of `client`: `redis[s]://[[user]:password@]host[:port][/database]`, of a server or a cluster's node. */
  url?: string | undefined;
  /** What comes before each key in Redis. Redis reports every write under it to every process. Default: nothing. */
  prefix?: string | undefined;
  /** The lifetime in Redis of a write or load that names none. 0 or Infinity, the default: it never expires. */
  ttl?: number | undefined;
  /** The most by which a read can lag behind Redis. Default: 1000. */
  maxStaleness?: number | undefined;
  /** How long a server may stay silent before the calls that wait for it fail. Default: 1000. */
  timeout?: number | undefined;
  /** How long a load's lease outlasts a holder that has died or is blocked. Default: 5000. */
  lease?: number | undefined;
}

/** The options of a write to Redis. */
export interface RedisSetOptions {
  /** The key's lifetime in Redis, in milliseconds; 0 or Infinity for no end. Default: the tier's `ttl`. */
  ttl?: number | undefined;
  /** Names by which `invalidateTags` removes the value: at most 256, of 1,024 bytes each. */
  tags?: readonly string[] | undefined;
}

/** The options of a load. Of callers that share one, the caller whose loader runs decides how the result is stored. */
export interface RedisLoadOptions extends RedisSetOptions {
  /** Ends this caller's wait, and no other's. */
  signal?: AbortSignal | undefined;
  /** After this many milliseconds the call fails with `ERR_LOAD_TIMEOUT`; 0 or Infinity for no limit. */
  timeout?: number | undefined;
  /** Loads although Redis has a value. Others read that value until the new one is stored. */
  forceRefresh?: boolean | undefined;
  /** For this many milliseconds Redis remembers "no such thing", for the whole fleet. A write of the key ends that. */
  negativeTtl?: number | undefined;
}

/** The options of a tier, checked and complete. A `ttl` without end is Infinity. */
export type Settings = Readonly<typeof DEFAULTS> & {
  readonly cache: BigCache;
  /** The client or the URL. */
  readonly source: RedisClientLike | string;
};

/** The options of a write, checked and complete. */
export interface CheckedSetOptions {
  readonly ttl: number;
  readonly tags: readonly string[];
}

const SET_OPTIONS: ReadonlySet<string> = new Set(['ttl', 'tags']);
const LOAD_OPTIONS = new Set([...SET_OPTIONS, 'signal', 'timeout', 'forceRefresh', 'negativeTtl']);
/** Options of the cache that the tier has no use for: Redis evicts by its own rules, and no read may be stale. */
const IGNORED_OPTIONS = ['cost', 'staleWhileRevalidate', 'staleIfError'];

/** Leaves room, within the cache's limit, for what a copy's key has before it. */
const MAX_KEY_BYTES = 65_000;
/** A lifetime from here up, some 30,000 years, is taken for none: much more would overflow Redis's clock. */
const ENDLESS = 1e15;
const MIN_PERIOD = 10;

const PERIOD = numberRule(
  `a number of milliseconds from ${MIN_PERIOD} to ${MAX_TIMER_MS}`,
  (n) => n >= MIN_PERIOD && n <= MAX_TIMER_MS,
);

const RULES: Record<keyof RedisTierOptions, Rule> = {
  cache: CACHE,
  client: ['a node-redis client or cluster', (value) => typeof value === 'object' && value !== null],
  url: stringRule('a string that is not empty', (url) => url !== ''),
  prefix: stringRule('a string without lone surrogates', (prefix) => prefix.isWellFormed()),
  ttl: TIME,
  maxStaleness: PERIOD,
  timeout: PERIOD,
  lease: PERIOD,
};

const DEFAULTS = { prefix: '', ttl: 0, maxStaleness: 1000, timeout: 1000, lease: 5000 };

const normalTtl = (ttl: number): number => (ttl === 0 || ttl >= ENDLESS ? Infinity : ttl);

export function settingsOf(options: RedisTierOptions): Settings {
  const { cache, client, url, ...rest } = checkOptions('the options of RedisTier.create', options, RULES);
  if ((client === undefined) === (url === undefined)) {
    throw new BigCacheError('ERR_CONFIG', 'give either client, a node-redis client or cluster, or url');
  }
  const given = { ...DEFAULTS, ...rest } as typeof DEFAULTS;
  return { ...given, cache, source: (client ?? url)!, ttl: normalTtl(given.ttl) };
}

/** Warns of an option that only the cache takes, and refuses one that neither does. */
function checkCall(access: CacheAccess, options: RedisLoadOptions, known: ReadonlySet<string>): LoadOptions {
  checkObject('options', options);
  for (const name of Object.keys(options)) {
    if (LOAD_OPTIONS.has(name) || IGNORED_OPTIONS.includes(name)) continue;
    throw new BigCacheError('ERR_INVALID_ARGUMENT', `unknown option ${name}; the options are ${[...known].join(', ')}`);
  }
  return access.checkLoadOptions(options, known);
}

export function checkSetOptions(access: CacheAccess, options: RedisSetOptions, settings: Settings): CheckedSetOptions {
  const { ttl = settings.ttl, tags } = checkCall(access, options, SET_OPTIONS);
  return { ttl: normalTtl(ttl), tags: [...new Set(tags)] };
}

export function checkGetOrLoadOptions(access: CacheAccess, options: RedisLoadOptions): LoadOptions {
  const { ttl, tags, signal, timeout, forceRefresh, negativeTtl } = checkCall(access, options, LOAD_OPTIONS);
  return { ttl, tags, signal, timeout, forceRefresh, negativeTtl: negativeTtl && normalTtl(negativeTtl) };
}

/** Whether a key is within the limit. A code unit takes at most three bytes, so a short one needs no counting. */
export function fitsAsKey(key: string): boolean {
  return key.length * 3 <= MAX_KEY_BYTES || Buffer.byteLength(key) <= MAX_KEY_BYTES;
}

export function checkKey(key: string): void {
  if (typeof key !== 'string') throw wrongType('key', 'a string', key);
  if (!fitsAsKey(key)) {
    const message = `a key in Redis may take ${MAX_KEY_BYTES} bytes of UTF-8; use a digest of a longer one`;
    throw new BigCacheError('ERR_KEY_TOO_LONG', message);
  }
  if (key.startsWith(RESERVED)) {
    throw new BigCacheError('ERR_INVALID_ARGUMENT', `keys that start with ${RESERVED} are the tier's own; use another`);
  }
}
