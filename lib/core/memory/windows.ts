/** Windows. A cache is a sparse file on a disk, which the system is asked to keep in memory. */
import { closeSync, constants, mkdirSync, openSync, renameSync } from 'node:fs';
import { userInfo } from 'node:os';
import { dirname, join, toNamespacedPath } from 'node:path';
import { bindCleanupHooks, codeOf, ifPresent, type Koffi, lazyNative, systemError, unsupported } from './native.js';
import type { LockKind, Mapping, System, SystemFile } from './system.js';
import { bindSecurity } from './windows-security.js';

const INVALID_HANDLE_VALUE = -1;
const GENERIC_READ_WRITE = 0xc0000000;
const FILE_SHARE_ALL = 0x7;
const CREATE_NEW = 1;
const FILE_ATTRIBUTE_TEMPORARY = 0x100;
const FILE_ATTRIBUTE_NOT_CONTENT_INDEXED = 0x2000;
const FSCTL_SET_SPARSE = 0x900c4;
const FSCTL_SET_ZERO_DATA = 0x980c8;
const LOCKFILE_FAIL_IMMEDIATELY = 0x1;
const LOCKFILE_EXCLUSIVE_LOCK = 0x2;
const ERROR_LOCK_VIOLATION = 33;
const ERROR_FILE_EXISTS = 80;
const PAGE_READWRITE = 0x4;
const FILE_MAP_WRITE = 0x2;
const MEM_COMMIT_RESERVE = 0x3000;
const MEM_RELEASE = 0x8000;
/** For `openSync`: the file is deleted when its last handle is closed. */
const O_TEMPORARY = 0x40;
/** The names of the errors that mean a lack of room. */
const ERROR_NAMES: Readonly<Record<number, string>> = { 8: 'ENOMEM', 112: 'ENOSPC', 1455: 'ENOMEM' };
/** The errors for a file that is opened again just as it is being deleted: not found, and access denied. */
const JUST_REMOVED = [2, 5];
/** How often a file is made again, if others keep removing it before it can be opened. */
const MOST_ATTEMPTS = 100;
/** Windows keeps others from reading a locked byte, so the locks lie far beyond any file's end. This is the high word. */
const LOCKS_AT = 0x40000000;
/** Zeros count as memory in use from the start, so only a mapping of up to this size is replaced by them. */
const MOST_ZERO_BYTES = 16 * 2 ** 20;
/** A wait of up to so many milliseconds only yields the processor, as even the shortest sleep can take 16. */
const LONGEST_YIELD = 2;

function bind(koffi: Koffi) {
  const kernel = koffi.load('kernel32.dll');
  const lastError = kernel.func('uint32_t GetLastError()');
  const free = kernel.func('int VirtualFree(intptr_t, size_t, uint32_t)');
  const failure = (call: string, code = lastError()): Error => systemError(call, ERROR_NAMES[code] ?? `error ${code}`);
  return {
    koffi,
    lastError,
    failure,
    security: bindSecurity(koffi, failure),
    handleOf: koffi.load(null).func('intptr_t uv_get_osfhandle(int)'),
    createFile: kernel.func('intptr_t CreateFileW(str16, uint32_t, uint32_t, void *, uint32_t, uint32_t, void *)'),
    reopen: kernel.func('intptr_t ReOpenFile(intptr_t, uint32_t, uint32_t, uint32_t)'),
    close: kernel.func('int CloseHandle(intptr_t)'),
    control: kernel.func('int DeviceIoControl(intptr_t, uint32_t, void *, uint32_t, void *, uint32_t, void *, void *)'),
    lock: kernel.func('int LockFileEx(intptr_t, uint32_t, uint32_t, uint32_t, uint32_t, void *)'),
    unlock: kernel.func('int UnlockFileEx(intptr_t, uint32_t, uint32_t, uint32_t, void *)'),
    createMapping: kernel.func('intptr_t CreateFileMappingW(intptr_t, void *, uint32_t, uint32_t, uint32_t, void *)'),
    mapView: kernel.func('intptr_t MapViewOfFile(intptr_t, uint32_t, uint32_t, uint32_t, size_t)'),
    unmapView: kernel.func('int UnmapViewOfFile(intptr_t)'),
    allocate: kernel.func('intptr_t VirtualAlloc(intptr_t, size_t, uint32_t, uint32_t)'),
    sleep: kernel.func('void Sleep(uint32_t)'),
    closeSymbol: kernel.symbol('CloseHandle'),
    unmapSymbol: kernel.symbol('UnmapViewOfFile'),
    ...bindCleanupHooks(koffi),
    /** Frees the zeros that have replaced a mapping, once no view can reach them. */
    collected: new FinalizationRegistry<number>((address) => free(address, 0, MEM_RELEASE)),
  };
}

const kernel = lazyNative(bind);

/** Makes every view of the buffer empty. A byte stream does that to what it is given, and Node 20 has no other way. */
function detach(buffer: ArrayBuffer): void {
  new ReadableStream({ type: 'bytes', start: (stream) => stream.enqueue(new Uint8Array(buffer, 0, 1)) });
}

class WindowsFile implements SystemFile {
  readonly descriptor: number;
  readonly #path: string;
  /** A handle of its own, which is closed when this thread ends even if Node does not track the thread's descriptors. */
  readonly #handle: number;
  /** Windows does not replace a lock, but adds the new one to it. So this object has to know what it holds. */
  readonly #locks = new Map<number, LockKind>();

  constructor(path: string) {
    const { reopen, handleOf, lastError, failure, env, addHook, closeSymbol } = kernel();
    this.#path = path;
    this.descriptor = openSync(path, constants.O_RDWR);
    this.#handle = reopen(handleOf(this.descriptor), GENERIC_READ_WRITE, FILE_SHARE_ALL, 0);
    if (this.#handle === INVALID_HANDLE_VALUE) {
      const code = lastError();
      closeSync(this.descriptor);
      throw JUST_REMOVED.includes(code) ? systemError('ReOpenFile', 'ENOENT') : failure('ReOpenFile', code);
    }
    addHook(env, closeSymbol, this.#handle);
    // On a file system that has no sparse files this fails, and the file takes all its space from the start.
    this.#control(FSCTL_SET_SPARSE, Uint8Array.of(1));
  }

  lock(kind: LockKind, byte: number): boolean {
    const held = this.#locks.get(byte) ?? 'unlocked';
    if (kind === held) return true;
    if (held === 'shared' && kind === 'exclusive') {
      // This file's own shared lock would be in the way, so it is given up for a moment.
      this.lock('unlocked', byte);
      if (this.lock(kind, byte)) return true;
      while (!this.lock(held, byte)) kernel().sleep(1);
      return false;
    }
    if (kind !== 'unlocked' && !this.#addLock(kind, byte)) return false;
    // Of an exclusive and a shared lock on one byte, this removes the exclusive one.
    if (held !== 'unlocked') kernel().unlock(this.#handle, 0, 1, 0, overlapped(byte));
    this.#locks.set(byte, kind);
    return true;
  }

  isLocked(byte: number): boolean {
    if ((this.#locks.get(byte) ?? 'unlocked') !== 'unlocked') return false;
    return !(this.lock('shared', byte) && this.lock('unlocked', byte));
  }

  allocate(): boolean {
    return false;
  }

  deallocate(offset: number, bytes: number): boolean {
    return this.#control(FSCTL_SET_ZERO_DATA, BigInt64Array.of(BigInt(offset), BigInt(offset + bytes)));
  }

  map(offset: number, bytes: number): Mapping {
    const { koffi, createMapping, mapView, unmapView, allocate, sleep, close, failure } = kernel();
    const { env, addHook, removeHook, unmapSymbol, collected } = kernel();
    // A section covers the file as long as it is now, and a view keeps its section alive.
    const section = createMapping(this.#handle, null, PAGE_READWRITE, 0, 0, null);
    if (section === 0) throw failure('CreateFileMapping');
    const address = mapView(section, FILE_MAP_WRITE, Math.floor(offset / 2 ** 32), offset >>> 0, bytes);
    const error = address === 0 && failure('MapViewOfFile');
    close(section);
    if (error) throw error;
    addHook(env, unmapSymbol, address);
    const buffer = koffi.view(BigInt(address), bytes);
    return {
      buffer,
      byteOffset: 0,
      wait(_at, _value, milliseconds) {
        sleep(milliseconds > LONGEST_YIELD ? 1 : 0);
        return false;
      },
      wake() {},
      unmap() {
        removeHook(env, unmapSymbol, address);
        unmapView(address);
        // Another thread may take the address in this moment, and then the zeros are refused.
        const hasZeros = bytes <= MOST_ZERO_BYTES && allocate(address, bytes, MEM_COMMIT_RESERVE, PAGE_READWRITE) !== 0;
        if (hasZeros) collected.register(buffer, address);
        else detach(buffer);
      },
    };
  }

  close(): void {
    // Windows frees the locks of a closed handle too, but does not promise when.
    for (const byte of this.#locks.keys()) this.lock('unlocked', byte);
    const { env, removeHook, closeSymbol, close } = kernel();
    removeHook(env, closeSymbol, this.#handle);
    close(this.#handle);
    closeSync(this.descriptor);
  }

  #addLock(kind: LockKind, byte: number): boolean {
    const { lock, lastError, failure } = kernel();
    const flags = LOCKFILE_FAIL_IMMEDIATELY | (kind === 'exclusive' ? LOCKFILE_EXCLUSIVE_LOCK : 0);
    if (lock(this.#handle, flags, 0, 1, 0, overlapped(byte)) !== 0) return true;
    const code = lastError();
    if (code === ERROR_LOCK_VIOLATION) return false;
    const reason = `the system cannot lock ${this.#path} (error ${code}); name a local folder as "directory"`;
    throw unsupported(reason, failure('LockFileEx', code));
  }

  #control(code: number, input: ArrayBufferView): boolean {
    return kernel().control(this.#handle, code, input, input.byteLength, null, 0, new Uint32Array(1), null) !== 0;
  }
}

/** An OVERLAPPED structure, which says where a lock lies. */
const overlapped = (byte: number): Uint32Array => Uint32Array.of(0, 0, 0, 0, byte, LOCKS_AT, 0, 0);

/** Makes a file for this user alone, which `fs` cannot do. True if there is a file now, whoever made it. */
function makeFile(path: string): boolean {
  const { security, createFile, close, lastError } = kernel();
  const attributes = FILE_ATTRIBUTE_TEMPORARY | FILE_ATTRIBUTE_NOT_CONTENT_INDEXED;
  const made = createFile(toNamespacedPath(path), 0, FILE_SHARE_ALL, security.userOnly, CREATE_NEW, attributes, null);
  if (made === INVALID_HANDLE_VALUE) return lastError() === ERROR_FILE_EXISTS;
  close(made);
  return true;
}

/** The profile comes from the user's account, so that no variable of the environment moves the folder. */
const folder = (): string => join(userInfo().homedir, 'AppData', 'Local', 'bigcache');

export const windows: System = {
  folders: () => [folder()],
  locate(fileName) {
    mkdirSync(folder(), { recursive: true });
    return join(folder(), fileName);
  },
  open(path, create) {
    for (let attempt = 1; ; attempt++) {
      const wasThere = create && makeFile(path);
      try {
        return new WindowsFile(path);
      } catch (error) {
        // Unless another process has removed the file in between, this error names the cause.
        if (!wasThere || codeOf(error) !== 'ENOENT' || attempt === MOST_ATTEMPTS) throw error;
      }
    }
  },
  remove(path) {
    // A file that is mapped cannot be deleted, and one that is open may keep its name until it is closed.
    const aside = join(dirname(path), `.bigcache-${crypto.randomUUID()}`);
    // Of two processes that rename the file at once, both can succeed, and then the later one deletes it.
    return ifPresent(() => {
      renameSync(path, aside);
      closeSync(openSync(aside, constants.O_RDONLY | O_TEMPORARY));
    });
  },
  otherOwner: (path) => kernel().security.otherOwner(path),
  otherAccess: (path) => kernel().security.otherAccess(path),
};
