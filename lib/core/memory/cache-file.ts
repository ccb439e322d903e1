/** An open file of a cache: who may own it, its locks, and its space. */
import { type BigIntStats, fstatSync, ftruncateSync, lstatSync, statfsSync } from 'node:fs';
import { dirname } from 'node:path';
import { BigCacheError } from '../errors.js';
import { alignForMapping, OPENING_LOCK } from './header.js';
import type { Part } from './memory.js';
import { codeOf, unsupported } from './native.js';
import { type LockKind, type Mapping, type SystemFile, system } from './system.js';
import { pause } from './timers.js';

const STAT_BLOCK_BYTES = 512;
const MIB = 2 ** 20;
/** A signal can undo a whole allocation, so a large one is made in steps, which a profiler's signals let through. */
export const ALLOCATION_STEP = MIB;
/** The words in the smallest page of any system. */
const PAGE_WORDS = 1024;
/** Making a cache takes milliseconds, so one who is at it for this long has been stopped. */
const OPENING_TIMEOUT = 10_000;
const OPENING_PAUSE = 1;

function refusal(path: string, reason: string, cause?: unknown): BigCacheError {
  const message = `cannot use ${path} as a cache: ${reason}`;
  return new BigCacheError('ERR_CONFIG', message, cause === undefined ? undefined : { cause });
}

export function notACache(path: string): BigCacheError {
  return refusal(path, 'it is not a cache, or it is damaged; remove it, or choose another name');
}

function unreachable(path: string, cause: unknown): BigCacheError {
  if (cause instanceof BigCacheError) return cause;
  const isOutOfDescriptors = codeOf(cause) === 'EMFILE' || codeOf(cause) === 'ENFILE';
  const remedy = isOutOfDescriptors
    ? 'raise the limit on open files'
    : 'name a folder that you can write to as "directory"';
  return refusal(path, `${(cause as Error).message}; ${remedy}`, cause);
}

/** Throws unless this is a plain file of this user's. */
export function checkOwner(path: string, stats: BigIntStats): void {
  const remedy = 'remove it, or choose another name';
  if (stats.isSymbolicLink()) throw refusal(path, `it is a symbolic link; ${remedy}`);
  if (!stats.isFile()) throw notACache(path);
  const owner = system.otherOwner(path, stats);
  if (owner) throw refusal(path, `it belongs to another user (${owner}); ${remedy}`);
}

function checkPrivate(path: string, stats: BigIntStats): void {
  checkOwner(path, stats);
  if (stats.nlink > 1n) throw refusal(path, 'it has another hard link; unlink the cache');
  const access = system.otherAccess(path, stats);
  if (access) throw refusal(path, `it is open to others (${access}); unlink the cache`);
}

/** What is at the path itself, without following a link. Throws if that cannot be found out. */
export function statsAt(path: string): BigIntStats | undefined {
  try {
    return lstatSync(path, { bigint: true });
  } catch (error) {
    if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR') return undefined;
    throw unreachable(path, error);
  }
}

export const identityOf = (stats: BigIntStats): string => `${stats.dev}:${stats.ino}`;

export class CacheFile {
  readonly path: string;
  readonly descriptor: number;
  readonly #file: SystemFile;

  /** Opens the file at the path, or with `create` an empty new one. Checks that nobody else can have written to it. */
  static open(path: string, create: boolean): CacheFile {
    let file: CacheFile;
    try {
      const found = statsAt(path);
      if (found) checkPrivate(path, found);
      file = new CacheFile(path, system.open(path, create));
    } catch (cause) {
      throw unreachable(path, cause);
    }
    // The path may have changed hands since the first check, which is there to name the cause.
    return file.closeOnError(() => {
      checkPrivate(path, file.stats());
      return file;
    });
  }

  constructor(path: string, file: SystemFile) {
    this.path = path;
    this.descriptor = file.descriptor;
    this.#file = file;
  }

  stats(): BigIntStats {
    return fstatSync(this.descriptor, { bigint: true });
  }

  isStillAtPath(): boolean {
    const found = statsAt(this.path);
    return found !== undefined && identityOf(found) === identityOf(this.stats());
  }

  /** Sets this file's lock on a byte, without waiting. False if another's lock is in the way. */
  lock(kind: LockKind, byte: number): boolean {
    return this.#file.lock(kind, byte);
  }

  /** Whether another open file holds the exclusive lock on a byte. */
  isLocked(byte: number): boolean {
    return this.#file.isLocked(byte);
  }

  /** Waits for a lock that others hold only while they open the cache. */
  waitForLock(kind: LockKind, byte: number): void {
    for (let waited = 0; !this.lock(kind, byte); waited += OPENING_PAUSE) {
      if (waited < OPENING_TIMEOUT) pause(OPENING_PAUSE);
      else
        throw new BigCacheError('ERR_LOCK_TIMEOUT', `another process is stuck opening ${this.path}; resume or end it`);
    }
  }

  /** Runs `decide` while no other thread is opening the cache. If it throws, the file is closed. */
  whileOpening<Result>(decide: () => Result): Result {
    return this.closeOnError(() => {
      this.waitForLock('exclusive', OPENING_LOCK);
      const result = decide();
      this.lock('unlocked', OPENING_LOCK);
      return result;
    });
  }

  /** Throws unless the folder could hold a file of this size in the place of this one, and so many bytes beside it. */
  checkSpace(fileBytes: number, besideBytes = 0): void {
    const free = this.freeBytes();
    const compare = (what: string, needed: number, available: number): void => {
      if (needed <= available) return;
      throw this.noSpace(`${what} ${Math.ceil(needed / MIB)} MiB, and ${Math.floor(available / MIB)} MiB are free`);
    };
    compare('it takes', fileBytes, free + this.allocatedBytes());
    compare('while its entries move, it takes a further', besideBytes, free);
  }

  /** Makes the file at least so long. The new part is a hole. Only one thread at a time may call this. */
  extend(fileBytes: number): void {
    try {
      if (fileBytes > this.stats().size) ftruncateSync(this.descriptor, fileBytes);
    } catch (cause) {
      throw this.noSpace((cause as Error).message, cause);
    }
  }

  /**
   * Allocates a part of the file, so that touching it is no SIGBUS, and changes no byte of it. Where the file system
   * cannot do that, it looks for the space, and takes it by writing to each page of `view`, a mapping of the part.
   */
  allocate(offset: number, bytes: number, view?: Int32Array): Error | undefined {
    try {
      if (this.#file.allocate(offset, bytes)) return undefined;
    } catch (cause) {
      return this.noSpace((cause as Error).message, cause);
    }
    if (bytes > this.freeBytes()) return this.noSpace('its folder is full');
    // Atomic, so that it cannot undo another thread's write.
    for (let word = 0; view && word < view.length; word += PAGE_WORDS) Atomics.or(view, word, 0);
    return undefined;
  }

  /** Allocates these parts, or throws. */
  allocateAll(parts: readonly Part[]): void {
    for (const { offset, bytes } of parts) {
      for (let done = 0; done < bytes; done += ALLOCATION_STEP) {
        const error = this.allocate(offset + done, Math.min(bytes - done, ALLOCATION_STEP));
        if (error) throw error;
      }
    }
  }

  /** A copy of a file may have holes where the original had allocated zeros. `parts` are all that should be allocated. */
  fillHoles(parts: readonly Part[]): void {
    if (this.allocatedBytes() < parts.reduce((sum, { bytes }) => sum + bytes, 0)) this.allocateAll(parts);
  }

  /** Gives the space of a part back, after which it reads as zeros. False, with nothing changed, if the system cannot. */
  deallocate(offset: number, bytes: number): boolean {
    return this.#file.deallocate(offset, bytes);
  }

  /** Maps a part that lies within the file. Unmap it before the file is closed. */
  map({ offset, bytes }: Part, forHugePages = false): Mapping {
    try {
      return this.#file.map(offset, alignForMapping(bytes), forHugePages);
    } catch (cause) {
      if (codeOf(cause) === 'ENOSPC') throw this.noSpace((cause as Error).message, cause);
      // A RangeError is how V8 says that it got no address space.
      if (cause instanceof RangeError || codeOf(cause) === 'ENOMEM') {
        const message = 'the system refused the address space for the cache; set a lower hardMaxCacheSize';
        throw new BigCacheError('ERR_OUT_OF_MEMORY', message, { cause });
      }
      throw unsupported(
        `cannot map ${this.path} (${(cause as Error).message}); name a local folder as "directory"`,
        cause,
      );
    }
  }

  noSpace(reason: string, cause?: unknown): BigCacheError {
    const remedy = `lower hardMaxCacheSize, unlink other caches, or enlarge the folder (in Docker, with --shm-size)`;
    const message = `no space for the cache ${this.path}: ${reason}; ${remedy}`;
    return new BigCacheError('ERR_OUT_OF_MEMORY', message, cause === undefined ? undefined : { cause });
  }

  close(): void {
    this.#file.close();
  }

  closeOnError<Result>(work: () => Result): Result {
    try {
      return work();
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** The space that the file takes, which leaves out its holes. */
  allocatedBytes(): number {
    return Number(this.stats().blocks) * STAT_BLOCK_BYTES;
  }

  /** The free space in the file's folder. */
  freeBytes(): number {
    try {
      const { blocks, bavail, bsize } = statfsSync(dirname(this.path));
      // A memory file system without a limit reports no blocks at all.
      return blocks === 0 ? Infinity : bavail * bsize;
    } catch {
      // The folder has been removed, and the file lives on.
      return Infinity;
    }
  }
}
