import { isMainThread } from 'node:worker_threads';
import { checkValue, type Value, wrongType } from '../arguments.js';
import { closedError as cacheClosedError } from '../errors.js';
import { type Engine, engineOf } from '../internal.js';
import type { Loader } from '../load/request.js';
import { checkTags } from '../tags/tag-list.js';
import { type Deployment, describeDeployment } from './client.js';
import { Copies } from './copies.js';
import { Entries } from './entries.js';
import { closedError, hasCode } from './failures.js';
import type { Finding } from './finding.js';
import { Hearing, monotonicNow } from './hearing.js';
import { newLabel } from './label.js';
import { Listener } from './listener.js';
import { Loads } from './loads.js';
import { Names } from './names.js';
import {
  type CallTerms,
  checkKey,
  type RedisLoadOptions,
  type RedisSetOptions,
  type RedisTierOptions,
  type Settings,
  settingsOf,
  termsOf,
} from './options.js';
import { Router } from './router.js';
import { Tags } from './tags.js';

const SET_OPTIONS = ['ttl', 'tags'];
const LOAD_OPTIONS = [...SET_OPTIONS, 'signal'];
const NO_OPTIONS = {};

/**
 * A cache in front of Redis or Redis Cluster. Reads try a local copy that all threads share, writes go to Redis, and a
 * change by any client drops the copy. No read lags behind Redis by more than `maxStaleness`.
 */
export class RedisTier {
  readonly #settings: Settings;
  readonly #engine: Engine;
  readonly #router: Router;
  readonly #entries: Entries;
  readonly #tags: Tags;
  readonly #loads: Loads;
  readonly #copies: Copies;
  readonly #hearing: Hearing;
  readonly #listener: Listener;
  /** The writes under way, which `close` waits for. */
  readonly #writes = new Set<Promise<unknown>>();
  #closing: Promise<void> | undefined;

  private constructor(settings: Settings, deployment: Deployment) {
    if (deployment === undefined) throw new TypeError('use await RedisTier.create(options)');
    const names = new Names(Buffer.concat([deployment.keyPrefix, Buffer.from(settings.prefix)]), deployment.clustered);
    const engine = engineOf(settings.cache);
    const block = engine.blocks.claim(`redis ${deployment.identity} ${names.prefix.toString('hex')}`);
    const router = new Router(deployment, settings.timeout);
    const entries = new Entries(router, names);
    const tags = new Tags(router, names, entries);
    const copies = new Copies(settings.cache, block.index, settings.timeout / 4);
    const hearing = new Hearing(block, settings.maxStaleness);
    const report = ({ message }: Error): void =>
      engine.logger.warn(`bigcache: not hearing of changes in Redis, so reads bypass the local copies: ${message}`);
    this.#settings = settings;
    this.#engine = engine;
    this.#router = router;
    this.#entries = entries;
    this.#tags = tags;
    this.#copies = copies;
    this.#hearing = hearing;
    this.#loads = new Loads({ settings, names, router, entries, tags });
    this.#listener = new Listener({ deployment, settings, names, router, copies, hearing, report });
  }

  /** Connects as `client` did. Tiers with the same cache, Redis and prefix share their copies, in any thread. */
  static async create(options: RedisTierOptions): Promise<RedisTier> {
    const settings = settingsOf(options);
    const tier = new RedisTier(settings, await describeDeployment(settings.client, settings.timeout));
    try {
      await tier.#router.check();
      // The main thread is the least likely to fall idle or be terminated. A worker listens only when nobody else does.
      if (isMainThread || !tier.#hearing.isFresh()) {
        const error = await new Promise<Error | undefined>((resolve) => tier.#listener.start(resolve));
        // With one master of a cluster down, the others can still be used.
        if (error !== undefined && !hasCode(error, 'ERR_REDIS_UNAVAILABLE')) throw error;
      }
      return tier;
    } catch (error) {
      await tier.close();
      throw error;
    }
  }

  /** The caller's own copy of the value, or `undefined` if Redis has none. */
  async get(key: string): Promise<Buffer | undefined> {
    this.#check(key);
    return this.#getCopy(key) ?? this.#fetch(key);
  }

  /** Writes bytes, or a string as UTF-8, to Redis. It replaces the key's tags, and wins over a load under way. */
  async set(key: string, value: Value, options: RedisSetOptions = NO_OPTIONS): Promise<void> {
    this.#check(key);
    checkValue(value);
    const { ttl, tags } = termsOf(options, SET_OPTIONS, this.#settings);
    const bytes = Buffer.from(value);
    const label = tags.length > 0 ? newLabel(tags) : undefined;
    await this.#write(async () => {
      if (label) await this.#tags.enlist(key, label, ttl + this.#settings.timeout);
      const change = await this.#entries.write(key, bytes, ttl, label).finally(() => this.#forget(key));
      await this.#tags.settle(key, label, ttl, change);
    });
  }

  /** Deletes the key in Redis, and wins over a load under way. Gives whether there was a value. */
  async delete(key: string): Promise<boolean> {
    this.#check(key);
    return this.#write(async () => {
      const { done, old } = await this.#entries.remove(key).finally(() => this.#forget(key));
      await this.#tags.delist(key, old);
      return done;
    });
  }

  /**
   * As `get`, but a miss runs one loader in the whole fleet and stores its result, unless the key is written or
   * invalidated meanwhile. With Redis down, one loader runs in each process and nothing is stored.
   */
  async getOrLoad(key: string, loader: Loader, options: RedisLoadOptions = NO_OPTIONS): Promise<Buffer | undefined> {
    this.#check(key);
    if (typeof loader !== 'function') throw wrongType('loader', 'a function', loader);
    const terms = termsOf(options, LOAD_OPTIONS, this.#settings);
    if (terms.signal?.aborted) throw terms.signal.reason;
    return this.#getCopy(key) ?? this.#load(key, loader, terms);
  }

  /** Deletes from Redis every value that has one of the tags, and wins over their loads. If it fails, call it again. */
  async invalidateTags(tags: readonly string[]): Promise<void> {
    this.#checkOpen();
    const distinct = [...new Set(checkTags(tags, false))];
    await this.#write(() => this.#tags.invalidate(distinct, (key) => this.#forget(key)));
  }

  /** Lets writes under way finish, gives up leases, and disconnects. The cache and the client stay open. */
  close(): Promise<void> {
    this.#closing ??= this.#shutDown();
    return this.#closing;
  }

  async #shutDown(): Promise<void> {
    // Nobody may be left to vouch for the copies, and then they would only take up room.
    const wasReliedOn = this.#hearing.isSenior();
    this.#listener.close();
    await Promise.allSettled([this.#loads.close(), ...this.#writes]);
    this.#router.close();
    if (wasReliedOn && !this.#engine.isClosed) this.#copies.dropAll();
  }

  #checkOpen(): void {
    if (this.#closing !== undefined) throw closedError();
    if (this.#engine.isClosed) throw cacheClosedError();
  }

  #check(key: string): void {
    this.#checkOpen();
    checkKey(key);
  }

  #getCopy(key: string): Buffer | undefined {
    return this.#hearing.isFresh() ? this.#copies.get(key) : undefined;
  }

  async #fetch(key: string): Promise<Buffer | undefined> {
    this.#checkOpen();
    if (!this.#hearing.isFresh()) {
      this.#listener.start();
      return (await this.#entries.read(key))?.value;
    }
    return this.#outlastingOthers((onLead) =>
      this.#copies.fill(key, () => {
        onLead();
        return this.#entries.read(key);
      }),
    );
  }

  async #load(key: string, loader: Loader, terms: CallTerms): Promise<Buffer | undefined> {
    const oldestAllowed = monotonicNow() - this.#settings.maxStaleness;
    const read = async (): Promise<Finding> => ({ asOf: this.#hearing.horizon(), value: await this.#fetch(key) });
    const onSuperseded = (): void => this.#forget(key);
    for (;;) {
      const { value, asOf } = await this.#outlastingOthers((onLead) =>
        this.#copies.share(key, terms.signal, (signal) => {
          onLead();
          return this.#loads.run({ ...terms, key, loader, signal, read, onSuperseded });
        }),
      );
      // The load that this call joined may have sat in a blocked thread, deaf to a change. Any later one will do.
      if (asOf > oldestAllowed) return value;
    }
  }

  /**
   * Shared work fails if the tier that does it closes. That is no concern of this tier's callers, who start over.
   * `join` calls `onLead` if the work falls to this call, whose own errors are final.
   */
  async #outlastingOthers<T>(join: (onLead: () => void) => Promise<T>): Promise<T> {
    let led = false;
    for (;;) {
      try {
        return await join(() => {
          led = true;
        });
      } catch (error) {
        if (led || !hasCode(error, 'ERR_CLOSED')) throw error;
        this.#checkOpen();
      }
    }
  }

  /** Called whether or not a write succeeded, since one that timed out may still have been made. */
  #forget(key: string): void {
    if (this.#engine.isClosed) return;
    this.#copies.drop(key);
    this.#copies.supersede(key);
  }

  #write<T>(work: () => Promise<T>): Promise<T> {
    const writing = work().finally(() => this.#writes.delete(writing));
    this.#writes.add(writing);
    return writing;
  }
}
