/** The part of a config that all threads of a cache share, and the checks on a user's clock and hasher. */
import { describe } from '../arguments.js';
import { type AttachOptions, type Config, DEFAULT_CLEAN_WINDOW } from '../config.js';
import { BigCacheError } from '../errors.js';
import { chooseGeometry, type Geometry } from './geometry.js';

/** Names the layout of shared memory. Two copies of the library share a cache only if theirs agree. */
export const FORMAT = 'bigcache/2';

/** Keys by which two hashers are compared. */
const PROBES = ['', '0', '1234567', 'key', 'bigcache: a probe of the hasher, \u00e9\u65e5'];

export interface Settings extends Geometry {
  readonly format: string;
  /** Tells this cache from all others, also from an earlier one of its name. */
  readonly id: string;
  readonly hardMaxCacheSize: number;
  /** Infinity for never. */
  readonly lifeWindow: number;
  /** The cost budget that it started with. */
  readonly maxCost: number;
  readonly policy: 'fifo' | 'tinylfu';
  /** 0 if the sketch sizes itself. */
  readonly numCounters: number;
  readonly statsEnabled: boolean;
  /** What the user's hasher makes of a few keys; empty with the built-in one. */
  readonly hasherProbe: string;
  readonly seed: readonly [number, number];
  /** The time of creation. */
  readonly epoch: number;
  // Each process may have its own of these. A `cleanWindow` of 0 means no sweep.
  readonly cleanWindow: number;
  readonly verbose: boolean;
  readonly customClock: boolean;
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
export function settingsOf(config: Config, hasCallbacks: boolean): Settings {
  const [low, high] = crypto.getRandomValues(new Int32Array(2));
  const settings: Settings = {
    ...chooseGeometry(config, hasCallbacks),
    format: FORMAT,
    id: crypto.randomUUID(),
    hardMaxCacheSize: config.hardMaxCacheSize ?? 0,
    lifeWindow: config.lifeWindow || Infinity,
    maxCost: config.maxCost ?? Infinity,
    policy: config.policy ?? 'fifo',
    numCounters: config.numCounters ?? 0,
    statsEnabled: config.statsEnabled ?? false,
    hasherProbe: probeHasher(config.hasher),
    seed: [low!, high!],
    epoch: config.clock === undefined ? Date.now() : readClock(config.clock),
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
