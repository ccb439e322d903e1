import { describe } from '../arguments.js';
import { type Config, DEFAULT_CLEAN_WINDOW, DEFAULT_FILTER } from '../config.js';
import { BigCacheError, outOfMemoryError } from '../errors.js';
import { controlBytes, IDENTITY } from '../threads/control.js';
import { chooseGeometry, type Geometry } from './geometry.js';

/** Names the layout of shared memory. Two copies of the library in one process share a cache only if theirs agree. */
const FORMAT = 'bigcache/1';

/** What another thread needs to attach to a cache. It survives structured clone, but not JSON. Its fields are private. */
export interface Handle {
  readonly format: string;
}

/** The config, in the form that crosses threads. */
export interface Settings extends Geometry {
  /** Infinity for never. */
  readonly lifeWindow: number;
  /** 0 for no sweep. */
  readonly cleanWindow: number;
  readonly policy: 'fifo' | 'tinylfu';
  /** 0 if the sketch sizes itself. */
  readonly numCounters: number;
  readonly statsEnabled: boolean;
  readonly verbose: boolean;
  /** The removals that reach the callbacks: bit n for reason n. */
  readonly reasons: number;
  readonly reportsRejections: boolean;
  readonly customClock: boolean;
  /** What the user's hasher makes of a few keys; empty with the built-in one. */
  readonly hasherProbe: readonly number[];
  readonly seed: readonly [number, number];
  /** The time of creation. */
  readonly epoch: number;
}

export interface Memory extends Handle {
  readonly id: string;
  readonly settings: Settings;
  readonly control: SharedArrayBuffer;
  /** The data shards, then the shard of invalidations. */
  readonly buffers: readonly SharedArrayBuffer[];
}

const identityOf = (id: string): number => Number.parseInt(id.slice(0, 8), 16) | 0;

/** Reserves the memory of a new cache. Nothing but the control buffer is committed yet. */
export function reserveMemory(config: Config, epoch: number, hasherProbe: readonly number[]): Memory {
  const listening = Boolean(config.onRemove || config.onRemoveWithReason || config.onRemoveWithMetadata);
  const reasons = listening ? (config.onRemoveFilter ?? DEFAULT_FILTER).reduce((bits, n) => bits | (1 << n), 0) : 0;
  const geometry = chooseGeometry(config, reasons !== 0);
  const [low, high] = crypto.getRandomValues(new Int32Array(2));
  const settings: Settings = Object.freeze({
    ...geometry,
    lifeWindow: config.lifeWindow || Infinity,
    cleanWindow: config.cleanWindow === Infinity ? 0 : (config.cleanWindow ?? DEFAULT_CLEAN_WINDOW),
    policy: config.policy ?? 'fifo',
    numCounters: config.numCounters ?? 0,
    statsEnabled: config.statsEnabled ?? false,
    verbose: config.verbose ?? false,
    reasons,
    reportsRejections: config.onReject !== undefined,
    customClock: config.clock !== undefined,
    hasherProbe,
    seed: [low!, high!] as const,
    epoch,
  });
  try {
    const id = crypto.randomUUID();
    const control = new SharedArrayBuffer(controlBytes(geometry));
    new Int32Array(control)[IDENTITY] = identityOf(id);
    const limits = [...new Array<number>(geometry.shards).fill(geometry.shardBytes), geometry.tagBytes];
    const buffers = Object.freeze(limits.map((maxByteLength) => new SharedArrayBuffer(0, { maxByteLength })));
    return Object.freeze({ format: FORMAT, id, settings, control, buffers });
  } catch (error) {
    throw outOfMemoryError(`${geometry.shards} shards of up to ${geometry.shardBytes} bytes`, error);
  }
}

const isShared = (value: unknown): value is SharedArrayBuffer =>
  Object.prototype.toString.call(value) === '[object SharedArrayBuffer]';

function isWhole({ id, settings, control, buffers }: Partial<Memory>): boolean {
  return (
    typeof id === 'string' &&
    Array.isArray(settings?.seed) &&
    Array.isArray(settings.hasherProbe) &&
    isShared(control) &&
    control.byteLength === controlBytes(settings) &&
    new Int32Array(control)[IDENTITY] === identityOf(id) &&
    Array.isArray(buffers) &&
    buffers.length === settings.shards + 1 &&
    buffers.every(
      (buffer, i) =>
        isShared(buffer) && buffer.maxByteLength === (i < settings.shards ? settings.shardBytes : settings.tagBytes),
    )
  );
}

/** The memory behind a handle that a user passed in. */
export function openHandle(handle: unknown): Memory {
  const invalid = (why: string): BigCacheError =>
    new BigCacheError('ERR_INVALID_HANDLE', `${why}; pass cache.handle as it is, by workerData or postMessage`);
  const memory = handle as Partial<Memory> | null | undefined;
  const format = memory?.format;
  if (typeof format !== 'string' || !format.startsWith('bigcache/')) throw invalid(`${describe(handle)} is no handle`);
  if (format !== FORMAT) throw invalid(`the handle comes from another version of bigcache (${format}, not ${FORMAT})`);
  if (!isWhole(memory!)) throw invalid('the handle is incomplete or altered');
  return memory as Memory;
}
