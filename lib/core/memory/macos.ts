/** macOS. It has no futex, and cannot allocate a range in the middle of a file. */
import { existsSync, lstatSync, mkdirSync, renameSync } from 'node:fs';
import { tmpdir, userInfo } from 'node:os';
import { join, resolve } from 'node:path';
import { codeOf, type Koffi, lazyNative } from './native.js';
import { type Extras, type Headers, posix } from './posix.js';
import type { System } from './system.js';

const HEADERS: Headers = {
  F_DUPFD_CLOEXEC: 67,
  F_OFD_GETLK: 92,
  F_OFD_SETLK: 90,
  MAP_ANONYMOUS: 0x1000,
  lockTypes: { shared: 1, exclusive: 3, unlocked: 2 },
  flock: { type: 20, start: 0, length: 8 },
};
const F_PUNCHHOLE = 99;
const OWNER_ONLY = 0o700;

function bindExtras(koffi: Koffi): Extras {
  const fcntl = koffi.load(null).func('int fcntl(int, int, ...)');
  return {
    // A `struct fpunchhole` has 8 bytes of flags and padding, then the offset and the length.
    deallocate: (descriptor, offset, bytes) =>
      fcntl(descriptor, F_PUNCHHOLE, 'void *', BigInt64Array.of(0n, BigInt(offset), BigInt(bytes))) === 0,
  };
}

/**
 * Not the temporary folder, which follows TMPDIR, and from which macOS deletes files that have lain idle for three
 * days. The home folder comes from the user database, so that no variable of the environment moves it either.
 */
function folder(): string {
  try {
    const path = join(userInfo().homedir, 'Library', 'Caches', 'bigcache');
    mkdirSync(path, { recursive: true, mode: OWNER_ONLY });
    return path;
  } catch {
    // The account of a service has no home folder that it can write to.
    return '/var/tmp';
  }
}

/** Earlier releases kept their caches in the temporary folder. One that is found there is moved. */
function locate(fileName: string): string {
  const path = join(folder(), fileName);
  const former = resolve(tmpdir(), fileName);
  if (existsSync(path) || !existsSync(former)) return path;
  try {
    const stats = lstatSync(former);
    if (stats.isFile() && stats.uid === process.geteuid?.()) renameSync(former, path);
    return path;
  } catch (error) {
    // Either another process has just moved it, or it lies on another volume and has to be used where it is.
    return codeOf(error) === 'ENOENT' ? path : former;
  }
}

const sysctl = lazyNative((koffi) => koffi.load(null).func('int sysctlbyname(str, void *, void *, void *, size_t)'));

/** Unlike the time of the boot, this stays the same when the clock is set. */
function bootId(): string | undefined {
  const text = Buffer.alloc(64);
  const failed = sysctl()('kern.bootsessionuuid', text, BigUint64Array.of(BigInt(text.length)), null, 0);
  return failed ? undefined : text.toString('latin1', 0, text.indexOf(0));
}

export const macos: System = { ...posix(HEADERS, bindExtras), folders: () => [folder(), tmpdir()], locate, bootId };
