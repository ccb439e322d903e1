/** A region of a named cache: a part of its file that is mapped whole, and allocated from its start on. */
import { closedError } from '../errors.js';
import { ALLOCATION_STEP, type CacheFile } from './cache-file.js';
import { alignForMapping } from './header.js';
import type { Part, Region } from './memory.js';
import type { Mapping } from './system.js';

/**
 * A thread that was suspended in a call may go on to read a page that a change has released, which takes space again. So
 * once a cache has been changed, it leaves this much of its folder free, or that read could be a SIGBUS.
 */
const SLACK_BYTES = 256 * 1024;

export class MappedRegion implements Region {
  readonly buffer: ArrayBufferLike;
  readonly byteOffset: number;
  /** Undefined once it is closed. */
  mapping: Mapping | undefined;
  readonly #file: CacheFile;
  readonly #part: Part;
  readonly #wasChanged: () => boolean;

  constructor(file: CacheFile, part: Part, forHugePages: boolean, wasChanged: () => boolean) {
    this.#wasChanged = wasChanged;
    this.#file = file;
    this.#part = part;
    this.mapping = file.map(part, forHugePages);
    this.buffer = this.mapping.buffer;
    this.byteOffset = this.mapping.byteOffset;
  }

  allocate(from: number, to: number): Error | undefined {
    if (!this.mapping) return closedError();
    const takenBefore = this.#wasChanged() ? this.#file.allocatedBytes() : Infinity;
    let error: Error | undefined;
    for (let start = from; start < to && !error; start += ALLOCATION_STEP) {
      const length = Math.min(to - start, ALLOCATION_STEP);
      const view = new Int32Array(this.buffer, this.byteOffset + start, length / Int32Array.BYTES_PER_ELEMENT);
      error = this.#file.allocate(this.#part.offset + start, length, view);
    }
    if (takenBefore === Infinity || this.#file.freeBytes() >= SLACK_BYTES) return error;
    // Space that was allocated ahead may be used, since that takes no more of the folder.
    if (this.#file.allocatedBytes() <= takenBefore) return error;
    this.truncate(from);
    return error ?? this.#file.noSpace('its folder is full');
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
