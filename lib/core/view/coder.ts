import { checkValue, ownCopy, type Value, wrongType } from '../arguments.js';
import { BigCacheError } from '../errors.js';
import { type Codec, v8Codec } from './codec.js';
import { freezeDeeply } from './freeze.js';

function codecError(verb: string, key: string, cause: unknown): BigCacheError {
  const why = cause instanceof Error ? cause.message : 'the codec threw';
  const name = JSON.stringify(String(key).slice(0, 200));
  return new BigCacheError('ERR_CODEC', `cannot ${verb} the value of ${name}: ${why}`, { cause });
}

/** Calls a user's codec for a view. What it throws becomes an `ERR_CODEC` that names the key. */
export class Coder<T> {
  readonly #codec: Codec<T>;
  readonly #freezes: boolean;

  constructor(codec: Codec<T>, freezes: boolean) {
    if (typeof codec?.encode !== 'function' || typeof codec.decode !== 'function') {
      throw wrongType('codec', 'an object with the functions encode and decode', codec);
    }
    this.#codec = codec;
    this.#freezes = freezes;
  }

  /** Nobody else has the result. */
  encode(key: string, value: T): Value {
    let encoded: Value;
    try {
      encoded = this.#codec.encode(value);
    } catch (error) {
      throw codecError('encode', key, error);
    }
    checkValue(encoded, 'the result of encode');
    // A user's codec may overwrite these bytes in its next call, and that can come before they are stored.
    return typeof encoded === 'string' || this.#codec === v8Codec ? encoded : Buffer.from(encoded);
  }

  decode(key: string, bytes: Buffer): T {
    try {
      const value = this.#codec.decode(bytes);
      if (this.#freezes) freezeDeeply(value, bytes.length, this.#codec);
      return value;
    } catch (error) {
      throw codecError('decode', key, error);
    }
  }

  /**
   * Decodes a copy in memory of its own. A codec may change the bytes that it gets. It may also keep them, and with them
   * the larger buffer that small values are cut from.
   */
  decodeCopy(key: string, bytes: Buffer): T {
    return this.decode(key, ownCopy(bytes));
  }
}
