/** A region of a named cache: a part of its file that is mapped whole, and allocated from its start on. */
import { closedError } from '../errors.js';
import { ALLOCATION_STEP, type CacheFile } from './cache-file.js';
import { alignForMapping } from './header.js';
import type { Part, Region } from './memory.js';
import type { Mapping } from './system.js';

export class MappedRegion implements Region {
  readonly buffer: ArrayBufferLike;
  readonly byteOffset: number;
  /** Undefined once it is closed. */
  mapping: Mapping | undefined;
  readonly #file: CacheFile;
  readonly #part: Part;

  constructor(file: CacheFile, part: Part, forHugePages: boolean) {
    this.#file = file;
    this.#part = part;
    this.mapping = file.map(part, forHugePages);
    this.buffer = this.mapping.buffer;
    this.byteOffset = this.mapping.byteOffset;
  }

  allocate(from: number, to: number): Error | undefined {
    if (!this.mapping) return closedError();
    for (let start = from; start < to; start += ALLOCATION_STEP) {
      const length = Math.min(to - start, ALLOCATION_STEP);
      const view = new Int32Array(this.buffer, this.byteOffset + start, length / Int32Array.BYTES_PER_ELEMENT);
      const error = this.#file.allocate(this.#part.offset + start, length, view);
      if (error) return error;
    }
    return undefined;
  }

  onAllocated(bytes: number): void {
    this.mapping?.onAllocated?.(bytes);
  }

  truncate(from: number): boolean {
    const bytes = alignForMapping(this.#part.bytes) - from;
    return this.mapping !== undefined && (bytes === 0 || this.#file.deallocate(this.#part.offset + from, bytes));
  }

  close(): void {
    this.mapping?.unmap();
    this.mapping = undefined;
  }
}
