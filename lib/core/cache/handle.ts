/** Two of the ways to a cache's memory: making it, and attaching by a handle. The third, by name, is in named/. */
import { describe } from '../arguments.js';
import type { Config } from '../config.js';
import { BigCacheError } from '../errors.js';
import { attachFile } from '../memory/file.js';
import type { MappedMemory } from '../memory/mapped.js';
import type { Memory, Part, Region } from '../memory/memory.js';
import {
  areBuffersOf,
  type Buffers,
  type Layout,
  reserveBuffers,
  SharedMemory,
  sharedRegion,
} from '../memory/shared.js';
import { controlBytes, fieldsOf, IDENTITY } from '../threads/control.js';
import { allParts } from './geometry.js';
import { FORMAT, type Settings, settingsOf } from './settings.js';

/** What another thread needs to attach to a cache. It survives structured clone, but not JSON. Its fields are private. */
export interface Handle {
  readonly format: string;
}

type Contents = Handle & { readonly settings: Settings } & (Buffers | { readonly file: unknown });

/** A cache's memory, as one thread has opened it. */
export interface Connection {
  readonly memory: Memory;
  /** The same object if the cache has a name, with all that only a file can do. */
  readonly named: MappedMemory | undefined;
  /** Makes a part of the memory accessible. */
  region(part: Part, holdsEntries: boolean): Region;
  /** Makes the handle for other threads. */
  handle(): Handle;
}

/** A cache that a thread can attach to. */
export interface Source {
  readonly settings: Settings;
  /** Set for a command that only looks. It then does no background work, and does not count as a holder. */
  readonly isObserver?: boolean;
  /** Opens the memory. A thread that is attached already calls `discard` instead. */
  connect(): Connection;
  discard?(): void;
}

const identityOf = ({ id }: Settings): number => Number.parseInt(id.slice(0, 8), 16) | 0;

const layoutOf = (settings: Settings): Layout => ({
  controlBytes: controlBytes(settings.frame),
  regionBytes: allParts(settings).map(({ bytes }) => bytes),
  slots: settings.frame.slots,
});

function sharedSource(handle: Contents & Buffers): Source {
  const { settings, control, buffers } = handle;
  const bufferOf = (part: Part): SharedArrayBuffer =>
    buffers[allParts(settings).findIndex(({ offset }) => offset === part.offset)]!;
  return {
    settings,
    connect: () => ({
      memory: new SharedMemory(control, layoutOf(settings)),
      named: undefined,
      region: (part) => sharedRegion(bufferOf(part), buffers, settings.capped),
      handle: () => handle,
    }),
  };
}

export function fileConnection(memory: MappedMemory, settings: Settings): Connection {
  const handle = (): Contents => Object.freeze({ format: FORMAT, settings, file: memory.shared });
  return { memory, named: memory, region: (part, holdsEntries) => memory.region(part, holdsEntries), handle };
}

/** Makes a cache of this process. */
export function createSource(config: Config, hasCallbacks: boolean): Source {
  const settings = settingsOf(config, { isNamed: false, hasCallbacks });
  const buffers = reserveBuffers(layoutOf(settings), settings.capped);
  fieldsOf(buffers.control, settings.frame)[IDENTITY] = identityOf(settings);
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
  if (typeof settings?.id === 'string' && Array.isArray(settings.seed) && Number.isInteger(settings.frame?.slots)) {
    // JSON leaves the way to a file whole, but turns Infinity into null.
    const isWhole = typeof settings.lifeWindow === 'number' && typeof settings.maxCost === 'number';
    if (isWhole && 'file' in handle)
      return { settings, connect: () => fileConnection(attachFile(handle.file), settings) };
    const hasBuffers = 'control' in handle && areBuffersOf(handle, layoutOf(settings));
    if (hasBuffers && fieldsOf(handle.control, settings.frame)[IDENTITY] === identityOf(settings))
      return sharedSource(handle);
  }
  throw invalid('the handle is incomplete or altered');
}
