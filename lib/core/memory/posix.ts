/** What Linux and macOS have in common: descriptors, open file description locks and mmap. */
import { closeSync, constants, fstatSync, openSync, unlinkSync } from 'node:fs';
import os from 'node:os';
import { type Collapse, HUGE_PAGE_BYTES, HugePages } from './huge-pages.js';
import { bindCleanupHooks, ifPresent, type Koffi, lazyNative, systemError, unsupported } from './native.js';
import type { LockKind, Mapping, System, SystemFile } from './system.js';
import { pause } from './timers.js';

/** The numbers that differ between the C headers of the systems. */
export interface Headers {
  readonly F_DUPFD_CLOEXEC: number;
  readonly F_OFD_GETLK: number;
  readonly F_OFD_SETLK: number;
  /** With MAP_NORESERVE where that matters. */
  readonly MAP_ANONYMOUS: number;
  readonly lockTypes: Readonly<Record<LockKind, number>>;
  /** The offsets of the fields of `struct flock`. */
  readonly flock: { readonly type: number; readonly start: number; readonly length: number };
}

/** The calls that each system makes in its own way, or lacks. They mean what they do in system.ts. */
export interface Extras {
  allocate?(descriptor: number, offset: number, bytes: number): boolean;
  deallocate(descriptor: number, offset: number, bytes: number): boolean;
  readonly futex?:
    | { wait(address: bigint, value: number, milliseconds: number): boolean; wake(address: bigint): void }
    | undefined;
  readonly collapse?: Collapse;
  /** Another path to an open file, which opens it anew even after it has been unlinked. */
  pathOf?(descriptor: number): string | undefined;
}

const OWNER_ONLY = 0o600;
const GROUP_AND_OTHERS = 0o077n;
const FLOCK_BYTES = 32;
const PROT_NONE = 0;
const PROT_READ_WRITE = 1 | 2;
const MAP_SHARED = 0x1;
const MAP_PRIVATE = 0x2;
const MAP_FIXED = 0x10;
const MAP_FAILED = -1;
/** Without a futex nothing wakes a thread of another process, so it looks at the word this often during a wait. */
const LOOKS_PER_WAIT = 8;
const SHORTEST_PAUSE = 0.25;
const LONGEST_PAUSE = 8;
/** Bun's engine would overwrite a mapped file when a SharedArrayBuffer grows. */
const CAN_MAP_OVER_BUFFER = process.versions.bun === undefined;

/** The name of the error of the last native call. */
export function lastError(koffi: Koffi): string {
  const errno = koffi.errno();
  return Object.entries(os.constants.errno).find(([, number]) => number === errno)?.[0] ?? `errno ${errno}`;
}

function bind(koffi: Koffi, headers: Headers, extras: Extras) {
  const libc = koffi.load(null);
  const munmap = libc.func('int munmap(void *, size_t)');
  return {
    koffi,
    headers,
    extras,
    // On Apple's arm64 the arguments of a variadic function travel differently, so it has to be declared as one.
    fcntl: libc.func('int fcntl(int, int, ...)'),
    mmap: libc.func<number | bigint>('intptr_t mmap(void *, size_t, int, int, int, int64_t)'),
    mprotect: libc.func('int mprotect(void *, size_t, int)'),
    close: libc.func('int close(int)'),
    closeSymbol: libc.symbol('close'),
    ...bindCleanupHooks(koffi),
    /** Frees the address space of a plain ArrayBuffer once no view can reach it. */
    collected: new FinalizationRegistry<[address: bigint, bytes: number]>((range) => munmap(...range)),
  };
}

type Libc = ReturnType<typeof bind>;

class PosixFile implements SystemFile {
  readonly descriptor: number;
  readonly #libc: Libc;
  readonly #path: string;
  readonly #descriptors: number[] = [];
  readonly #request = new DataView(new ArrayBuffer(FLOCK_BYTES));
  #mappingDescriptor: number | undefined;

  constructor(libc: Libc, path: string, flags: number) {
    this.#libc = libc;
    this.#path = path;
    this.descriptor = this.#open(path, flags);
  }

  lock(kind: LockKind, byte: number): boolean {
    return this.#checkedLockCall(this.#libc.headers.F_OFD_SETLK, kind, byte);
  }

  isLocked(byte: number): boolean {
    const { F_OFD_GETLK, flock, lockTypes } = this.#libc.headers;
    this.#checkedLockCall(F_OFD_GETLK, 'shared', byte);
    return this.#request.getInt16(flock.type, true) !== lockTypes.unlocked;
  }

  allocate(offset: number, bytes: number): boolean {
    return this.#libc.extras.allocate?.(this.descriptor, offset, bytes) ?? false;
  }

  deallocate(offset: number, bytes: number): boolean {
    return this.#libc.extras.deallocate(this.descriptor, offset, bytes);
  }

  map(offset: number, bytes: number, forHugePages: boolean): Mapping {
    const { futex, collapse } = this.#libc.extras;
    const padding = collapse && forHugePages ? HUGE_PAGE_BYTES : 0;
    const descriptor = CAN_MAP_OVER_BUFFER ? this.descriptor : this.#descriptorWithoutLocks();
    const { buffer, start } = this.#reserve(padding + bytes);
    // A huge page can be mapped only where the address and the file's offset agree modulo its size.
    const byteOffset = padding && Number((BigInt(offset + padding) - (start % BigInt(padding))) % BigInt(padding));
    const address = start + BigInt(byteOffset);
    this.#mmap(address, bytes, PROT_READ_WRITE, MAP_SHARED | MAP_FIXED, descriptor, offset);
    try {
      // Grown before the file is in place, the buffer would count as private memory of this process.
      if (buffer instanceof SharedArrayBuffer) buffer.grow(byteOffset + bytes);
    } catch (error) {
      this.#mapZeros(address, bytes);
      throw error;
    }
    const hugePages = collapse && forHugePages ? new HugePages(collapse, address) : undefined;
    return {
      buffer,
      byteOffset,
      wait(at, value, milliseconds) {
        if (futex) return futex.wait(start + BigInt(at), value, milliseconds);
        pause(Math.min(Math.max(milliseconds / LOOKS_PER_WAIT, SHORTEST_PAUSE), LONGEST_PAUSE));
        return false;
      },
      wake: (at) => futex?.wake(start + BigInt(at)),
      onAllocated: (allocated) => hugePages?.onAllocated(allocated),
      unmap: () => {
        hugePages?.stop();
        this.#mapZeros(address, bytes);
      },
    };
  }

  close(): void {
    // A child between fork and exec shares the open file, so closing alone might not free the locks yet.
    this.#lockCall(this.#libc.headers.F_OFD_SETLK, 'unlocked', 0, 0);
    const { env, removeHook, close, closeSymbol } = this.#libc;
    for (const descriptor of this.#descriptors) {
      removeHook(env, closeSymbol, descriptor);
      close(descriptor);
    }
  }

  /**
   * Gives a descriptor that is closed when this thread ends. Node does that for the descriptors of `fs` too, but not in
   * a worker that was started with `trackUnmanagedFds: false`.
   */
  #open(path: string, flags: number): number {
    const { koffi, headers, fcntl, env, addHook, closeSymbol } = this.#libc;
    const original = openSync(path, flags, OWNER_ONLY);
    try {
      const copy = fcntl(original, headers.F_DUPFD_CLOEXEC, 'int', 0);
      if (copy < 0) throw systemError('fcntl', lastError(koffi));
      addHook(env, closeSymbol, copy);
      this.#descriptors.push(copy);
      return copy;
    } finally {
      closeSync(original);
    }
  }

  /** A terminated worker leaves its plain ArrayBuffers mapped, and a mapping keeps the locks of its descriptor alive. */
  #descriptorWithoutLocks(): number {
    if (this.#mappingDescriptor !== undefined) return this.#mappingDescriptor;
    const opened = this.#open(this.#libc.extras.pathOf?.(this.descriptor) ?? this.#path, constants.O_RDWR);
    const [one, other] = [opened, this.descriptor].map((each) => fstatSync(each, { bigint: true }).ino);
    if (one !== other) throw new Error(`${this.#path} was replaced while it was being opened`);
    this.#mappingDescriptor = opened;
    return opened;
  }

  /** A length of 0 means all the rest of the file. */
  #lockCall(command: number, kind: LockKind, start: number, length: number): boolean {
    const { flock, lockTypes } = this.#libc.headers;
    const request = this.#request;
    // A test overwrites the request with its answer.
    new Uint8Array(request.buffer).fill(0);
    request.setInt16(flock.type, lockTypes[kind], true);
    request.setUint32(flock.start, start, true);
    request.setUint32(flock.length, length, true);
    return this.#libc.fcntl(this.descriptor, command, 'void *', request.buffer) === 0;
  }

  /** False only if another's lock is in the way. */
  #checkedLockCall(command: number, kind: LockKind, byte: number): boolean {
    while (!this.#lockCall(command, kind, byte, 1)) {
      const errno = this.#libc.koffi.errno();
      const { EAGAIN, EACCES, EINTR } = os.constants.errno;
      if (errno === EAGAIN || errno === EACCES) return false;
      if (errno === EINTR) continue;
      const error = systemError('fcntl', lastError(this.#libc.koffi));
      throw unsupported(
        `the system cannot lock ${this.#path} (${error.code}); name a local folder as "directory"`,
        error,
      );
    }
    return true;
  }

  /**
   * Reserves address space, over which the file is then mapped. In Node that is the space of a growable
   * SharedArrayBuffer. V8 frees it once no view can reach the buffer or the thread has ended, so a stale view never
   * points at unmapped memory, and a terminated worker leaves no mapping behind.
   */
  #reserve(bytes: number): { buffer: ArrayBufferLike; start: bigint } {
    const { koffi, headers, collected } = this.#libc;
    if (CAN_MAP_OVER_BUFFER) {
      const buffer = new SharedArrayBuffer(1, { maxByteLength: bytes });
      return { buffer, start: koffi.address(new Uint8Array(buffer, 0, 1)) };
    }
    const start = this.#mmap(null, bytes, PROT_NONE, MAP_PRIVATE | headers.MAP_ANONYMOUS, -1, 0);
    const buffer = koffi.view(start, bytes);
    collected.register(buffer, [start, bytes]);
    return { buffer, start };
  }

  #mmap(...parameters: [bigint | null, number, number, number, number, number]): bigint {
    const address = this.#libc.mmap(...parameters);
    if (address === MAP_FAILED) throw systemError('mmap', lastError(this.#libc.koffi));
    return BigInt(address);
  }

  /** Puts private zeros in the place of a mapping. In one step, a system that does not overcommit could leave a hole. */
  #mapZeros(address: bigint, bytes: number): void {
    const { headers, mmap, mprotect } = this.#libc;
    mmap(address, bytes, PROT_NONE, MAP_PRIVATE | MAP_FIXED | headers.MAP_ANONYMOUS, -1, 0);
    mprotect(address, bytes, PROT_READ_WRITE);
  }
}

/** All of a system but its folders. */
export function posix(headers: Headers, bindExtras: (koffi: Koffi) => Extras): Omit<System, 'folders' | 'locate'> {
  const libc = lazyNative((koffi) => bind(koffi, headers, bindExtras(koffi)));
  const { O_RDWR, O_CREAT, O_NOFOLLOW } = constants;
  return {
    open: (path, create) => new PosixFile(libc(), path, create ? O_RDWR | O_CREAT | O_NOFOLLOW : O_RDWR),
    remove: (path) => ifPresent(() => unlinkSync(path)),
    otherOwner(_path, { uid }) {
      const user = process.geteuid?.();
      return Number(uid) === user ? undefined : `uid ${uid}, and this process has ${user}`;
    },
    otherAccess: (_path, { mode }) =>
      (mode & GROUP_AND_OTHERS) === 0n ? undefined : `mode 0${mode.toString(8).slice(-3)}, not 0600`,
  };
}
