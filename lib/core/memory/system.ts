/**
 * What a named cache needs of the operating system. Each system has a file that provides it: linux.ts and macos.ts,
 * which share posix.ts, and windows.ts. Native code is loaded when the first file is opened.
 */
import type { BigIntStats } from 'node:fs';
import { linux } from './linux.js';
import { macos } from './macos.js';
import { windows } from './windows.js';

export interface System {
  /** The folders that may hold caches for which no `directory` was given. New caches go in the first. */
  folders(): string[];
  /** The path of the file of this name when no `directory` is given. */
  locate(fileName: string): string;
  /** Opens the file at the path. With `create`, it makes a missing file, which only this user can open. */
  open(path: string, create: boolean): SystemFile;
  /**
   * Frees the path at once. Those who have the file open go on with it, and the last of them frees its space. False if
   * the file is gone already, as another process may remove it at any time.
   */
  remove(path: string): boolean;
  /**
   * Gives back the whole pages within a view of an ordinary SharedArrayBuffer, which then read as zeros. The bytes at
   * its ends may stay as they are. False, with nothing changed, if this thread cannot.
   */
  discard?(view: Uint8Array): boolean;
  /** A text that differs after each boot. It may throw. */
  bootId?(): string | undefined;
  /** Describes the owner of the file, unless that is this process's user. */
  otherOwner(path: string, stats: BigIntStats): string | undefined;
  /** Describes the permissions of the file, if they let another user in. */
  otherAccess(path: string, stats: BigIntStats): string | undefined;
}

export type LockKind = 'shared' | 'exclusive' | 'unlocked';

/** A file as one thread has opened it. It is closed when that thread ends, however it ends, and its locks end too. */
export interface SystemFile {
  /** For the functions of `fs`. Give every read and write its position. */
  readonly descriptor: number;
  /**
   * Sets this file's lock on a byte, without waiting. False if the lock of another open file is in the way, even one
   * of the same thread. Locks have no effect on reading and writing.
   */
  lock(kind: LockKind, byte: number): boolean;
  /** Whether another open file holds the exclusive lock on a byte. */
  isLocked(byte: number): boolean;
  /**
   * Gives a range its space, and changes no byte of it. False if the file system cannot do that ahead of a write.
   * Throws the system's error if there is no room.
   */
  allocate(offset: number, bytes: number): boolean;
  /** Gives the space of a range back, after which it reads as zeros. False, with nothing changed, if it cannot. */
  deallocate(offset: number, bytes: number): boolean;
  /**
   * Maps a range that lies within the file. Its offset and length are multiples of 64 KiB. Without `forHugePages`, the
   * range starts at the first byte of the buffer.
   */
  map(offset: number, bytes: number, forHugePages: boolean): Mapping;
  /** Releases all locks. Unmap the ranges first. */
  close(): void;
}

/** A range of a file in this thread's memory. */
export interface Mapping {
  /** It may be a plain ArrayBuffer, on which all of `Atomics` works but `wait`, `waitAsync` and `notify`. */
  readonly buffer: ArrayBufferLike;
  /** Where in the buffer the range starts. */
  readonly byteOffset: number;
  /** Blocks for a short time, at most so long, unless the word at this place in the buffer has another value. True if woken. */
  wait(at: number, value: number, milliseconds: number): boolean;
  /** Ends every `wait` on the word, in all processes. A system that cannot do so keeps its waits very short. */
  wake(at: number): void;
  /** Says that the first so many bytes are allocated. The system may move them to huge pages in the background. */
  onAllocated?(bytes: number): void;
  /** Lets go of the file at once. Views that remain reach it no more, and do no harm. */
  unmap(): void;
}

/** On a system that is none of the three, `open` throws ERR_UNSUPPORTED. */
export const system: System = process.platform === 'win32' ? windows : process.platform === 'darwin' ? macos : linux;
