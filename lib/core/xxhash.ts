/** XXH64, from @node-rs/xxhash where that can be loaded, and otherwise from JavaScript that gives the same sums. */
import { lazyRequire } from './lazy.js';
import { PortableXxh64 } from './xxhash-portable.js';

/** A sum over bytes that arrive in pieces. */
export interface Xxh64Stream {
  update(bytes: Uint8Array): unknown;
  digest(): bigint;
}

interface Implementation {
  xxh64(bytes: Uint8Array, seed: bigint): bigint;
  Xxh64: new (seed: bigint) => Xxh64Stream;
}

const PORTABLE: Implementation = {
  xxh64: (bytes, seed) => new PortableXxh64(seed).update(bytes).digest(),
  Xxh64: PortableXxh64,
};

let chosen: Implementation | undefined;

function implementation(): Implementation {
  try {
    chosen ??= lazyRequire<Implementation>('@node-rs/xxhash');
  } catch {
    chosen = PORTABLE;
  }
  return chosen;
}

/** The XXH64 of some bytes. The seed and the result are unsigned 64-bit integers. */
export function xxh64(bytes: Uint8Array, seed = 0n): bigint {
  return implementation().xxh64(bytes, seed);
}

/** Starts a sum over bytes that arrive in pieces. */
export function xxh64Stream(seed: bigint): Xxh64Stream {
  return new (implementation().Xxh64)(seed);
}

/** What a verbose cache logs when it first needs a sum, or nothing if the native code is there. */
export function slowXxhashNotice(): string | undefined {
  if (implementation() !== PORTABLE) return undefined;
  return 'cannot load @node-rs/xxhash, so long keys and snapshots are hashed in JavaScript, which is slower';
}
