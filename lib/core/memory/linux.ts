/** Linux, with glibc or musl. */
import { existsSync, readFileSync } from 'node:fs';
import { constants } from 'node:os';
import { join } from 'node:path';
import { isMainThread } from 'node:worker_threads';
import { type Koffi, lazyNative, type NativeFunction, systemError } from './native.js';
import { type Extras, type Headers, lastError, posix } from './posix.js';
import type { System } from './system.js';

const FOLDER = '/dev/shm';

const HEADERS: Headers = {
  F_DUPFD_CLOEXEC: 1030,
  F_OFD_GETLK: 36,
  F_OFD_SETLK: 37,
  MAP_ANONYMOUS: 0x20 | 0x4000,
  lockTypes: { shared: 0, exclusive: 1, unlocked: 2 },
  flock: { type: 0, start: 8, length: 16 },
};
const SYS_FUTEX = process.arch === 'arm64' ? 98 : 202;
const FUTEX_WAIT = 0;
const FUTEX_WAKE = 1;
const ALL_WAITERS = 2 ** 31 - 1;
/** `worker.terminate()` cannot interrupt a futex, so no single wait takes more milliseconds than this. */
const LONGEST_WAIT = 50;
const FALLOC_FL_KEEP_SIZE = 0x1;
const FALLOC_FL_PUNCH_HOLE = 0x2;
const MADV_DONTNEED = 4;
/** Since Linux 6.1. It works on a tmpfs even where the system gives no huge pages by itself. */
const MADV_COLLAPSE = 25;
/** What `fallocate` answers where the file system lacks it, or a sandbox forbids it. */
const CANNOT_ALLOCATE = ['ENOTSUP', 'EOPNOTSUPP', 'ENOSYS', 'EINVAL', 'EPERM'];

function bindFutex(koffi: Koffi, syscall: NativeFunction): Extras['futex'] {
  if (syscall(SYS_FUTEX, new Int32Array(1), FUTEX_WAKE, 1, null) !== 0) return undefined;
  const timeout = new BigInt64Array(2);
  return {
    wait(address, value, milliseconds) {
      timeout[1] = BigInt(Math.ceil(Math.min(milliseconds, LONGEST_WAIT) * 1e6));
      return syscall(SYS_FUTEX, address, FUTEX_WAIT, value, timeout) === 0 || koffi.errno() === constants.errno.EAGAIN;
    },
    wake: (address) => void syscall(SYS_FUTEX, address, FUTEX_WAKE, ALL_WAITERS, null),
  };
}

function bindExtras(koffi: Koffi): Extras {
  const libc = koffi.load(null);
  // Not posix_fallocate: where the file system cannot allocate, glibc's writes zeros, even over another process's data.
  const fallocate = libc.func('int fallocate(int, int, int64_t, int64_t)');
  const madvise = libc.func('int madvise(void *, size_t, int)');
  return {
    allocate(descriptor, offset, bytes) {
      while (fallocate(descriptor, 0, offset, bytes) !== 0) {
        const code = lastError(koffi);
        if (CANNOT_ALLOCATE.includes(code)) return false;
        if (code !== 'EINTR') throw systemError('fallocate', code);
      }
      return true;
    },
    deallocate(descriptor, offset, bytes) {
      while (fallocate(descriptor, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, bytes) !== 0) {
        if (lastError(koffi) !== 'EINTR') return false;
      }
      return true;
    },
    collapse: (address, bytes, done) =>
      madvise.async(address, bytes, MADV_COLLAPSE, (_: unknown, result: number) =>
        // Other errors mean that a page was busy, or that no huge page was free.
        done(result === 0 || !['EINVAL', 'EPERM', 'ENOSYS'].includes(lastError(koffi))),
      ),
    futex: bindFutex(koffi, libc.func('long syscall(long, void *, long, long, void *)')),
    pathOf: (descriptor) => (existsSync('/proc/self/fd') ? `/proc/self/fd/${descriptor}` : undefined),
  };
}

const discarder = lazyNative((koffi) => {
  const libc = koffi.load(null);
  const madvise = libc.func('int madvise(void *, size_t, int)');
  const pageBytes = libc.func('int getpagesize()')();
  return (view: Uint8Array): boolean => {
    const address = koffi.address(view);
    const skipped = Number(-address & BigInt(pageBytes - 1));
    const bytes = Math.floor((view.length - skipped) / pageBytes) * pageBytes;
    return bytes <= 0 || madvise(address + BigInt(skipped), bytes, MADV_DONTNEED) === 0;
  };
});

function discard(view: Uint8Array): boolean {
  try {
    // A worker that is terminated while it loads koffi aborts the process, and some memory is not worth that.
    return isMainThread && process.platform === 'linux' && discarder()(view);
  } catch {
    return false;
  }
}

export const linux: System = {
  ...posix(HEADERS, bindExtras),
  discard,
  bootId: () => readFileSync('/proc/sys/kernel/random/boot_id', 'latin1').trim(),
  folders: () => [FOLDER],
  locate: (fileName) => join(FOLDER, fileName),
};
