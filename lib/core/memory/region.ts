/** A region of a named cache: a part of its file that is mapped whole, and allocated from its start on. */
import { closedError } from '../errors.js';
import { ALLOCATION_STEP, type CacheFile } from './cache-file.js';
import { BLOCK_BYTES, type Part, wholeBlocks } from './header.js';
import type { Region } from './memory.js';
import type { Mapping } from './system.js';

export class MappedRegion implements Region {
  readonly buffer: ArrayBufferLike;
  readonly byteOffset: number;
  readonly #file: CacheFile;
  readonly #part: Part;
  readonly #size: Int32Array;
  #mapping: Mapping | undefined;

  /** `size` is a view of the shared word that counts the blocks which are known to be allocated. */
  constructor(file: CacheFile, part: Part, size: Int32Array) {
    this.#file = file;
    this.#part = part;
    this.#size = size;
    this.#mapping = file.map(part, false);
    this.buffer = this.#mapping.buffer;
    this.byteOffset = this.#mapping.byteOffset;
  }

  /** The part of the file that is allocated. */
  get allocated(): Part {
    return { offset: this.#part.offset, bytes: Atomics.load(this.#size, 0) * BLOCK_BYTES };
  }

  grow(bytes: number): Error | undefined {
    if (!this.#mapping) return closedError();
    if (bytes > this.#part.bytes) return new RangeError(`a region of ${this.#part.bytes} bytes cannot hold ${bytes}`);
    const wanted = wholeBlocks(bytes) / BLOCK_BYTES;
    for (let size = Atomics.load(this.#size, 0); size < wanted; size = Atomics.load(this.#size, 0)) {
      const step = Math.min(wanted - size, ALLOCATION_STEP / BLOCK_BYTES);
      const [start, length] = [size * BLOCK_BYTES, step * BLOCK_BYTES];
      const view = new Int32Array(this.buffer, this.byteOffset + start, length / Int32Array.BYTES_PER_ELEMENT);
      const error = this.#file.allocate(this.#part.offset + start, length, view);
      if (error) return error;
      // Counted only once it is allocated. To allocate twice, after a kill or in a race, changes no byte.
      Atomics.compareExchange(this.#size, 0, size, size + step);
    }
    this.#mapping.onAllocated?.(wanted * BLOCK_BYTES);
    return undefined;
  }

  /** Lets go of the file. It may be called twice. */
  unmap(): void {
    this.#mapping?.unmap();
    this.#mapping = undefined;
  }
}
