/** The part of a config that all threads of a cache share, and the checks on a user's clock and hasher. */
import { describe } from '../arguments.js';
import { type AttachOptions, type Config, DEFAULT_CLEAN_WINDOW } from '../config.js';
import { BigCacheError } from '../errors.js';
import { type Circumstances, chooseGeometry, type Geometry } from './geometry.js';

/** Names the layout of shared memory. Two copies of the library share a cache only if theirs agree. */
export const FORMAT = 'bigcache/3';

/** Keys by which two hashers are compared. */
const PROBES = ['', '0', '1234567', 'key', 'bigcache: a probe of the hasher, \u00e9\u65e5'];

/** The fields of a config that can change in a named cache, and the number of shards that follows from them. */
export interface Changeable {
  readonly hardMaxCacheSize: number;
  /** Infinity for never. */
  readonly lifeWindow: number;
  readonly policy: 'fifo' | 'tinylfu';
  /** The cost budget, unless `updateMaxCost` has set another since. */
  readonly maxCost: number;
  readonly shards: number;
}

/** How far a change of the config has come. Its phases are explained in named/changer.ts. */
export interface Change {
  readonly phase: 'cost' | 'reserve' | 'move' | 'release';
  /** The shards that the entries leave, or undefined if they stay where they are. */
  readonly from: Geometry | undefined;
  /** While entries move: the group of shards that is being emptied. */
  readonly group: number;
  /** What each of the old shards evicts down to before its entries move, so that they will fit. */
  readonly keptBytes: number;
  /** What each of the new arenas allocates before any entry moves. */
  readonly reservedBytes: number;
}

/** In a named cache the settings are stored in the file, so their names and meanings are part of its format. */
export interface Settings extends Geometry, Changeable {
  readonly format: string;
  /** Tells this cache from all others, also from an earlier one of its name. */
  readonly id: string;
  /** Whether the config has named the number of shards, which then stays through every change. */
  readonly hasFixedShards: boolean;
  readonly statsEnabled: boolean;
  /** What the user's hasher makes of a few keys; empty with the built-in one. */
  readonly hasherProbe: string;
  readonly seed: readonly [number, number];
  /** The time of creation. */
  readonly epoch: number;
  /** The last few configs before this one, the latest first, and the number of changes in all. */
  readonly earlier: readonly Changeable[];
  readonly changes: number;
  /** The statistics of the shards that those changes have removed, in the order of a shard's header. */
  readonly pastStatistics: readonly number[];
  /** Set from the start of a change to its end. The other fields are then those that it leads to. */
  readonly change?: Change | undefined;
  // Each process may have its own of these. A `cleanWindow` of 0 means no sweep.
  readonly cleanWindow: number;
  readonly verbose: boolean;
  readonly customClock: boolean;
}

// A file describes its cache by the settings in JSON, which needs a word for Infinity.
export const toDescription = (settings: Settings): string =>
  JSON.stringify(settings, (_, value: unknown) => (value === Infinity ? 'Infinity' : value));
export const fromDescription = (text: string): Settings =>
  JSON.parse(text, (_, value: unknown) => (value === 'Infinity' ? Infinity : value));

/** The config that would make a cache with these settings. */
export function configOf(settings: Settings): Config {
  const { hardMaxCacheSize, lifeWindow, policy, maxCost, statsEnabled } = settings;
  const shards = settings.hasFixedShards ? settings.shards : undefined;
  const numCounters = settings.numCounters || undefined;
  return { hardMaxCacheSize, lifeWindow, policy, maxCost, shards, numCounters, statsEnabled };
}

export function readClock(clock: () => number): number {
  const now: unknown = clock();
  if (typeof now === 'number' && Number.isFinite(now)) return now;
  throw new BigCacheError('ERR_CONFIG', `clock must return a finite number of milliseconds, not ${describe(now)}`);
}

export function callHasher(hasher: (key: string) => number, key: string): number {
  const hash: unknown = hasher(key);
  // A signed result, as JavaScript's bit operators give, has the same 32 bits.
  if (typeof hash === 'number' && (hash >>> 0 === hash || (hash | 0) === hash)) return hash | 0;
  throw new BigCacheError('ERR_CONFIG', `hasher must return an unsigned 32-bit integer, not ${describe(hash)}`);
}

/** What a hasher makes of the probes. One that takes only the application's own keys may throw on them. */
function probeHasher(hasher: AttachOptions['hasher']): string {
  const probe = (key: string): number | string => {
    try {
      return callHasher(hasher!, key);
    } catch {
      return 'throws';
    }
  };
  return hasher === undefined ? '' : PROBES.map(probe).join();
}

/** What is wrong with using this hasher on a cache, if anything. `call` names the call that was given it. */
export function hasherProblem(settings: Settings, hasher: AttachOptions['hasher'], call: string): string | undefined {
  if (probeHasher(hasher) === settings.hasherProbe) return undefined;
  return settings.hasherProbe === ''
    ? `this cache was made without a hasher, so ${call} takes none`
    : `this cache was made with a hasher, and ${call} was given ${hasher ? 'a different one' : 'none'}; pass the same`;
}

/** The settings of a new cache. */
export function settingsOf(config: Config, circumstances: Circumstances): Settings {
  const [low, high] = crypto.getRandomValues(new Int32Array(2));
  const settings: Settings = {
    ...chooseGeometry(config, circumstances),
    format: FORMAT,
    id: crypto.randomUUID(),
    hardMaxCacheSize: config.hardMaxCacheSize ?? 0,
    lifeWindow: config.lifeWindow || Infinity,
    maxCost: config.maxCost ?? Infinity,
    hasFixedShards: config.shards !== undefined,
    statsEnabled: config.statsEnabled ?? false,
    hasherProbe: probeHasher(config.hasher),
    seed: [low!, high!],
    epoch: config.clock === undefined ? Date.now() : readClock(config.clock),
    earlier: [],
    changes: 0,
    pastStatistics: [],
    cleanWindow: DEFAULT_CLEAN_WINDOW,
    verbose: false,
    customClock: false,
  };
  return withOwnFields(settings, config);
}

/** The settings as one process has them. */
export function withOwnFields(settings: Settings, config: Config): Settings {
  return Object.freeze({
    ...settings,
    cleanWindow: config.cleanWindow === Infinity ? 0 : (config.cleanWindow ?? DEFAULT_CLEAN_WINDOW),
    verbose: config.verbose ?? false,
    customClock: settings.customClock || config.clock !== undefined,
  });
}
