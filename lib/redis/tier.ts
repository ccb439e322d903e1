import { isMainThread } from 'node:worker_threads';
import type { Loader } from '../index.js';
import { checkTags, checkValue, hasCode, toArray, type Value, wrongType } from '../internal.js';
import { Backend } from './backend.js';
import { describeDeployment } from './deployment.js';
import { Loads } from './loads.js';
import { newLabel } from './names.js';
import {
  checkGetOrLoadOptions,
  checkKey,
  checkSetOptions,
  type RedisLoadOptions,
  type RedisSetOptions,
  type RedisTierOptions,
  settingsOf,
} from './options.js';
import { Router } from './router.js';

const NO_OPTIONS: RedisLoadOptions = {};

/**
 * A cache in front of Redis or Redis Cluster. Reads try a local copy that threads and processes share, writes go to
 * Redis, and a change by any client drops the copy. No read lags behind Redis by more than `maxStaleness`.
 */
export class RedisTier {
  readonly #backend: Backend;
  readonly #loads: Loads;
  /** The writes under way, which `close` waits for. */
  readonly #writes = new Set<Promise<unknown>>();
  #closing: Promise<void> | undefined;

  private constructor(backend: Backend) {
    if (!(backend instanceof Backend)) throw new TypeError('use await RedisTier.create(options)');
    this.#backend = backend;
    this.#loads = new Loads(backend);
  }

  /** Connects to Redis. Tiers with the same cache, Redis and prefix share their copies, in any thread or process. */
  static async create(options: RedisTierOptions): Promise<RedisTier> {
    const settings = settingsOf(options);
    const deployment = await describeDeployment(settings.source);
    const router = new Router(deployment, settings);
    let tier: RedisTier | undefined;
    try {
      await router.connect();
      tier = new RedisTier(new Backend(settings, router, deployment));
      await Promise.all([tier.#backend.entries.checkAccess(), tier.#startListening()]);
      return tier;
    } catch (error) {
      await (tier ?? router).close();
      throw error;
    }
  }

  /** The caller's own copy of the value, or `undefined` if Redis has none. */
  async get(key: string): Promise<Buffer | undefined> {
    this.#check(key);
    return this.#getCopy(key) ?? this.#backend.fetch(key);
  }

  /** What `get` gives for each key, in order. The keys without a local copy take one round trip to each server. */
  async getMany(keys: Iterable<string>): Promise<(Buffer | undefined)[]> {
    this.#backend.checkOpen();
    const all = [...toArray('keys', keys)];
    all.forEach(checkKey);
    const copies = this.#backend.freshness.isFresh() ? this.#backend.copies.getMany(all) : all.map(() => undefined);
    if (!copies.includes(undefined)) return copies;
    // node-redis writes all the commands of one turn of the event loop together.
    return Promise.all(all.map((key, index) => copies[index] ?? this.#backend.fetch(key)));
  }

  /** Writes bytes, or a string as UTF-8, to Redis. It replaces the key's tags, and wins over a load under way. */
  async set(key: string, value: Value, options: RedisSetOptions = NO_OPTIONS): Promise<void> {
    this.#check(key);
    checkValue(value);
    const { access, settings, entries, tags, copies } = this.#backend;
    const { ttl, tags: names } = checkSetOptions(access, options, settings);
    // A copy, since it is written to the socket later, and the caller may reuse its array.
    const bytes = Buffer.from(value);
    const label = names.length > 0 ? newLabel(names) : undefined;
    await this.#write(async () => {
      if (label) await tags.enlist(key, label, ttl + settings.timeout);
      // A write that fails may still have been made, so the copy goes in any case.
      const change = await entries.write(key, bytes, ttl, label).finally(() => copies.forget(key));
      await tags.settle(key, label, ttl, change);
    });
  }

  /** Deletes the key in Redis, and wins over a load under way. Gives whether there was a value. */
  async delete(key: string): Promise<boolean> {
    this.#check(key);
    return this.#write(async () => {
      const { done, old } = await this.#backend.entries.remove(key).finally(() => this.#backend.copies.forget(key));
      await this.#backend.tags.delist(key, old);
      return done;
    });
  }

  /**
   * As `get`, but a miss runs one loader in the whole fleet and stores its result, unless the key is written or
   * invalidated meanwhile. With Redis down, one loader runs for each cache and nothing is stored.
   */
  async getOrLoad(key: string, loader: Loader, options: RedisLoadOptions = NO_OPTIONS): Promise<Buffer | undefined> {
    this.#check(key);
    if (typeof loader !== 'function') throw wrongType('loader', 'a function', loader);
    const checked = options === NO_OPTIONS ? NO_OPTIONS : checkGetOrLoadOptions(this.#backend.access, options);
    if (checked.signal?.aborted) throw checked.signal.reason;
    return (checked.forceRefresh ? undefined : this.#getCopy(key)) ?? this.#loads.load(key, loader, checked);
  }

  /** Deletes from Redis every value that has one of the tags, and wins over their loads. If it fails, call it again. */
  async invalidateTags(tags: readonly string[]): Promise<void> {
    this.#backend.checkOpen();
    const distinct = [...new Set(checkTags(tags, false))];
    await this.#write(() => this.#backend.tags.invalidate(distinct, (key) => this.#backend.copies.forget(key)));
  }

  /** Lets writes under way finish, gives up leases, and disconnects. The cache and the client stay open. */
  close(): Promise<void> {
    this.#closing ??= this.#shutDown();
    return this.#closing;
  }

  async #startListening(): Promise<void> {
    // A main thread is the least likely to fall idle or be terminated. A worker listens only when nobody else does.
    if (isMainThread || !this.#backend.freshness.isFresh()) {
      const error = await new Promise<Error | undefined>((resolve) => this.#backend.listener.start(resolve));
      // With one master of a cluster down, the others can still be used.
      if (error !== undefined && !hasCode(error, 'ERR_REDIS_UNAVAILABLE')) throw error;
    }
    this.#backend.gapsSeen = this.#backend.freshness.gaps();
  }

  async #shutDown(): Promise<void> {
    const { freshness, listener, copies, router, counters } = this.#backend;
    this.#backend.isClosed = true;
    // Copies that nobody keeps fresh would only take up room.
    if (freshness.withdraw()) copies.dropAllSoon();
    listener.close();
    await Promise.allSettled([this.#loads.close(), ...this.#writes]);
    router.close();
    counters.release();
  }

  #check(key: string): void {
    this.#backend.checkOpen();
    checkKey(key);
  }

  #getCopy(key: string): Buffer | undefined {
    return this.#backend.freshness.isFresh() ? this.#backend.copies.get(key) : undefined;
  }

  #write<T>(work: () => Promise<T>): Promise<T> {
    this.#backend.reconnectAfterGap();
    const writing = work().finally(() => this.#writes.delete(writing));
    this.#writes.add(writing);
    return writing;
  }
}
