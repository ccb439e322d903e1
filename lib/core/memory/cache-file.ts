/** An open file of a cache: who may own it, its locks, and its space. */
import { type BigIntStats, constants, fstatSync, lstatSync, openSync, statfsSync } from 'node:fs';
import { dirname } from 'node:path';
import { BigCacheError } from '../errors.js';
import { OPENING_LOCK } from './header.js';
import type { LockKind, System } from './system.js';
import { pause } from './timers.js';

const OWNER_ONLY = 0o600;
const GROUP_AND_OTHERS = 0o077n;
const STAT_BLOCK_BYTES = 512;
const MIB = 2 ** 20;
/** Making a cache takes milliseconds, so one who is at it for this long has been stopped. */
const OPENING_TIMEOUT = 10_000;
const OPENING_PAUSE = 1;

export function refusal(path: string, reason: string, cause?: unknown): BigCacheError {
  const message = `cannot use ${path} as a cache: ${reason}`;
  return new BigCacheError('ERR_CONFIG', message, cause === undefined ? undefined : { cause });
}

export function notACache(path: string): BigCacheError {
  return refusal(path, 'it is not a cache, or it is damaged; remove it, or choose another name');
}

/** Throws unless this is a plain file of this user's. */
export function checkOwner(path: string, stats: BigIntStats): void {
  const remedy = 'remove it, or choose another name';
  if (stats.isSymbolicLink()) throw refusal(path, `it is a symbolic link; ${remedy}`);
  if (!stats.isFile()) throw notACache(path);
  const user = process.geteuid?.();
  if (Number(stats.uid) === user) return;
  throw refusal(path, `it belongs to another user (uid ${stats.uid}, and this process has ${user}); ${remedy}`);
}

function checkPrivate(path: string, stats: BigIntStats): void {
  checkOwner(path, stats);
  if (stats.nlink > 1n) throw refusal(path, 'it has another hard link; unlink the cache');
  if ((stats.mode & GROUP_AND_OTHERS) === 0n) return;
  const mode = stats.mode.toString(8).slice(-3);
  throw refusal(path, `it is open to others (mode 0${mode}, not 0600); unlink the cache`);
}

/** What is at the path itself, without following a link. */
export function statsAt(path: string): BigIntStats | undefined {
  try {
    return lstatSync(path, { bigint: true });
  } catch {
    return undefined;
  }
}

export const identityOf = (stats: BigIntStats): string => `${stats.dev}:${stats.ino}`;

export class CacheFile {
  readonly system: System;
  readonly path: string;
  readonly descriptor: number;

  /** Opens the file at the path, or an empty new one, and checks that nobody else can have written to it. */
  static open(system: System, path: string): CacheFile {
    const { O_RDWR, O_CREAT, O_NOFOLLOW } = constants;
    const found = statsAt(path);
    if (found) checkPrivate(path, found);
    let file: CacheFile;
    try {
      file = new CacheFile(system, path, openSync(path, O_RDWR | O_CREAT | O_NOFOLLOW, OWNER_ONLY));
    } catch (cause) {
      throw refusal(path, `${(cause as Error).message}; name a folder that you can write to as "directory"`, cause);
    }
    // The path may have changed hands since the first check, which is there to name the cause.
    return file.closeOnError(() => {
      checkPrivate(path, file.stats());
      return file;
    });
  }

  /** Takes over a descriptor from `fs`. */
  constructor(system: System, path: string, descriptor: number) {
    this.system = system;
    this.path = path;
    this.descriptor = system.adopt(descriptor);
  }

  stats(): BigIntStats {
    return fstatSync(this.descriptor, { bigint: true });
  }

  isStillAtPath(): boolean {
    const found = statsAt(this.path);
    return found !== undefined && identityOf(found) === identityOf(this.stats());
  }

  lock(kind: LockKind, byte: number): boolean {
    return this.system.lock(this.descriptor, kind, byte);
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

  /** The error to give if the folder could not hold a file of this size in the place of this one. */
  checkSpace(fileBytes: number): Error | undefined {
    const available = this.#freeBytes() + Number(this.stats().blocks) * STAT_BLOCK_BYTES;
    if (fileBytes <= available) return undefined;
    return this.noSpace(`it takes ${Math.ceil(fileBytes / MIB)} MiB, and ${Math.floor(available / MIB)} MiB are free`);
  }

  /** Allocates a part of the file, so that touching it is no SIGBUS. Where none can, it only looks for the space. */
  allocate(offset: number, bytes: number): Error | undefined {
    let code = this.system.allocate(this.descriptor, offset, bytes);
    if (code === 'ENOTSUP' || code === 'ENOSYS') code = bytes <= this.#freeBytes() ? undefined : 'ENOSPC';
    return code === undefined ? undefined : this.noSpace(`allocating failed with ${code}`);
  }

  noSpace(reason: string, cause?: unknown): BigCacheError {
    const remedy = `lower hardMaxCacheSize, unlink other caches, or enlarge the folder (in Docker, with --shm-size)`;
    const message = `no space for the cache ${this.path}: ${reason}; ${remedy}`;
    return new BigCacheError('ERR_OUT_OF_MEMORY', message, cause === undefined ? undefined : { cause });
  }

  /** A child that is between fork and exec shares the open file, so closing alone might not free the locks yet. */
  close(): void {
    try {
      this.system.lock(this.descriptor, 'unlocked', 0, 0);
    } finally {
      this.system.close(this.descriptor);
    }
  }

  closeOnError<Result>(work: () => Result): Result {
    try {
      return work();
    } catch (error) {
      this.close();
      throw error;
    }
  }

  #freeBytes(): number {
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
