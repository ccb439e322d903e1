import type { BigCache, SetOptions } from '../index.js';
import {
  type Account,
  CacheAccess,
  type Counters,
  checkKey,
  Loaded,
  type PrefixedReader,
  type Value,
  wrongType,
} from '../internal.js';
import { Count } from './stats.js';

/** The share of fetched values that become hot copies, as in groupcache. */
const HOT_CHANCE = 1 / 10;
/** Hot copies may take this share of the main entries' bytes, or the second share of the cap if that is more. */
const HOT_SHARE_OF_MAIN = 1 / 8;
const HOT_SHARE_OF_CAP = 1 / 64;
const HOT_BYTES_WITHOUT_CAP = 2 ** 20;

/**
 * What one group keeps in a cache. A key has two names there, one for its main entry and one for its hot copy.
 * A local load runs under the first and a fetch under the second, so each can be joined, and overtaken, on its own.
 */
export class Entries {
  readonly access: CacheAccess;
  readonly counters: Counters;
  readonly main: Account;
  readonly hot: Account;
  readonly #mainReader: PrefixedReader;
  readonly #hotReader: PrefixedReader;
  readonly #refreshPrefix: string;
  readonly #stalePeriods: SetOptions;
  readonly #ttl: number | undefined;

  /** @param name It has no "\0", so that no group's prefix starts with another's. */
  constructor(cache: BigCache, name: string, { ttl, staleWhileRevalidate, staleIfError }: SetOptions) {
    const access = new CacheAccess(cache);
    this.access = access;
    this.counters = access.counters(`group ${name}`);
    this.main = access.account(`group main ${name}`);
    this.hot = access.account(`group hot ${name}`);
    this.#mainReader = access.reader(`\0g${name}\0`);
    this.#hotReader = access.reader(`\0h${name}\0`);
    this.#refreshPrefix = `\0r${name}\0`;
    this.#stalePeriods = { staleWhileRevalidate, staleIfError };
    this.#ttl = ttl;
  }

  /** The lifetime of values; `Infinity` for no end. */
  get ttl(): number {
    return (this.#ttl ?? this.access.lifeWindow) || Infinity;
  }

  mainKey(key: string): string {
    if (typeof key !== 'string') throw wrongType('key', 'a string', key);
    return this.#mainReader.prefix + key;
  }

  hotKey(key: string): string {
    return this.#hotReader.prefix + key;
  }

  /** The name under which forced fetches of a key are merged. Nothing is stored there. */
  refreshKey(key: string): string {
    return this.#refreshPrefix + key;
  }

  /** Throws unless the cache is open and can hold the key. */
  check(key: string): void {
    this.access.checkOpen();
    checkKey(this.mainKey(key));
  }

  getMain(key: string): Buffer | undefined {
    const value = this.#mainReader.get(key);
    if (value === undefined) this.counters.increment(Count.MainMisses);
    else this.counters.addHit();
    return value;
  }

  getHot(key: string): Buffer | undefined {
    const value = this.#hotReader.get(key);
    this.counters.increment(value === undefined ? Count.HotMisses : Count.HotHits);
    return value;
  }

  /** A fetched value as the result of a load. One in ten is stored as a hot copy, if there is space for it. */
  asFetched(key: string, value: Uint8Array, deadline: number): Loaded {
    const chosen = Math.random() < HOT_CHANCE && deadline > this.access.now();
    const store = chosen && this.#evictForHotCopy(this.hotKey(key), value.length);
    return new Loaded(value, { store, deadline, account: this.hot, transient: true });
  }

  /** Stores a main entry. False if the policy refused it; the old value is gone all the same. */
  set(key: string, value: Value, ttl: number): boolean {
    this.counters.increment(Count.Writes);
    const stored = this.access.write(this.mainKey(key), value, { ...this.#stalePeriods, ttl, account: this.main });
    this.access.cache.delete(this.hotKey(key));
    return stored;
  }

  remove(key: string): void {
    // The count comes first, as in `set`: a load that starts too late to be overtaken by the write must see it.
    this.counters.increment(Count.Writes);
    this.access.cache.delete(this.mainKey(key));
    this.access.cache.delete(this.hotKey(key));
  }

  #evictForHotCopy(hotKey: string, valueBytes: number): boolean {
    const { capBytes } = this.access;
    const leastLimit = capBytes === undefined ? HOT_BYTES_WITHOUT_CAP : capBytes * HOT_SHARE_OF_CAP;
    const limit = Math.max(this.main.bytes * HOT_SHARE_OF_MAIN, leastLimit);
    const forOthers = limit - hotKey.length - valueBytes;
    return forOthers >= 0 && valueBytes <= this.access.maxValueBytes(hotKey) && this.hot.shrinkTo(forOthers);
  }
}
