import { EventEmitter } from 'node:events';
import { type BigCache, BigCacheError } from '../../index.js';
import { CacheAccess, throttledWarning } from '../../internal.js';
import { keysUnder } from '../namespace.js';
import { decodeValue, encodeValue } from '../value.js';

/** Milliseconds. Keyv 5 passes on what it was given, which may be the text of an environment variable. */
type Ttl = number | string | undefined;

/** One write of {@link KeyvBigCache.setMany}. */
interface Write {
  key: string;
  value: unknown;
  ttl?: Ttl;
}

/**
 * A storage adapter for Keyv 5 and 6, and through them for cache-manager, NestJS and Apollo.
 * Keyv writes its namespace into the store, so give each Keyv a store of its own; any number may share one cache.
 */
export class KeyvBigCache extends EventEmitter {
  /**
   * Read by Keyv. Keyv 5 offers `iterator()` only if this URL holds the name of a store on its own list, so one is
   * named here. Nothing connects to it.
   */
  readonly opts: Record<string, unknown> = { url: 'bigcache:iterates-like-sqlite' };

  readonly #cache: BigCache;
  readonly #warn: (message: string) => void;
  #namespace: string | undefined;
  #prefix = prefixOf(undefined);
  /** How many listened for errors when the namespace was last set. */
  #listeners = 0;
  /** The namespaces of the Keyvs that use this store, if they are not all the same. */
  #shared: (string | undefined)[] | undefined;

  /** The cache stays the caller's: the store never closes it. */
  constructor(cache: BigCache) {
    super();
    this.#warn = throttledWarning(new CacheAccess(cache).logger);
    this.#cache = cache;
  }

  /** Set by Keyv. Stores with different namespaces see nothing of each other. */
  get namespace(): string | undefined {
    return this.#namespace;
  }

  set namespace(namespace: string | undefined) {
    const prefix = prefixOf(namespace);
    // Each Keyv listens for errors just before it sets its namespace. So a new listener means another Keyv, while a
    // Keyv that changes its own namespace brings none.
    const before = this.#listeners;
    this.#listeners = this.listenerCount('error');
    if (prefix !== this.#prefix && (this.#shared !== undefined || (before > 0 && this.#listeners > before))) {
      this.#shared = [...(this.#shared ?? [this.#namespace]), namespace];
      new CacheAccess(this.#cache).logger.warn(`bigcache: ${this.#sharingError('clear() and iterator()').message}`);
    }
    this.#prefix = prefix;
    this.#namespace = namespace;
  }

  /** The stored value, or `undefined` on a miss. */
  async get<Value>(key: string): Promise<Value | undefined> {
    return decodeValue(this.#cache.get(this.#cacheKey(key)), this.#warn) as Value | undefined;
  }

  /** One value, or `undefined`, for each key. */
  async getMany<Value>(keys: string[]): Promise<(Value | undefined)[]> {
    const values = this.#cache.getMany(keys.map((key) => this.#cacheKey(key)));
    return values.map((bytes) => decodeValue(bytes, this.#warn) as Value | undefined);
  }

  /** Stores a value for `ttl` milliseconds, or else for the cache's `lifeWindow`. False: the policy refused it. */
  async set(key: string, value: unknown, ttl?: Ttl): Promise<boolean> {
    const lifetime = lifetimeOf(ttl);
    if (lifetime !== undefined && lifetime < 0) return this.#writeAll([{ key, value, ttl }])[0]!;
    return this.#cache.set(this.#cacheKey(key), encodeValue(value), { ttl: lifetime });
  }

  /** Says of each write whether it was stored. One that fails emits `error` and does not stop the others. */
  setMany(writes: Write[]): Promise<boolean[]>;
  /** Keyv 5 passes the booleans on, but its types ask for this signature. */
  setMany(writes: Write[]): Promise<void>;
  async setMany(writes: Write[]): Promise<unknown> {
    const errors: unknown[] = [];
    const attempt = (batch: readonly Write[]): boolean[] => {
      try {
        return this.#writeAll(batch);
      } catch (error) {
        if (batch.length > 1) return batch.flatMap((write) => attempt([write]));
        errors.push(error);
        return [false];
      }
    };
    const stored = splitByTtl(writes).flatMap(attempt);
    for (const error of errors) this.emit('error', error);
    return stored;
  }

  /** Whether the key has a live value. */
  async has(key: string): Promise<boolean> {
    return this.#cache.has(this.#cacheKey(key));
  }

  /** {@link has} for each key. */
  async hasMany(keys: string[]): Promise<boolean[]> {
    return keys.map((key) => this.#cache.has(this.#cacheKey(key)));
  }

  /** Removes the key, and says whether it was there. */
  async delete(key: string): Promise<boolean> {
    return this.#cache.delete(this.#cacheKey(key));
  }

  /** Removes all these keys, and says whether every one was there, as Keyv does for a store without this method. */
  async deleteMany(keys: string[]): Promise<boolean> {
    return this.#cache.deleteMany(keys.map((key) => this.#cacheKey(key))) === keys.length;
  }

  /** Removes the entries of this namespace and no others. It walks all the cache's keys, a few at a time. */
  async clear(): Promise<void> {
    if (this.#shared !== undefined) throw this.#sharingError('clear()');
    for await (const batch of keysUnder(this.#cache, this.#prefix)) this.#cache.deleteMany(batch);
  }

  /** Yields `[key, value]` for each live entry of a namespace, in no particular order. */
  async *iterator<Value>(namespace = this.#namespace): AsyncGenerator<[string, Awaited<Value>], void> {
    const prefix = prefixOf(namespace);
    for await (const batch of keysUnder(this.#cache, prefix)) {
      for (const cacheKey of batch) {
        const value = decodeValue(this.#cache.get(cacheKey), this.#warn) as Awaited<Value> | undefined;
        if (value !== undefined) yield [cacheKey.slice(prefix.length), value];
      }
    }
  }

  #cacheKey(key: string): string {
    // Keyv's own prefix turns a numeric id into text, and callers rely on that where the prefix is off too.
    if (typeof key !== 'string' && typeof key !== 'number') {
      throw new TypeError(`key must be a string, not ${typeof key}`);
    }
    if (this.#shared === undefined) return this.#prefix + key;
    // Only the namespace that Keyv 5 puts in front of a key tells whose it is.
    const namespace = this.#shared.find((name) => `${key}`.startsWith(`${name}:`));
    if (namespace === undefined) throw this.#sharingError('a key without a prefix');
    return prefixOf(namespace) + key;
  }

  #sharingError(what: string): BigCacheError {
    return new BigCacheError(
      'ERR_CONFIG',
      `one KeyvBigCache serves the namespaces ${JSON.stringify(this.#shared)}, which ${what} cannot tell apart; ` +
        'give each Keyv its own new KeyvBigCache(cache), on the same cache if you like',
    );
  }

  /** Stores writes that have the same `ttl`. If one of them is bad, it throws before any is stored. */
  #writeAll(writes: readonly Write[]): boolean[] {
    const ttl = lifetimeOf(writes[0]!.ttl);
    if (ttl !== undefined && ttl < 0) {
      // To Keyv these are writes that have expired already. They still replace the old values.
      this.#cache.deleteMany(writes.map(({ key }) => this.#cacheKey(key)));
      return writes.map(() => true);
    }
    return this.#cache.setMany(
      writes.map(({ key, value }) => [this.#cacheKey(key), encodeValue(value)] as const),
      { ttl },
    );
  }
}

/** Cuts a batch wherever the TTL changes. The order stays, so the last write of a key still wins. */
function splitByTtl(writes: readonly Write[]): Write[][] {
  const batches: Write[][] = [];
  for (const [index, write] of writes.entries()) {
    if (index > 0 && write.ttl === writes[index - 1]!.ttl) batches.at(-1)!.push(write);
    else batches.push([write]);
  }
  return batches;
}

/** A TTL as a number, or `undefined` where the cache's `lifeWindow` applies. */
function lifetimeOf(ttl: Ttl): number | undefined {
  if (typeof ttl !== 'string') return ttl === 0 ? undefined : (ttl ?? undefined);
  const milliseconds = Number(ttl);
  if (Number.isNaN(milliseconds)) throw new TypeError(`ttl must be a number of milliseconds, not "${ttl}"`);
  return milliseconds || undefined;
}

/**
 * What the cache's keys start with for a namespace. Keyv 5 puts the namespace in front of its keys unless told not
 * to, and Keyv 6 never does, so the store always adds its own. Colons are escaped to keep `a` apart from `a:b`.
 */
function prefixOf(namespace: string | undefined): string {
  const name = namespace ?? '';
  if (typeof name !== 'string') throw new TypeError(`namespace must be a string, not ${typeof name}`);
  return `keyv:${name.replace(/[%:]/g, encodeURIComponent)}:`;
}
