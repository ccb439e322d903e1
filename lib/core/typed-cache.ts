import { isDeepStrictEqual } from 'node:util';
import { toArray, toBuffer, type Value, wrongType } from './arguments.js';
import type { BigCache } from './bigcache.js';
import type { Engine } from './cache/engine.js';
import * as iterate from './cache/iterate.js';
import type { SetOptions } from './cache/options.js';
import type { EntryInfo } from './cache/reader.js';
import type { Stats } from './cache/stats.js';
import { BigCacheError } from './errors.js';
import type { Loads } from './load/loads.js';
import { type BatchLoader, checkCall, type Loader, type LoadOptions } from './load/request.js';
import { RemoveReason } from './shard/reason.js';
import { HITS, MISSES } from './threads/registry.js';
import type { Codec } from './view/codec.js';
import { Coder } from './view/coder.js';
import { KeptValues, MISSING } from './view/kept.js';
import { TypedLoad } from './view/loads.js';
import { checkViewOptions, type ViewOptions, type ViewSettings, withDefaults } from './view/options.js';
import { Prefix } from './view/slots.js';

/**
 * A view of a cache whose values pass through a codec. Each member does what the cache's own does. A read decodes a
 * copy of its own, or with `keepDecoded` gives a frozen value that others may have too. A codec that throws gives
 * `ERR_CODEC`, and a write then changes nothing.
 */
export class TypedCache<T> implements Iterable<[string, T]> {
  readonly #cache: BigCache;
  readonly #engine: Engine;
  readonly #loads: () => Loads;
  readonly #settings: ViewSettings;
  readonly #prefix: Prefix;
  readonly #coder: Coder<T>;
  readonly #kept: KeptValues<T> | undefined;

  /** @internal */
  constructor(cache: BigCache, engine: Engine, loads: () => Loads, codec: Codec<T>, options: ViewOptions | undefined) {
    this.#cache = cache;
    this.#engine = engine;
    this.#loads = loads;
    this.#settings = checkViewOptions(options);
    const { prefix, keptBytes } = this.#settings;
    this.#prefix = new Prefix(prefix);
    this.#coder = new Coder(codec, keptBytes > 0);
    this.#kept = keptBytes > 0 ? KeptValues.of(engine.store, codec, this.#coder, keptBytes) : undefined;
  }

  /** The decoded value, or `undefined` on a miss. */
  get(key: string): T | undefined {
    const value = this.#read(key);
    return value === MISSING ? undefined : value;
  }

  /** The decoded values, in the keys' order. */
  getMany(keys: Iterable<string>): (T | undefined)[] {
    this.#engine.checkOpen();
    if (this.#kept !== undefined) return [...toArray('keys', keys)].map((key) => this.get(key));
    const whole = this.#wholeKeys(keys);
    return this.#cache.getMany(whole).map((bytes, index) => this.#decode(whole[index]!, bytes));
  }

  /** As {@link get}, unseen by the policy and the statistics. */
  peek(key: string): T | undefined {
    const whole = this.#whole(key);
    return this.#decode(whole, this.#cache.peek(whole));
  }

  /** Removes the key's entry, and decodes its value. The entry is gone even if that fails. */
  getAndDelete(key: string): T | undefined {
    const whole = this.#whole(key);
    return this.#decode(whole, this.#cache.getAndDelete(whole));
  }

  /** The decoded value with its deadline, even if it has expired. */
  getWithInfo(key: string): EntryInfo<T> | undefined {
    const whole = this.#whole(key);
    const info = this.#cache.getWithInfo(whole);
    return info && { ...info, value: this.#coder.decode(whole, info.value) };
  }

  /** The decoded value, which is loaded on a miss. A stored value that cannot be decoded is loaded anew. */
  getOrLoad(key: string, loader: Loader<T, T>, options?: LoadOptions): Promise<T | undefined> {
    try {
      const own = checkCall(this.#engine, loader, options);
      const value = own.forceRefresh ? MISSING : this.#readForLoad(key);
      if (value !== MISSING) return Promise.resolve(value);
      return this.#startLoad().one(this.#whole(key), loader, this.#forLoad(own));
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** The decoded values in the keys' order. Those that are missing are loaded with one call. */
  async getOrLoadMany(
    keys: Iterable<string>,
    loader: BatchLoader<T, T>,
    options?: LoadOptions,
  ): Promise<(T | undefined)[]> {
    this.#engine.checkOpen();
    const own = checkCall(this.#engine, loader, options);
    const asked = toArray('keys', keys);
    const values = [...asked].map((key) => (own.forceRefresh ? MISSING : this.#readForLoad(key)));
    if (values.includes(MISSING)) {
      await this.#startLoad().many(this.#wholeKeys(asked), values, loader, this.#forLoad(own));
    }
    return values as (T | undefined)[];
  }

  /** Encodes and stores. False if the write was refused. */
  set(key: string, value: T, options?: SetOptions): boolean {
    const whole = this.#whole(key);
    return this.#cache.set(whole, this.#coder.encode(whole, value), this.#forWrite(options));
  }

  /** Encodes all values, and then stores them. */
  setMany(entries: Iterable<readonly [string, T]>, options?: SetOptions): boolean[] {
    if (typeof entries !== 'object' || typeof entries?.[Symbol.iterator] !== 'function') {
      throw wrongType('entries', 'an array or another iterable', entries);
    }
    // Each is encoded before the next is asked for, since an iterator may hand over the same object again.
    const encoded = Array.from(entries, (pair): [string, Value] => {
      if (!Array.isArray(pair)) throw wrongType('an entry', 'a [key, value] pair', pair);
      const whole = this.#whole(pair[0]);
      return [whole, this.#coder.encode(whole, pair[1])];
    });
    return this.#cache.setMany(encoded, this.#forWrite(options));
  }

  /** Encodes and stores, unless the key has a live entry. */
  setIfAbsent(key: string, value: T, options?: SetOptions): boolean {
    const whole = this.#whole(key);
    return this.#cache.setIfAbsent(whole, this.#coder.encode(whole, value), this.#forWrite(options));
  }

  /** As {@link set}, if the stored value is deeply equal to `expected`, or has its encoding. Atomic across threads. */
  compareAndSet(key: string, expected: T, value: T, options?: SetOptions): boolean {
    const whole = this.#whole(key);
    const coder = this.#coder;
    let tried = toBuffer(coder.encode(whole, expected));
    const encoded = coder.encode(whole, value);
    const merged = this.#forWrite(options);
    // The cache compares bytes, and an equal value may have others. Then it is asked again, with the stored ones.
    while (!this.#cache.compareAndSet(whole, tried, encoded, merged)) {
      const stored = this.#cache.peek(whole);
      // With the same bytes still there, the write itself was refused.
      if (stored === undefined || stored.equals(tried)) return false;
      try {
        if (!isDeepStrictEqual(coder.decodeCopy(whole, stored), expected)) return false;
      } catch {
        return false;
      }
      tried = stored;
    }
    return true;
  }

  /** Whether the key has a live entry. */
  has(key: string): boolean {
    return this.#cache.has(this.#whole(key));
  }

  /** Removes the key's entry. False if it had no live one. */
  delete(key: string): boolean {
    return this.#cache.delete(this.#whole(key));
  }

  /** Removes the entries of these keys, and returns how many were live. */
  deleteMany(keys: Iterable<string>): number {
    return this.#cache.deleteMany(this.#wholeKeys(keys));
  }

  /** The milliseconds that the entry has left. */
  ttl(key: string): number | undefined {
    return this.#cache.ttl(this.#whole(key));
  }

  /** Gives a live entry a new lifetime. */
  expire(key: string, ttl: number): boolean {
    return this.#cache.expire(this.#whole(key), ttl);
  }

  /** Hides every entry of the whole cache that was set with one of these tags. */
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

  /** Removes the entries with the view's prefix, which takes a walk over all keys. Without one it empties the cache. */
  reset(): void {
    const { prefix } = this.#settings;
    if (prefix === '') this.#cache.reset();
    else Array.from(iterate.removePrefix(this.#engine, prefix, RemoveReason.Cleared));
  }

  /** What the whole cache has done. */
  stats(): Stats {
    return this.#cache.stats();
  }

  /** The keys that have the view's prefix, without it. */
  keys(): IterableIterator<string> {
    this.#engine.checkOpen();
    return withoutPrefix(this.#settings.prefix, iterate.keys(this.#engine, this.#settings.prefix));
  }

  /** As {@link keys}, with each value. All these entries must be of this codec. */
  *entries(): IterableIterator<[string, T]> {
    const { prefix } = this.#settings;
    for (const [key, bytes] of iterate.entries(this.#engine, prefix)) {
      yield [key.slice(prefix.length), this.#coder.decode(key, bytes)];
    }
  }

  /** The values of {@link entries}. */
  *values(): IterableIterator<T> {
    for (const [, value] of this.entries()) yield value;
  }

  /** The same as {@link entries}. */
  [Symbol.iterator](): IterableIterator<[string, T]> {
    return this.entries();
  }

  /** The key as the cache knows it. What is no string is passed on, for the cache to refuse. */
  #whole(key: string): string {
    const { prefix } = this.#settings;
    return prefix === '' || typeof key !== 'string' ? key : prefix + key;
  }

  #wholeKeys(keys: Iterable<string>): string[] {
    return [...toArray('keys', keys)].map((key) => this.#whole(key));
  }

  #forWrite(options: SetOptions | undefined): SetOptions | undefined {
    return withDefaults(this.#settings.setDefaults, options);
  }

  #forLoad(options: LoadOptions): LoadOptions {
    return withDefaults(this.#settings.loadDefaults, options)!;
  }

  #startLoad(): TypedLoad<T> {
    return new TypedLoad(this.#engine, this.#loads, this.#settings, this.#coder);
  }

  /** To a load, a value that cannot be decoded is a miss. */
  #readForLoad(key: string): T | typeof MISSING {
    try {
      return this.#read(key);
    } catch (error) {
      if (!(error instanceof BigCacheError && error.code === 'ERR_CODEC')) throw error;
      // The read has counted a hit.
      const { counters } = this.#engine.store.threads;
      counters[HITS]!--;
      counters[MISSES]!++;
      return MISSING;
    }
  }

  #read(key: string): T | typeof MISSING {
    if (this.#kept !== undefined) return this.#kept.read(this.#engine, this.#prefix, key);
    const whole = this.#whole(key);
    const bytes = this.#cache.get(whole);
    return bytes === undefined ? MISSING : this.#coder.decode(whole, bytes);
  }

  #decode(key: string, bytes: Buffer | undefined): T | undefined {
    return bytes && this.#coder.decode(key, bytes);
  }
}

function* withoutPrefix(prefix: string, keys: Iterable<string>): IterableIterator<string> {
  for (const key of keys) yield key.slice(prefix.length);
}
