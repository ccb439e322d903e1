/** The ways to a cache's memory: making it, joining it by its name, and attaching by a handle. */
import { describe } from '../arguments.js';
import type { Config, OpenConfig } from '../config.js';
import { BigCacheError } from '../errors.js';
import { attachFile, type OpenedFile, openFile, pathOf } from '../memory/file.js';
import type { Memory, Region } from '../memory/memory.js';
import { areBuffersOf, type Buffers, regionsOf, reserveBuffers, SharedMemory } from '../memory/shared.js';
import { IDENTITY } from '../threads/control.js';
import { layoutOf } from './geometry.js';
import { FORMAT, hasherProblem, type Settings, settingsOf, withOwnFields } from './settings.js';

/** What another thread needs to attach to a cache. It survives structured clone, but not JSON. Its fields are private. */
export interface Handle {
  readonly format: string;
}

type Contents = Handle & { readonly settings: Settings } & (Buffers | { readonly file: unknown });

/** A cache's memory, as one thread has opened it. */
export interface Connection {
  readonly memory: Omit<Memory, 'regions'>;
  readonly regions: readonly Region[];
  /** Makes the handle for other threads. */
  handle(): Handle;
}

/** A cache that a thread can attach to. */
export interface Source {
  readonly settings: Settings;
  /** Opens the memory. A thread that is attached already calls `discard` instead. */
  connect(): Connection;
  discard?(): void;
}

const identityOf = ({ id }: Settings): number => Number.parseInt(id.slice(0, 8), 16) | 0;

function sharedSource(handle: Contents & Buffers): Source {
  const { settings, control, buffers } = handle;
  return {
    settings,
    connect: () => ({
      memory: new SharedMemory(control, layoutOf(settings)),
      regions: regionsOf(buffers, settings.capped),
      handle: () => handle,
    }),
  };
}

function fileConnection({ memory }: OpenedFile, settings: Settings): Connection {
  const handle = (): Contents => Object.freeze({ format: FORMAT, settings, file: memory.share() });
  return { memory, regions: memory.regions, handle };
}

/** Makes a cache of this process. */
export function createSource(config: Config, hasCallbacks: boolean): Source {
  const settings = settingsOf(config, hasCallbacks);
  const buffers = reserveBuffers(layoutOf(settings), settings.capped);
  new Int32Array(buffers.control)[IDENTITY] = identityOf(settings);
  return sharedSource(Object.freeze({ format: FORMAT, settings, ...buffers }));
}

/** The cache behind a handle that a user passed in. */
export function sourceOf(given: unknown): Source {
  const invalid = (why: string): BigCacheError =>
    new BigCacheError('ERR_INVALID_HANDLE', `${why}; pass cache.handle as it is, by workerData or postMessage`);
  const format = (given as Partial<Handle> | null | undefined)?.format;
  if (typeof format !== 'string' || !format.startsWith('bigcache/')) throw invalid(`${describe(given)} is no handle`);
  if (format !== FORMAT) throw invalid(`the handle comes from another version of bigcache (${format}, not ${FORMAT})`);
  const handle = given as Contents;
  const { settings } = handle;
  if (typeof settings?.id === 'string' && Array.isArray(settings.seed) && Number.isInteger(settings.arenas)) {
    // JSON leaves the way to a file whole, but turns Infinity into null.
    const isWhole = typeof settings.lifeWindow === 'number' && typeof settings.maxCost === 'number';
    if (isWhole && 'file' in handle)
      return { settings, connect: () => fileConnection(attachFile(handle.file), settings) };
    const hasBuffers = 'control' in handle && areBuffersOf(handle, layoutOf(settings));
    if (hasBuffers && new Int32Array(handle.control)[IDENTITY] === identityOf(settings)) return sharedSource(handle);
  }
  throw invalid('the handle is incomplete or altered');
}

// A file describes its cache by the settings in JSON, which needs a word for Infinity.
const toText = (settings: Settings): string =>
  JSON.stringify(settings, (_, value: unknown) => (value === Infinity ? 'Infinity' : value));
const fromText = (text: string): Settings =>
  JSON.parse(text, (_, value: unknown) => (value === 'Infinity' ? Infinity : value));

/** Why a config cannot join a cache with these settings, if it cannot. */
function disagreement(settings: Settings, config: Config): string | undefined {
  if (settings.format !== FORMAT) return `it was made by a release with the layout ${settings.format}, not ${FORMAT}`;
  const given = {
    // No named cache is without a cap, so 0 is only what DefaultConfig puts in.
    hardMaxCacheSize: config.hardMaxCacheSize || undefined,
    lifeWindow: config.lifeWindow === 0 ? Infinity : config.lifeWindow,
    shards: config.shards,
    policy: config.policy,
    maxCost: config.maxCost,
    numCounters: config.numCounters,
    statsEnabled: config.statsEnabled,
  };
  for (const [name, value] of Object.entries(given)) {
    const theirs = settings[name as keyof typeof given];
    if (value === undefined || value === theirs) continue;
    return `it has ${name} ${theirs === Infinity ? 'Infinity (or 0)' : theirs}, and open was given ${config[name as keyof typeof given]}`;
  }
  return hasherProblem(settings, config.hasher, 'open');
}

/** Joins the cache of this name, or makes it. `news` is what the logger should hear of that. */
export function openSource(name: string, config: OpenConfig): Source & { isNew: boolean; news: string | undefined } {
  let made: Settings | undefined;
  let problem: string | undefined;
  const refusal = (why: string): BigCacheError =>
    new BigCacheError('ERR_CONFIG', `cannot open the cache "${name}": ${why}`);
  const file = openFile(pathOf(name, config.directory), {
    make() {
      if (!config.hardMaxCacheSize)
        throw refusal(`${problem ?? 'there is none'}, and making it takes a hardMaxCacheSize`);
      // Any process may bring callbacks later.
      made = settingsOf(config, true);
      return { description: toText(made), layout: layoutOf(made), capBytes: made.hardMaxCacheSize * 2 ** 20 };
    },
    check(description) {
      problem = disagreement(fromText(description), config);
      if (problem === undefined) return undefined;
      return refusal(
        `${problem}. Use the same config or leave the field out; to change it, use another name, ` +
          'or call BigCache.unlink, or first close the cache in every process',
      );
    },
  });
  const settings = withOwnFields(fromText(file.description), config);
  return {
    settings,
    connect: () => fileConnection(file, settings),
    discard: () => file.memory.close(),
    isNew: made?.id === settings.id,
    news:
      file.replaced &&
      `the cache "${name}" was made anew, as nobody had it open and ${problem ?? file.replaced.message}`,
  };
}
