import { isMap } from 'node:util/types';
import { checkValue, toArray, type Value, wrongType } from '../arguments.js';
import type { SetOptions } from '../cache/options.js';
import type { EntryInfo } from '../cache/reader.js';
import type { Stats } from '../cache/stats.js';
import { BigCacheError } from '../errors.js';
import { type BatchLoader, type Loader, type LoadOptions, withStale } from '../load/request.js';
import type { Codec } from './codec.js';

/** The members that are the same with a codec and without. */
interface Keys {
  has(key: string): boolean;
  delete(key: string): boolean;
  deleteMany(keys: Iterable<string>): number;
  ttl(key: string): number | undefined;
  expire(key: string, ttl: number): boolean;
  invalidateTags(tags: readonly string[]): void;
  reset(): void;
  len(): number;
  stats(): Stats;
  keys(): IterableIterator<string>;
}

/** What a view needs of its cache. */
interface Bytes extends Keys {
  get(key: string): Buffer | undefined;
  getMany(keys: Iterable<string>): (Buffer | undefined)[];
  peek(key: string): Buffer | undefined;
  getAndDelete(key: string): Buffer | undefined;
  getWithInfo(key: string): EntryInfo | undefined;
  getOrLoad(key: string, loader: Loader, options?: LoadOptions): Promise<Buffer | undefined>;
  getOrLoadMany(keys: readonly string[], loader: BatchLoader, options?: LoadOptions): Promise<(Buffer | undefined)[]>;
  set(key: string, value: Value, options?: SetOptions): boolean;
  setMany(entries: Iterable<readonly [string, Value]>, options?: SetOptions): boolean[];
  setIfAbsent(key: string, value: Value, options?: SetOptions): boolean;
  compareAndSet(key: string, expected: Value, value: Value, options?: SetOptions): boolean;
  entries(): IterableIterator<[string, Buffer]>;
}

function codecError(verb: string, key: string, cause: unknown): BigCacheError {
  const why = cause instanceof Error ? cause.message : 'the codec threw';
  const name = JSON.stringify(String(key).slice(0, 200));
  return new BigCacheError('ERR_CODEC', `cannot ${verb} the value of ${name}: ${why}`, { cause });
}

/**
 * A view of a cache whose values pass through a codec. Each member does what the cache's own does, and each read
 * decodes anew. A codec that throws gives `ERR_CODEC`, and a write then changes nothing.
 */
export class TypedCache<T> implements Keys, Iterable<[string, T]> {
  readonly #cache: Bytes;
  readonly #codec: Codec<T>;

  /** @internal */
  constructor(cache: Bytes, codec: Codec<T>) {
    if (typeof codec?.encode !== 'function' || typeof codec.decode !== 'function') {
      throw wrongType('codec', 'an object with the functions encode and decode', codec);
    }
    this.#cache = cache;
    this.#codec = codec;
  }

  /** The decoded value, or `undefined` on a miss. */
  get(key: string): T | undefined {
    const bytes = this.#cache.get(key);
    return bytes && this.#decode(key, bytes);
  }

  /** The decoded values, in the keys' order. */
  getMany(keys: Iterable<string>): (T | undefined)[] {
    const asked = toArray('keys', keys);
    return this.#cache.getMany(asked).map((bytes, index) => bytes && this.#decode(asked[index]!, bytes));
  }

  /** As {@link get}, unseen by the policy and the statistics. */
  peek(key: string): T | undefined {
    const bytes = this.#cache.peek(key);
    return bytes && this.#decode(key, bytes);
  }

  /** Removes the key's entry, and decodes its value. The entry is gone even if that fails. */
  getAndDelete(key: string): T | undefined {
    const bytes = this.#cache.getAndDelete(key);
    return bytes && this.#decode(key, bytes);
  }

  /** The decoded value with its deadline, even if it has expired. */
  getWithInfo(key: string): EntryInfo<T> | undefined {
    const info = this.#cache.getWithInfo(key);
    return info && { ...info, value: this.#decode(key, info.value) };
  }

  /** The decoded value, which is loaded on a miss. Each caller gets a copy of its own. */
  async getOrLoad(key: string, loader: Loader<T, T>, options?: LoadOptions): Promise<T | undefined> {
    if (typeof loader !== 'function') throw wrongType('loader', 'a function', loader);
    const load: Loader = async (_, context) => {
      const value = await loader(key, withStale(context, context.stale && this.#decodeStale(context.stale)));
      return value === undefined ? undefined : this.#encode(key, value);
    };
    const bytes = await this.#cache.getOrLoad(key, load, options);
    return bytes && this.#decode(key, bytes);
  }

  /** The decoded values in the keys' order. Those that are missing are loaded with one call. */
  async getOrLoadMany(
    keys: Iterable<string>,
    loader: BatchLoader<T, T>,
    options?: LoadOptions,
  ): Promise<(T | undefined)[]> {
    if (typeof loader !== 'function') throw wrongType('loader', 'a function', loader);
    const load: BatchLoader = async (missing, context) => {
      const stale = new Map<string, T>();
      for (const [key, bytes] of context.stale) {
        const value = this.#decodeStale(bytes);
        if (value !== undefined) stale.set(key, value);
      }
      const values = await loader([...missing], withStale(context, stale));
      if (!isMap(values)) throw wrongType("a loader's result", 'a Map', values);
      const encoded = new Map<string, Value>();
      for (const key of missing) {
        const value = values.get(key) as T | undefined;
        if (value !== undefined) encoded.set(key, this.#encode(key, value));
      }
      return encoded;
    };
    const asked = [...toArray('keys', keys)];
    const values = await this.#cache.getOrLoadMany(asked, load, options);
    return values.map((bytes, index) => bytes && this.#decode(asked[index]!, bytes));
  }

  /** Encodes and stores. False if the write was refused. */
  set(key: string, value: T, options?: SetOptions): boolean {
    return this.#cache.set(key, this.#encode(key, value), options);
  }

  /** Encodes all values, and then stores them. */
  setMany(entries: Iterable<readonly [string, T]>, options?: SetOptions): boolean[] {
    const encoded = Array.from(toArray('entries', entries), (pair): [string, Value] => {
      if (!Array.isArray(pair)) throw wrongType('an entry', 'a [key, value] pair', pair);
      return [pair[0], this.#encode(pair[0], pair[1])];
    });
    return this.#cache.setMany(encoded, options);
  }

  /** Encodes and stores, unless the key has a live entry. */
  setIfAbsent(key: string, value: T, options?: SetOptions): boolean {
    return this.#cache.setIfAbsent(key, this.#encode(key, value), options);
  }

  /** Compares encoded bytes: with JSON the order of an object's keys matters, and V8's form of a value can vary. */
  compareAndSet(key: string, expected: T, value: T, options?: SetOptions): boolean {
    return this.#cache.compareAndSet(key, this.#encode(key, expected), this.#encode(key, value), options);
  }

  /** Whether the key has a live entry. */
  has(key: string): boolean {
    return this.#cache.has(key);
  }

  /** Removes the key's entry. False if it had no live one. */
  delete(key: string): boolean {
    return this.#cache.delete(key);
  }

  /** Removes the entries of these keys, and returns how many were live. */
  deleteMany(keys: Iterable<string>): number {
    return this.#cache.deleteMany(keys);
  }

  /** The milliseconds that the entry has left. */
  ttl(key: string): number | undefined {
    return this.#cache.ttl(key);
  }

  /** Gives a live entry a new lifetime. */
  expire(key: string, ttl: number): boolean {
    return this.#cache.expire(key, ttl);
  }

  /** Hides every entry of the cache that was set with one of these tags. */
  invalidateTags(tags: readonly string[]): void {
    this.#cache.invalidateTags(tags);
  }

  /** The entries in the whole cache. */
  len(): number {
    return this.#cache.len();
  }

  /** The same as {@link len}. */
  get size(): number {
    return this.#cache.len();
  }

  /** Empties the whole cache. */
  reset(): void {
    this.#cache.reset();
  }

  /** What the whole cache has done. */
  stats(): Stats {
    return this.#cache.stats();
  }

  /** The keys of the whole cache. */
  keys(): IterableIterator<string> {
    return this.#cache.keys();
  }

  /** The entries of the whole cache, so all must be of this codec. */
  *entries(): IterableIterator<[string, T]> {
    for (const [key, bytes] of this.#cache.entries()) yield [key, this.#decode(key, bytes)];
  }

  /** The values of {@link entries}. */
  *values(): IterableIterator<T> {
    for (const [, value] of this.entries()) yield value;
  }

  /** The same as {@link entries}. */
  [Symbol.iterator](): IterableIterator<[string, T]> {
    return this.entries();
  }

  #encode(key: string, value: T): Value {
    let encoded: Value;
    try {
      encoded = this.#codec.encode(value);
    } catch (error) {
      throw codecError('encode', key, error);
    }
    checkValue(encoded, 'the result of encode');
    return encoded;
  }

  /** An old value that cannot be decoded counts as none, so that the load can replace it. */
  #decodeStale(bytes: Buffer): T | undefined {
    try {
      return this.#codec.decode(bytes);
    } catch {
      return undefined;
    }
  }

  #decode(key: string, bytes: Buffer): T {
    try {
      return this.#codec.decode(bytes);
    } catch (error) {
      throw codecError('decode', key, error);
    }
  }
}
