/** The memory of a cache that processes share: the parts of its file, mapped into this thread. */
import { closedError } from '../errors.js';
import { type CacheFile, identityOf, notACache } from './cache-file.js';
import * as format from './header.js';
import type { Memory, Part, Region } from './memory.js';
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
  /** It starts with the file's header. */
  readonly control: ArrayBufferLike;
  readonly revision: Int32Array;
  readonly file: CacheFile;
  /** The argument for `attachFile` in another thread. It can be cloned. */
  readonly shared: SharedFile;
  /** The header and the control buffer, which are allocated from the start. */
  readonly #start: Part;
  readonly #startBytes: Buffer;
  readonly #isAlone: boolean;
  #regions: MappedRegion[] = [];
  readonly #watches = new Set<() => void>();
  #closed = false;

  /**
   * The file is this object's to close, unless this throws. `isAlone` says that no other thread has the cache open.
   * `unwritten` is the description of a file of an older version, which is looked at and left as it is.
   */
  constructor(file: CacheFile, { id, control }: format.Header, isAlone: boolean, unwritten?: string) {
    this.file = file;
    this.shared = { path: file.path, descriptor: file.descriptor, identity: identityOf(file.stats()), id };
    this.#start = { offset: 0, bytes: control.offset + control.bytes };
    this.#isAlone = isAlone;
    // A copy of the file may have holes here, and even reading a hole takes space.
    if (isAlone) file.allocateAll([this.#start]);
    this.control = this.region(this.#start, false).buffer;
    const header = unwritten === undefined ? this.control : new ArrayBuffer(format.HEADER_BYTES);
    this.#startBytes = Buffer.from(header, 0, format.HEADER_BYTES);
    this.revision = new Int32Array(header, format.REVISION_AT, 1);
    if (unwritten !== undefined) this.#startBytes.write(unwritten, format.descriptionAt(0));
  }

  /** Maps a part of the file. */
  region(part: Part, forHugePages: boolean): Region {
    if (this.#closed) throw closedError();
    // Touching a mapping past the end of its file would be a SIGBUS.
    if (part.offset + part.bytes > this.file.stats().size) throw notACache(this.file.path);
    const region = new MappedRegion(this.file, part, forHugePages, () => this.revision[0] !== 0);
    this.#regions = [...this.#regions.filter(({ mapping }) => mapping !== undefined), region];
    return region;
  }

  /** Is told which parts are in use. If this thread is the first to open a copy of a file, their holes are filled. */
  expectAllocated(parts: readonly Part[]): void {
    if (this.#isAlone) this.file.fillHoles([this.#start, ...parts]);
  }

  /** The description in force, and its revision. It takes no lock. */
  readDescription(): [text: string, revision: number] {
    for (;;) {
      const revision = Atomics.load(this.revision, 0);
      const text = format.textAt(this.#startBytes, format.descriptionAt(revision));
      // A writer starts on this copy only after it has put the other one in force. The exchange changes nothing, but
      // unlike a load it also keeps the reading of the text ahead of it.
      if (Atomics.compareExchange(this.revision, 0, revision, revision) === revision) return [text, revision];
    }
  }

  /** Replaces the description. Only one thread at a time may call this. */
  writeDescription(text: string): void {
    const next = Atomics.load(this.revision, 0) + 1;
    format.padded(text).copy(this.#startBytes, format.descriptionAt(next));
    // The commit: the spare copy is whole before it comes into force.
    Atomics.store(this.revision, 0, next);
  }

  sleep(words: Int32Array, index: number, value: number, milliseconds: number): boolean {
    const end = monotonicNow() + milliseconds;
    const at = words.byteOffset + index * Int32Array.BYTES_PER_ELEMENT;
    const mapping = this.#mappingOf(words);
    for (let left = milliseconds; mapping && Atomics.load(words, index) === value; left = end - monotonicNow()) {
      if (left <= 0) return false;
      if (mapping.wait(at, value, left)) break;
    }
    return true;
  }

  wake(words: Int32Array, index: number): void {
    this.#mappingOf(words)?.wake(words.byteOffset + index * Int32Array.BYTES_PER_ELEMENT);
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
    return !this.#closed && this.file.lock('exclusive', format.FIRST_SLOT_LOCK + slot);
  }

  unlockSlot(slot: number): void {
    if (!this.#closed) this.file.lock('unlocked', format.FIRST_SLOT_LOCK + slot);
  }

  /** Whether another living thread has this slot. */
  isSlotTaken(slot: number): boolean {
    return this.file.isLocked(format.FIRST_SLOT_LOCK + slot);
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    for (const stop of this.#watches) stop();
    // The locks go last: whoever gets one may count on this thread's views reaching the file no more.
    this.unmap();
    this.file.close();
  }

  /** Lets go of all parts, and leaves the file open. */
  unmap(): void {
    for (const region of this.#regions) region.close();
  }

  #mappingOf(words: Int32Array): Mapping | undefined {
    return this.#regions.find(({ buffer }) => buffer === words.buffer)?.mapping;
  }
}
