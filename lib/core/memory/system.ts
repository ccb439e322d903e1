/** The calls into the C library that Node does not offer. This is the only file that knows of native code. */
import { closeSync } from 'node:fs';
import { getSystemErrorName } from 'node:util';
import { BigCacheError } from '../errors.js';
import { lazyRequire } from '../lazy.js';

type NativeFunction = (...values: unknown[]) => number;

/** The part of koffi that is used here. */
interface Koffi {
  load(library: null): { func(prototype: string): NativeFunction; symbol(name: string): bigint };
  address(bytes: Uint8Array): bigint;
  errno(): number;
  readonly node: { readonly env: bigint };
}

export type LockKind = 'shared' | 'exclusive' | 'unlocked';

/** The numbers that differ between the C headers of the systems. */
interface Platform {
  readonly F_DUPFD_CLOEXEC: number;
  readonly F_OFD_SETLK: number;
  /** With MAP_NORESERVE where that matters. */
  readonly MAP_ANONYMOUS: number;
  readonly SYS_futex?: number;
  readonly lockTypes: Readonly<Record<LockKind, number>>;
  /** The offsets of the fields of `struct flock`. */
  readonly flock: { readonly type: number; readonly start: number; readonly length: number };
}

const LINUX: Platform = {
  F_DUPFD_CLOEXEC: 1030,
  F_OFD_SETLK: 37,
  MAP_ANONYMOUS: 0x20 | 0x4000,
  lockTypes: { shared: 0, exclusive: 1, unlocked: 2 },
  flock: { type: 0, start: 8, length: 16 },
};
const MACOS: Platform = {
  F_DUPFD_CLOEXEC: 67,
  F_OFD_SETLK: 90,
  MAP_ANONYMOUS: 0x1000,
  lockTypes: { shared: 1, exclusive: 3, unlocked: 2 },
  flock: { type: 20, start: 0, length: 8 },
};
const PLATFORMS: Readonly<Record<string, Platform>> = {
  'linux-x64': { ...LINUX, SYS_futex: 202 },
  'linux-arm64': { ...LINUX, SYS_futex: 98 },
  'darwin-x64': MACOS,
  'darwin-arm64': MACOS,
};

const FLOCK_BYTES = 32;
const PROT_NONE = 0;
const PROT_READ_WRITE = 1 | 2;
const MAP_SHARED = 0x1;
const MAP_PRIVATE = 0x2;
const MAP_FIXED = 0x10;
const FUTEX_WAIT = 0;
const FUTEX_WAKE = 1;
const ALL_WAITERS = 2 ** 31 - 1;

function unsupported(reason: string, cause?: unknown): BigCacheError {
  const message = `cannot share a cache between processes: ${reason}; BigCache.create works without that`;
  return new BigCacheError('ERR_UNSUPPORTED', message, cause === undefined ? undefined : { cause });
}

function bind(koffi: Koffi, platform: Platform) {
  const libc = koffi.load(null);
  const optional = (prototype: string): NativeFunction | undefined => {
    try {
      return libc.func(prototype);
    } catch {
      return undefined;
    }
  };
  // On Apple's arm64 the arguments of a variadic function travel differently, so it has to be declared as one.
  const fcntl = libc.func('int fcntl(int, int, ...)');
  const mmap = libc.func('intptr_t mmap(void *, size_t, int, int, int, int64_t)');
  const mprotect = libc.func('int mprotect(void *, size_t, int)');
  const addCleanupHook = libc.func('int napi_add_env_cleanup_hook(void *, void *, intptr_t)');
  const removeCleanupHook = libc.func('int napi_remove_env_cleanup_hook(void *, void *, intptr_t)');
  const close = libc.symbol('close');
  const closeNow = libc.func('int close(int)');
  // Where the file system cannot allocate, glibc's posix_fallocate writes zeros, even over another process's data.
  const fallocate = optional('int fallocate(int, int, int64_t, int64_t)');
  const syscall = platform.SYS_futex ? optional('long syscall(long, void *, long, long, void *)') : undefined;
  const hasFutex = syscall?.(platform.SYS_futex, new Int32Array(1), FUTEX_WAKE, 1, null) === 0;

  const request = new DataView(new ArrayBuffer(FLOCK_BYTES));
  const timeout = new BigInt64Array(2);
  const lastError = (): string => getSystemErrorName(-koffi.errno());
  const failure = (call: string): Error => {
    const code = lastError();
    return Object.assign(new Error(`${call} failed with ${code}`), { code });
  };

  return {
    /**
     * Exchanges a descriptor for one that is closed when this thread ends, however it ends. Node does that for the
     * descriptors of `fs` too, but not in a worker that was started with `trackUnmanagedFds: false`.
     */
    adopt(descriptor: number): number {
      try {
        const copy = fcntl(descriptor, platform.F_DUPFD_CLOEXEC, 'int', 0);
        if (copy < 0) throw failure('fcntl');
        addCleanupHook(koffi.node.env, close, copy);
        return copy;
      } finally {
        closeSync(descriptor);
      }
    },

    /** Closes a descriptor from `adopt`. */
    close(descriptor: number): void {
      removeCleanupHook(koffi.node.env, close, descriptor);
      closeNow(descriptor);
    },

    /**
     * Sets the lock on some bytes of a file, without waiting. False if another's lock is in the way. The lock belongs
     * to the open file, not to the process, so threads exclude each other too. A length of 0 means all the rest.
     */
    lock(descriptor: number, kind: LockKind, start: number, length = 1): boolean {
      request.setInt16(platform.flock.type, platform.lockTypes[kind], true);
      request.setUint32(platform.flock.start, start, true);
      request.setUint32(platform.flock.length, length, true);
      if (fcntl(descriptor, platform.F_OFD_SETLK, 'void *', request.buffer) === 0) return true;
      const error = failure('fcntl');
      if (lastError() === 'EINVAL') throw unsupported('the system has no open file description locks', error);
      return false;
    },

    /** Allocates a part of a file. Gives the name of the error, if there is one. */
    allocate(descriptor: number, offset: number, bytes: number): string | undefined {
      if (!fallocate) return 'ENOTSUP';
      while (fallocate(descriptor, 0, offset, bytes) !== 0) if (lastError() !== 'EINTR') return lastError();
      return undefined;
    },

    addressOf: (buffer: SharedArrayBuffer): bigint => koffi.address(new Uint8Array(buffer, 0, 1)),

    /** Puts a part of a file in the place of whatever is mapped at the address. */
    mapFile(address: bigint, bytes: number, descriptor: number, offset: number): void {
      const result = mmap(address, bytes, PROT_READ_WRITE, MAP_SHARED | MAP_FIXED, descriptor, offset);
      if (result === -1) throw failure('mmap');
    },

    /** Puts private zeros there. In one step, a system that does not overcommit could fail and leave a hole. */
    mapZeros(address: bigint, bytes: number): void {
      mmap(address, bytes, PROT_NONE, MAP_PRIVATE | MAP_FIXED | platform.MAP_ANONYMOUS, -1, 0);
      mprotect(address, bytes, PROT_READ_WRITE);
    },

    futex: hasFutex
      ? {
          /** Waits for less than a second. False if the time ran out. */
          wait(address: bigint, value: number, milliseconds: number): boolean {
            timeout[1] = BigInt(Math.ceil(milliseconds * 1e6));
            const result = syscall(platform.SYS_futex, address, FUTEX_WAIT, value, timeout);
            return result === 0 || lastError() === 'EAGAIN';
          },
          wake(address: bigint): void {
            syscall(platform.SYS_futex, address, FUTEX_WAKE, ALL_WAITERS, null);
          },
        }
      : undefined,
  };
}

export type System = ReturnType<typeof bind>;

let loaded: System | undefined;

/** Loads the native code on first use. Throws ERR_UNSUPPORTED where it cannot. */
export function loadSystem(): System {
  if (loaded) return loaded;
  // Bun would overwrite a mapped file when a buffer grows, and Deno's `fs` knows no descriptor from the C library.
  if (process.versions.bun || process.versions.deno) throw unsupported('that takes Node.js');
  const target = `${process.platform}-${process.arch}`;
  const platform = PLATFORMS[target];
  if (!platform) throw unsupported(`that takes Linux or macOS on x64 or arm64, and this is ${target}`);
  // This package holds koffi's binary. The package `koffi` adds only an install script, of which npm would warn.
  const name = `@koromix/koffi-${target}`;
  try {
    loaded = bind(lazyRequire<Koffi>(name), platform);
  } catch (cause) {
    throw unsupported(`cannot load ${name}; install optional dependencies, and allow native addons`, cause);
  }
  return loaded;
}
