/** The memory of a cache of one process: SharedArrayBuffers, which threads pass to each other. */
import { BigCacheError } from '../errors.js';
import { hasEnded, ownToken } from './liveness.js';
import type { Memory, Region } from './memory.js';
import { system } from './system.js';
import { after, monotonicNow } from './timers.js';

const MiB = 2 ** 20;
/** A slot's lock is the token of the thread that holds it, or 0. They follow the rest of the control buffer. */
export const SLOT_LOCK_BYTES = 8;
/** How often a watcher looks without being woken. */
const WATCH_MS = 1000;
/** In a container, a cache without a cap stops when it takes the first share of the limit, or the process the second. */
const CACHE_SHARE = 0.8;
const PROCESS_SHARE = 0.9;
const LIMIT_KEPT_MS = 1000;
const NEVER_REVISED = new Int32Array(1);

/** The sizes of a cache's memory, in bytes. */
export interface Layout {
  readonly controlBytes: number;
  /** What each region may grow to. */
  readonly regionBytes: readonly number[];
  /** How many slot locks there are. */
  readonly slots: number;
}

export interface Buffers {
  readonly control: SharedArrayBuffer;
  readonly buffers: readonly SharedArrayBuffer[];
}

function outOfMemory(what: string, capped: boolean, cause: unknown): BigCacheError {
  const remedy = capped ? 'set a lower hardMaxCacheSize' : 'set hardMaxCacheSize, so that it stays within a cap';
  return new BigCacheError('ERR_OUT_OF_MEMORY', `the system refused ${what}; ${remedy}`, { cause });
}

/** Reserves address space for a new cache. Only the control buffer is allocated. */
export function reserveBuffers({ controlBytes, regionBytes, slots }: Layout, capped: boolean): Buffers {
  try {
    const control = new SharedArrayBuffer(controlBytes + slots * SLOT_LOCK_BYTES);
    const buffers = regionBytes.map((maxByteLength) => new SharedArrayBuffer(0, { maxByteLength }));
    return { control, buffers: Object.freeze(buffers) };
  } catch (error) {
    const total = Math.ceil(regionBytes.reduce((sum, bytes) => sum + bytes, controlBytes) / MiB);
    throw outOfMemory(`the cache ${total} MiB of address space`, capped, error);
  }
}

const isShared = (value: unknown): value is SharedArrayBuffer =>
  Object.prototype.toString.call(value) === '[object SharedArrayBuffer]';

/** Whether these are the buffers that {@link reserveBuffers} makes for a layout. */
export function areBuffersOf({ control, buffers }: Partial<Buffers>, layout: Layout): boolean {
  return (
    isShared(control) &&
    control.byteLength === layout.controlBytes + layout.slots * SLOT_LOCK_BYTES &&
    Array.isArray(buffers) &&
    buffers.length === layout.regionBytes.length &&
    buffers.every((buffer, i) => isShared(buffer) && buffer.maxByteLength === layout.regionBytes[i])
  );
}

let containerLimit = Infinity;
let containerLimitReadAt = -Infinity;

/** Reading the limit takes longer than a step of growth, yet it can change while the process runs. */
function readContainerLimit(): number {
  const now = monotonicNow();
  if (now - containerLimitReadAt >= LIMIT_KEPT_MS) {
    containerLimit = process.constrainedMemory?.() || Infinity;
    containerLimitReadAt = now;
  }
  return containerLimit;
}

/** The kernel refuses a container no memory. It kills the process instead, so the cache has to stop by itself. */
function checkContainer(buffers: readonly SharedArrayBuffer[], more: number): BigCacheError | undefined {
  const limit = readContainerLimit();
  if (limit > Number.MAX_SAFE_INTEGER) return undefined;
  const total = buffers.reduce((sum, buffer) => sum + buffer.byteLength, more);
  if (total <= limit * CACHE_SHARE && process.memoryUsage.rss() + more <= limit * PROCESS_SHARE) return undefined;
  return new BigCacheError(
    'ERR_OUT_OF_MEMORY',
    `the cache cannot grow to ${Math.ceil(total / MiB)} MiB, as this process is limited to ${Math.round(limit / MiB)} ` +
      'MiB of memory; set hardMaxCacheSize well below that, so that old entries make room',
  );
}

/** What the logger should be told if the cap of a named cache is more than this process's container may use. */
export function containerWarning(capMiB: number): string | undefined {
  const limit = Math.round(readContainerLimit() / MiB);
  if (capMiB <= limit) return undefined;
  return (
    `hardMaxCacheSize is ${capMiB} MiB, but this process is limited to ${limit} MiB of memory. The cache counts ` +
    'towards that limit, so the process may be killed as the cache fills; lower the cap, or raise the limit'
  );
}

/** One of a cache's buffers, as a region. */
export const sharedRegion = (buffer: SharedArrayBuffer, all: Buffers['buffers'], capped: boolean): Region => ({
  buffer,
  byteOffset: 0,
  allocate(_from, to) {
    if (to <= buffer.byteLength) return undefined;
    const refusal = capped ? undefined : checkContainer(all, to - buffer.byteLength);
    try {
      if (refusal === undefined) buffer.grow(to);
      return refusal;
    } catch (error) {
      return outOfMemory('to let the cache grow', capped, error);
    }
  },
  // A SharedArrayBuffer cannot shrink, but the system may take its pages back.
  truncate: (from) => system.discard?.(new Uint8Array(buffer, from, buffer.byteLength - from)) ?? false,
  close() {
    // The collector frees the buffer, once no thread can reach it.
  },
});

/** It holds no region, so that a thread's slot can outlast its hold on them. */
export class SharedMemory implements Memory {
  readonly control: SharedArrayBuffer;
  readonly revision = NEVER_REVISED;
  private readonly slotLocks: BigInt64Array;

  constructor(control: SharedArrayBuffer, { controlBytes, slots }: Layout) {
    this.control = control;
    this.slotLocks = new BigInt64Array(control, controlBytes, slots);
  }

  sleep(words: Int32Array, index: number, value: number, milliseconds: number): boolean {
    return Atomics.wait(words, index, value, milliseconds) !== 'timed-out';
  }

  wake(words: Int32Array, index: number): void {
    Atomics.notify(words, index);
  }

  watch(words: Int32Array, index: number, onChange: () => void): () => void {
    let seen = Atomics.load(words, index);
    let cancel: (() => void) | undefined;
    let listener: (() => void) | undefined = onChange;
    const wait = (): void => {
      const waiting = Atomics.waitAsync(words, index, seen, WATCH_MS);
      // By way of a timer if it has changed already, or busy writers would keep this event loop from turning.
      if (waiting.async) void waiting.value.then(look);
      else cancel = after(0, look);
    };
    const look = (): void => {
      const before = seen;
      seen = Atomics.load(words, index);
      if (seen !== before) listener?.();
      if (listener !== undefined) wait();
    };
    wait();
    return () => {
      listener = undefined;
      cancel?.();
      Atomics.notify(words, index);
    };
  }

  tryLockSlot(slot: number): boolean {
    const holder = Atomics.load(this.slotLocks, slot);
    // A thread that has ended never holds a lock again, so the exchange fails if anybody has come in between.
    const isFree = holder === 0n || hasEnded(holder);
    return isFree && Atomics.compareExchange(this.slotLocks, slot, holder, ownToken()) === holder;
  }

  unlockSlot(slot: number): void {
    Atomics.store(this.slotLocks, slot, 0n);
  }

  close(): void {
    // The collector frees the buffers, once no thread can reach them.
  }
}
