import { BOOLEAN, checkOptions, FUNCTION, numberRule, type Rule, stringRule, TIME } from './arguments.js';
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
  /** Is told of callbacks that throw and refreshes that fail, and with `verbose` of more. Default: `console`. */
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
  /** Called once for each removal, whichever thread caused it, and never under a lock. */
  onRemove?: ((key: string, value: Buffer) => void) | undefined;
  /** As `onRemove`, with the reason. */
  onRemoveWithReason?: ((key: string, value: Buffer, reason: RemoveReason) => void) | undefined;
  /** As `onRemove`, with the key's metadata. */
  onRemoveWithMetadata?: ((key: string, value: Buffer, metadata: KeyMetadata) => void) | undefined;
  /** The reasons that reach those callbacks. Default: Expired, NoSpace and Deleted. */
  onRemoveFilter?: readonly RemoveReason[] | undefined;
  /** Called for each write that was refused, in any thread. */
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
  /**
   * If the cache has another `hardMaxCacheSize`, `lifeWindow`, `policy` or `maxCost`, joins it and starts to change it
   * to this config, with its entries. Only a thread's first `open` of a name does so. Default: false.
   */
  reconfigure?: boolean | undefined;
}

/** The fields of a named cache's config that can change while it is in use. */
export type ConfigChanges = Pick<Config, 'hardMaxCacheSize' | 'lifeWindow' | 'policy' | 'maxCost'>;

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

const HINT = numberRule('a finite number, 0 or more', (n) => n >= 0 && n < Infinity);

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
  hardMaxCacheSize: numberRule('a finite number of MiB, or 0 for no cap', (n) => n >= 0 && n < Infinity),
  shards: numberRule(`a power of two from 1 to ${MAX_SHARDS}`, (n) => n >= 1 && n <= MAX_SHARDS && n === (n & -n)),
  maxEntriesInWindow: HINT,
  maxEntrySize: HINT,
  policy: ["'fifo' or 'tinylfu'", (value) => value === 'fifo' || value === 'tinylfu'],
  maxCost: numberRule('a number above 0', (n) => n > 0),
  numCounters: numberRule('a whole number above 0', (n) => Number.isSafeInteger(n) && n > 0),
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

const DIRECTORY = stringRule('the path of a folder', (path) => path !== '');

export const checkConfig = (config: Config): Config => checkOptions('the config', config, CONFIG_RULES);

export const checkOpenConfig = (config: OpenConfig): OpenConfig =>
  checkOptions('the config', config, { ...CONFIG_RULES, directory: DIRECTORY, reconfigure: BOOLEAN });

export const checkUnlinkOptions = (options: Pick<OpenConfig, 'directory'>): Pick<OpenConfig, 'directory'> =>
  checkOptions('the options of unlink', options, { directory: DIRECTORY });

export const checkAttachOptions = (options: AttachOptions): AttachOptions =>
  checkOptions('the options of attach', options, ATTACH_RULES);

export const checkChanges = (changes: ConfigChanges): ConfigChanges =>
  checkOptions('the changes of reconfigure', changes, {
    hardMaxCacheSize: numberRule('a finite number of MiB above 0', (n) => n > 0 && n < Infinity),
    lifeWindow: CONFIG_RULES.lifeWindow,
    policy: CONFIG_RULES.policy,
    maxCost: CONFIG_RULES.maxCost,
  });
