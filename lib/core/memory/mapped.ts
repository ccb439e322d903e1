/** The memory of a cache that processes share: the parts of its file, mapped into this thread. */
import { type CacheFile, identityOf } from './cache-file.js';
import { FIRST_SLOT_LOCK, type Header, partsOf, wholeBlocks } from './header.js';
import type { Memory } from './memory.js';
import { poll } from './poll.js';
import { MappedRegion } from './region.js';
import type { Mapping } from './system.js';
import { monotonicNow } from './timers.js';

/** What another thread of this process needs to reach the same cache. */
export interface SharedFile {
  readonly path: string;
  readonly descriptor: number;
  readonly identity: string;
  readonly id: string;
}

export class MappedMemory implements Memory {
  readonly control: ArrayBufferLike;
  readonly regions: readonly MappedRegion[];
  readonly #file: CacheFile;
  readonly #shared: SharedFile;
  readonly #mapped: { unmap(): void }[] = [];
  readonly #control: Mapping;
  readonly #watches = new Set<() => void>();
  #closed = false;

  /** The file is this object's to close, unless this throws. `isAlone` says that no other thread has the cache open. */
  constructor(file: CacheFile, header: Header, isAlone: boolean) {
    const { sizes, control, regions } = partsOf(header.layout);
    this.#file = file;
    this.#shared = { path: file.path, descriptor: file.descriptor, identity: identityOf(file.stats()), id: header.id };
    try {
      const fixed = { offset: 0, bytes: control.offset + wholeBlocks(control.bytes) };
      // Even reading a hole takes space, so the counts are allocated before they are read.
      if (isAlone) file.allocateAll([fixed]);
      const counts = new Int32Array(this.#keep(file.map(sizes)).buffer, 0, regions.length);
      this.#control = this.#keep(file.map(control));
      this.control = this.#control.buffer;
      this.regions = regions.map((part, i) => this.#keep(new MappedRegion(file, part, counts.subarray(i, i + 1))));
      if (isAlone) file.fillHoles([fixed, ...this.regions.map((region) => region.allocated)]);
    } catch (error) {
      this.#unmap();
      throw error;
    }
  }

  /** The argument for `attachFile` in another thread. It can be cloned. */
  share(): SharedFile {
    return this.#shared;
  }

  sleep(words: Int32Array, index: number, value: number, milliseconds: number): boolean {
    const end = monotonicNow() + milliseconds;
    const at = words.byteOffset + index * Int32Array.BYTES_PER_ELEMENT;
    for (let left = milliseconds; Atomics.load(words, index) === value; left = end - monotonicNow()) {
      if (left <= 0) return false;
      if (this.#control.wait(at, value, left)) break;
    }
    return true;
  }

  wake(words: Int32Array, index: number): void {
    this.#control.wake(words.byteOffset + index * Int32Array.BYTES_PER_ELEMENT);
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

  #keep<Mapped extends { unmap(): void }>(mapped: Mapped): Mapped {
    this.#mapped.push(mapped);
    return mapped;
  }

  #unmap(): void {
    for (const mapped of this.#mapped) mapped.unmap();
  }
}
