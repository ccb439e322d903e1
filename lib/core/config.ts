import { checkObject, describe } from './arguments.js';
import { BigCacheError } from './errors.js';
import { LEVELS, type Logger } from './log.js';
import { RemoveReason } from './shard/reason.js';

/** What the cache knows of a key, beyond its value. */
export interface KeyMetadata {
  /** How often a read has found the key. 0 without `statsEnabled`. */
  requestCount: number;
}

/** The functions that a cache calls. They cannot cross threads, so `attach` takes them again. */
export interface AttachOptions {
  /** Hashes a key to an unsigned 32-bit number; the same function in every thread. Default: built in, and seeded. */
  hasher?: ((key: string) => number) | undefined;
  /** The time in milliseconds, for tests. Default: `Date.now`, looked up at each call. */
  clock?: (() => number) | undefined;
  /** The cost of a value whose write names none. Default: 1. */
  cost?: ((value: Buffer) => number) | undefined;
  /** Hears of callbacks that throw and refreshes that fail, and with `verbose` of more. Default: `console`. */
  logger?: Logger | undefined;
}

/** The settings of a cache. Every field is optional; times are milliseconds. */
export interface Config extends AttachOptions {
  /** The lifetime of an entry that is given no `ttl`. 0 or Infinity, the default: it never expires. */
  lifeWindow?: number | undefined;
  /** The period of the sweep that removes expired entries. 0: no sweep, and writes reclaim them. Default: 1000. */
  cleanWindow?: number | undefined;
  /** The cap on all shared memory, in MiB. 0, the default: none. */
  hardMaxCacheSize?: number | undefined;
  /** The number of shards, a power of two. An entry must fit in one. Default: chosen from the budgets. */
  shards?: number | undefined;
  /** A hint for the first allocation, never a limit: how many entries to expect. */
  maxEntriesInWindow?: number | undefined;
  /** A hint for the first allocation, never a limit: the bytes of an entry. */
  maxEntrySize?: number | undefined;
  /** Which entry leaves a full cache: the oldest (`'fifo'`, the default), or one that is little used. */
  policy?: 'fifo' | 'tinylfu' | undefined;
  /** A second budget, in the unit of the entries' costs. Default: none. */
  maxCost?: number | undefined;
  /** The counters in the frequency sketch of `'tinylfu'`. Default: they follow the number of entries. */
  numCounters?: number | undefined;
  /** Hears each removal once, whichever thread caused it, and never under a lock. */
  onRemove?: ((key: string, value: Buffer) => void) | undefined;
  /** As `onRemove`, with the reason. */
  onRemoveWithReason?: ((key: string, value: Buffer, reason: RemoveReason) => void) | undefined;
  /** As `onRemove`, with the key's metadata. */
  onRemoveWithMetadata?: ((key: string, value: Buffer, metadata: KeyMetadata) => void) | undefined;
  /** The reasons that reach those callbacks. Default: Expired, NoSpace and Deleted. */
  onRemoveFilter?: readonly RemoveReason[] | undefined;
  /** Hears each write that was refused, in any thread. */
  onReject?: ((key: string, value: Buffer) => void) | undefined;
  /** Counts the reads of each key, for `keyMetadata`. Reads then take the shard's lock. Default: false. */
  statsEnabled?: boolean | undefined;
  /** Reports growth, recoveries and slower ways that had to be taken to `logger`. Default: false. */
  verbose?: boolean | undefined;
}

export const DEFAULT_CLEAN_WINDOW = 1000;
export const DEFAULT_FILTER: readonly RemoveReason[] = [
  RemoveReason.Expired,
  RemoveReason.NoSpace,
  RemoveReason.Deleted,
];
export const MAX_SHARDS = 4096;

/** The settings of a cache that processes share. Whoever makes it gives a `hardMaxCacheSize`. */
export interface OpenConfig extends Config {
  /** The folder of its file, in place of the system's folder for shared memory. */
  directory?: string | undefined;
}

/** The default settings, with a lifetime for entries, to spread into a config of your own. */
export function DefaultConfig(lifeWindow = 0): Config {
  const config: Config = {
    lifeWindow,
    cleanWindow: DEFAULT_CLEAN_WINDOW,
    hardMaxCacheSize: 0,
    policy: 'fifo',
    onRemoveFilter: [...DEFAULT_FILTER],
    statsEnabled: false,
    verbose: false,
  };
  return checkConfig(config);
}

/** @internal */
export type Rule = readonly [expected: string, test: (value: unknown) => boolean];

const number = (expected: string, test: (value: number) => boolean): Rule => [
  expected,
  (value) => typeof value === 'number' && test(value),
];
const FUNCTION: Rule = ['a function', (value) => typeof value === 'function'];
const BOOLEAN: Rule = ['true or false', (value) => typeof value === 'boolean'];
const TIME = number('a number of milliseconds, 0 or more', (n) => n >= 0);
const HINT = number('a finite number, 0 or more', (n) => n >= 0 && n < Infinity);

const ATTACH_RULES: Record<keyof AttachOptions, Rule> = {
  hasher: FUNCTION,
  clock: FUNCTION,
  cost: FUNCTION,
  logger: [
    'an object with a method log, info, warn or error',
    (value) => LEVELS.some((level) => typeof (value as Logger | null)?.[level] === 'function'),
  ],
};

const CONFIG_RULES: Record<keyof Config, Rule> = {
  ...ATTACH_RULES,
  lifeWindow: TIME,
  cleanWindow: TIME,
  hardMaxCacheSize: number('a finite number of MiB, or 0 for no cap', (n) => n >= 0 && n < Infinity),
  shards: number(`a power of two from 1 to ${MAX_SHARDS}`, (n) => n >= 1 && n <= MAX_SHARDS && n === (n & -n)),
  maxEntriesInWindow: HINT,
  maxEntrySize: HINT,
  policy: ["'fifo' or 'tinylfu'", (value) => value === 'fifo' || value === 'tinylfu'],
  maxCost: number('a number above 0', (n) => n > 0),
  numCounters: number('a whole number above 0', (n) => Number.isSafeInteger(n) && n > 0),
  onRemove: FUNCTION,
  onRemoveWithReason: FUNCTION,
  onRemoveWithMetadata: FUNCTION,
  onRemoveFilter: [
    'an array of RemoveReason values',
    (value) => Array.isArray(value) && [...value].every((reason) => Object.values(RemoveReason).includes(reason)),
  ],
  onReject: FUNCTION,
  statsEnabled: BOOLEAN,
  verbose: BOOLEAN,
};

/** How many letters must be added, dropped or changed to make one word of the other. */
function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, j) => j);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++)
      next.push(Math.min(row[j]! + Number(a[i] !== b[j]), row[j + 1]! + 1, next[j]! + 1));
    row = next;
  }
  return row[b.length]!;
}

/** @internal Says which of the names an unknown one may have meant. */
export function advice(unknown: string, names: string[]): string {
  const distance = (name: string): number => editDistance(unknown.slice(0, 64).toLowerCase(), name.toLowerCase());
  const nearest = names.reduce((best, name) => (distance(name) < distance(best) ? name : best));
  return distance(nearest) <= nearest.length / 3 ? `did you mean ${nearest}?` : `the fields are ${names.join(', ')}`;
}

/** @internal Returns a copy, so that each field is read once and later changes by the caller have no effect. */
export function check<T extends object>(what: string, given: T, rules: Record<string, Rule>): T {
  checkObject(what, given);
  for (const name of Object.keys(given)) {
    if (Object.hasOwn(rules, name)) continue;
    throw new BigCacheError('ERR_CONFIG', `unknown field ${name} in ${what}; ${advice(name, Object.keys(rules))}`);
  }
  const copy: Record<string, unknown> = {};
  for (const [name, [expected, test]] of Object.entries(rules)) {
    const value: unknown = given[name as keyof T];
    if (value === undefined) continue;
    if (!test(value)) throw new BigCacheError('ERR_CONFIG', `${name} must be ${expected}, not ${describe(value)}`);
    copy[name] = value;
  }
  return copy as T;
}

export const checkConfig = (config: Config): Config => check('the config', config, CONFIG_RULES);

const DIRECTORY: Rule = ['the path of a folder', (value) => typeof value === 'string' && value !== ''];

export const checkOpenConfig = (config: OpenConfig): OpenConfig =>
  check('the config', config, { ...CONFIG_RULES, directory: DIRECTORY });

export const checkUnlinkOptions = (options: Pick<OpenConfig, 'directory'>): Pick<OpenConfig, 'directory'> =>
  check('the options of unlink', options, { directory: DIRECTORY });

export const checkAttachOptions = (options: AttachOptions): AttachOptions =>
  check('the options of attach', options, ATTACH_RULES);
