/**
 * The memory of a cache that processes share: each part of its file, mapped over the address space of a growable
 * SharedArrayBuffer.
 *
 * V8 reserves that space with mmap and gives it back with munmap, once no view can reach the buffer or the thread has
 * ended. So a stale view never points at unmapped memory, and a terminated worker leaves no mapping behind. An external
 * ArrayBuffer would give neither, and V8 answers each large one with a full garbage collection.
 */
import { BigCacheError, closedError } from '../errors.js';
import { type CacheFile, identityOf } from './cache-file.js';
import { BLOCK_BYTES, FIRST_SLOT_LOCK, type Header, type Part, partsOf, wholeBlocks } from './header.js';
import type { Memory, Region } from './memory.js';
import { poll } from './poll.js';

/** What another thread of this process needs to reach the same cache. */
export interface SharedFile {
  readonly path: string;
  readonly descriptor: number;
  readonly identity: string;
  readonly id: string;
}

interface Mapping {
  readonly buffer: SharedArrayBuffer;
  readonly address: bigint;
  readonly bytes: number;
}

/** `worker.terminate()` cannot interrupt a futex, so no single wait is longer. */
const FUTEX_SLICE = 50;
/** Without a futex nothing wakes a sleeper in another process, so it looks this often. */
const POLLING_SLICE = 0.25;
/** A signal can undo a whole allocation, so a large one is made in steps, which a profiler's signals let through. */
const BLOCKS_PER_STEP = 16;

export class MappedMemory implements Memory {
  readonly control: SharedArrayBuffer;
  readonly regions: readonly Region[];
  readonly #file: CacheFile;
  readonly #shared: SharedFile;
  readonly #mappings: Mapping[] = [];
  readonly #controlAddress: bigint;
  /** For each region, a number of blocks that are known to be allocated. */
  readonly #sizes: Int32Array;
  readonly #watches = new Set<() => void>();
  #closed = false;

  /** The file is this object's to close, unless this throws. */
  constructor(file: CacheFile, header: Header) {
    const { sizes, control, regions } = partsOf(header.layout);
    this.#file = file;
    this.#shared = { path: file.path, descriptor: file.descriptor, identity: identityOf(file.stats()), id: header.id };
    try {
      this.#sizes = new Int32Array(this.#map(sizes), 0, regions.length);
      this.control = this.#map(control);
      this.regions = regions.map((part, index) => ({
        buffer: this.#map(part),
        grow: (bytes) => this.#grow(index, part, bytes),
      }));
    } catch (cause) {
      this.#unmap();
      throw new BigCacheError(
        'ERR_OUT_OF_MEMORY',
        'the system refused the address space for the cache; set a lower hardMaxCacheSize',
        { cause: cause },
      );
    }
    this.#controlAddress = file.system.addressOf(this.control);
  }

  /** The argument for `attachFile` in another thread. It can be cloned. */
  share(): SharedFile {
    return this.#shared;
  }

  sleep(words: Int32Array, index: number, value: number, milliseconds: number): boolean {
    const { futex } = this.#file.system;
    const slice = futex ? FUTEX_SLICE : POLLING_SLICE;
    for (let left = milliseconds; left > 0; left -= slice) {
      const time = Math.min(left, slice);
      const woken = futex
        ? futex.wait(this.#addressOf(words, index), value, time)
        : Atomics.wait(words, index, value, time) !== 'timed-out';
      if (woken) return true;
    }
    return Atomics.load(words, index) !== value;
  }

  wake(words: Int32Array, index: number): void {
    this.#file.system.futex?.wake(this.#addressOf(words, index));
  }

  watch(words: Int32Array, index: number, onChange: () => void): () => void {
    if (this.#closed) return () => {};
    const stop = poll(words, index, onChange);
    this.#watches.add(stop);
    return () => {
      this.#watches.delete(stop);
      stop();
    };
  }

  tryLockSlot(slot: number): boolean {
    return !this.#closed && this.#file.lock('exclusive', FIRST_SLOT_LOCK + slot);
  }

  unlockSlot(slot: number): void {
    if (!this.#closed) this.#file.lock('unlocked', FIRST_SLOT_LOCK + slot);
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    for (const stop of this.#watches) stop();
    // The locks go last: whoever gets one may count on this thread's views reaching the file no more.
    this.#unmap();
    this.#file.close();
  }

  #map({ offset, bytes }: Part): SharedArrayBuffer {
    const { system, descriptor } = this.#file;
    const reserved = wholeBlocks(bytes);
    if (reserved === 0) return new SharedArrayBuffer(0);
    // Grown before the file is in place, it would count as private memory of this process.
    const buffer = new SharedArrayBuffer(1, { maxByteLength: reserved });
    const address = system.addressOf(buffer);
    this.#mappings.push({ buffer, address, bytes: reserved });
    system.mapFile(address, reserved, descriptor, offset);
    buffer.grow(bytes);
    return buffer;
  }

  /** Lets go of the file at once. The address space stays reserved, with zeros in it, until its buffer is collected. */
  #unmap(): void {
    for (const { address, bytes } of this.#mappings) this.#file.system.mapZeros(address, bytes);
  }

  #addressOf(words: Int32Array, index: number): bigint {
    return this.#controlAddress + BigInt(words.byteOffset + index * Int32Array.BYTES_PER_ELEMENT);
  }

  #grow(region: number, part: Part, bytes: number): Error | undefined {
    if (this.#closed) return closedError();
    if (bytes > part.bytes) return new RangeError(`a region of ${part.bytes} bytes cannot hold ${bytes}`);
    const wanted = wholeBlocks(bytes) / BLOCK_BYTES;
    for (let size = Atomics.load(this.#sizes, region); size < wanted; size = Atomics.load(this.#sizes, region)) {
      const step = Math.min(wanted - size, BLOCKS_PER_STEP);
      const error = this.#file.allocate(part.offset + size * BLOCK_BYTES, step * BLOCK_BYTES);
      if (error) return error;
      // Counted only once it is allocated. To allocate twice, after a kill or in a race, changes no byte.
      Atomics.compareExchange(this.#sizes, region, size, size + step);
    }
    return undefined;
  }
}
