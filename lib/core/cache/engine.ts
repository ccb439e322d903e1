import { checkKey } from '../arguments.js';
import type { AttachOptions } from '../config.js';
import { closedError } from '../errors.js';
import { Log } from '../log.js';
import { EXTENDED_WORDS, extendedPrefix, HAS_REQUESTS } from '../shard/entry.js';
import type { Key } from '../shard/key.js';
import { WRITING } from '../shard/lock.js';
import { NO_TIME, READING } from '../shard/shard.js';
import { type Locked, lockKey, Operation } from './operation.js';
import { callHasher, readClock } from './settings.js';
import type { Store } from './store.js';

/** A thread does one thing at a time, so all its engines use this for their operations on single keys. */
const single = new Operation();

/**
 * The shard takes a hash's low bits and the index its high ones, and a user's hash may be poor in either. It is seeded
 * first, or keys copied from a cache with the same hasher would come in the index's order and pile up in one cluster.
 */
function spread(hash: number): number {
  const first = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  const second = Math.imul(first ^ (first >>> 13), 0xc2b2ae35);
  return second ^ (second >>> 16);
}

/**
 * The layer between the public class and the shards: a thread's store, with the functions that one call of `create`,
 * `open` or `attach` was given. A user's code runs here and never below, so never under a lock.
 */
export class Engine {
  readonly id: string;
  readonly hasCustomHasher: boolean;
  readonly hasCustomClock: boolean;
  readonly logger: Log;
  readonly cost: AttachOptions['cost'];
  readonly clock: AttachOptions['clock'];
  private readonly hasher: AttachOptions['hasher'];
  private opened: Store | undefined;

  constructor(store: Store, options: AttachOptions) {
    this.opened = store;
    this.id = store.settings.id;
    this.hasCustomHasher = store.settings.hasherProbe !== '';
    this.hasCustomClock = store.settings.customClock || options.clock !== undefined;
    this.logger = new Log(options.logger);
    this.cost = options.cost;
    this.clock = options.clock;
    this.hasher = options.hasher;
  }

  /** Throws once the cache is closed, which any user's function may do in the middle of a call. */
  get store(): Store {
    if (this.opened === undefined) throw closedError();
    return this.opened;
  }

  get isClosed(): boolean {
    return this.opened === undefined;
  }

  checkOpen(): this {
    if (this.isClosed) throw closedError();
    return this;
  }

  /** Another engine with the same functions, which stays open when this one closes. */
  fork(): Engine {
    return new Engine(this.store, { cost: this.cost, clock: this.clock, hasher: this.hasher, logger: this.logger });
  }

  close(): void {
    this.opened = undefined;
  }

  now(): number {
    return this.clock === undefined ? Date.now() : readClock(this.clock);
  }

  /** The time if any of these flags of the control buffer is set, and else NO_TIME, since reading the clock is slow. */
  nowIf(flags: number): number {
    return this.store.control.has(flags) ? this.now() : NO_TIME;
  }

  /** The time to begin a read with. A user's clock must run first, while the system's can wait until it is needed. */
  nowForRead(): number {
    return this.clock === undefined ? NO_TIME : this.now();
  }

  /** Checks a key, and gives what the user's hasher makes of it; 0 if there is no hasher. */
  userHash(key: string): number {
    checkKey(key);
    return this.hasher === undefined ? 0 : callHasher(this.hasher, key);
  }

  /** Begins an operation on a key. Only a batch brings its own `operation`, and has called the hasher already. */
  begin(key: string, now: number, operation = single, userHash = this.userHash(key)): Operation {
    const { seed } = this.store;
    operation.now = now;
    operation.key.encode(key, seed);
    if (this.hasher !== undefined) operation.key.hash = spread(userHash ^ seed.low);
    return operation;
  }

  /** As `begin` for the key `prefix + rest`, without making that string. Gives `undefined` where it takes the string. */
  beginAfter(prefix: Key, rest: string, now: number): Operation | undefined {
    single.now = now;
    return this.hasher === undefined && single.key.encodeAfter(prefix, rest, this.store.seed) ? single : undefined;
  }

  /**
   * Runs work that takes locks, and ends it: the callbacks and the logger then receive the events that have happened
   * under those locks. They may use the cache, so the work must be done with its operation by the time it returns.
   */
  run<R>(work: (store: Store) => R): R {
    try {
      return work(this.store);
    } finally {
      this.#deliverEvents();
    }
  }

  /** A whole operation that changes something of a key, and brings no value of the caller's. */
  change<R>(key: string, now: number, locked: Locked<R>): R {
    const operation = this.begin(key, now);
    return this.run((store) => lockKey(store, operation, WRITING, locked));
  }

  /** A whole operation that looks at a key under its shard's lock. */
  inspect<R>(key: string, now: number, locked: Locked<R>): R {
    const operation = this.begin(key, now);
    return this.run((store) => lockKey(store, operation, READING, locked));
  }

  /** The length of the longest value that this key can have, without options. Negative if none fits. */
  maxValueBytes(key: string): number {
    const { seed, settings } = this.store;
    single.key.encode(key, seed);
    const prefix = settings.statsEnabled ? extendedPrefix(HAS_REQUESTS) : EXTENDED_WORDS;
    return (settings.maxEntryWords - prefix - single.key.length) * 4;
  }

  #deliverEvents(): void {
    const store = this.opened;
    if (!store?.hasEvents) return;
    store.hasEvents = false;
    for (const [level, note] of store.notes.splice(0)) this.logger[level](note);
    store.reports.pace(this.logger);
    store.listener?.deliver();
  }
}
