/** Loads koffi, through which the systems' files call the functions that Node does not offer. */
import { BigCacheError } from '../errors.js';
import { lazyRequire } from '../lazy.js';
import { guardedLoad } from './exit-guard.js';

export interface NativeFunction<Result = number> {
  (...values: unknown[]): Result;
  /** Makes the call in Node's thread pool. The last argument is a callback, which gets an error or the result. */
  async(...values: unknown[]): void;
}

export interface Library {
  func<Result = number>(prototype: string): NativeFunction<Result>;
  symbol(name: string): bigint;
}

/** The part of koffi that is used here. */
export interface Koffi {
  /** With `null`, the program itself. */
  load(library: string | null): Library;
  address(bytes: Uint8Array): bigint;
  view(address: bigint, bytes: number): ArrayBuffer;
  errno(): number;
  readonly node: { readonly env: bigint };
}

export function unsupported(reason: string, cause?: unknown): BigCacheError {
  const message = `cannot share a cache between processes: ${reason}; BigCache.create works without that`;
  return new BigCacheError('ERR_UNSUPPORTED', message, cause === undefined ? undefined : { cause });
}

/** An error like those of `fs`. */
export const systemError = (call: string, code: string): NodeJS.ErrnoException =>
  Object.assign(new Error(`${call} failed with ${code}`), { code });

export const codeOf = (error: unknown): string | undefined => (error as NodeJS.ErrnoException).code;

/** False if the call fails because its file is not there. */
export function ifPresent(call: () => void): boolean {
  try {
    call();
    return true;
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return false;
    throw error;
  }
}

/** Gives a function that loads koffi and binds a system's functions on its first call, or throws ERR_UNSUPPORTED. */
export function lazyNative<Bound>(bind: (koffi: Koffi) => Bound): () => Bound {
  let bound: Bound | undefined;
  return () => {
    if (bound) return bound;
    // Deno's `fs` knows no descriptor from the C library.
    if (process.versions.deno) throw unsupported('that takes Node.js or Bun');
    const target = `${process.platform}-${process.arch}`;
    if (!/^(linux|darwin|win32)-(x64|arm64)$/.test(target)) {
      throw unsupported(`that takes Linux, macOS or Windows on x64 or arm64, and this is ${target}`);
    }
    // This package holds koffi's binary. The package `koffi` adds only an install script, of which npm would warn.
    const name = `@koromix/koffi-${target}`;
    try {
      bound = guardedLoad(() => bind(lazyRequire<Koffi>(name)));
    } catch (cause) {
      throw unsupported(`cannot load ${name}; install optional dependencies, and allow native addons`, cause);
    }
    return bound;
  };
}

/**
 * A cleanup hook is a native function that Node calls with one argument when this thread ends, even by
 * `worker.terminate()`, which runs no more JavaScript. That can stop a thread at any call of a JavaScript function, so
 * let no such call come between getting a resource and adding its hook, or between removing the hook and the release.
 */
export function bindCleanupHooks(koffi: Koffi) {
  const program = koffi.load(null);
  return {
    env: koffi.node.env,
    addHook: program.func('int napi_add_env_cleanup_hook(void *, void *, intptr_t)'),
    removeHook: program.func('int napi_remove_env_cleanup_hook(void *, void *, intptr_t)'),
  };
}
