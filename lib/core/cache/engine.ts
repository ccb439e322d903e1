import { checkKey } from '../arguments.js';
import type { AttachOptions } from '../config.js';
import { closedError } from '../errors.js';
import { Log } from '../log.js';
import { Draft } from '../shard/draft.js';
import { EXTENDED_WORDS, extendedPrefix, HAS_REQUESTS } from '../shard/entry.js';
import type { Shard } from '../shard/shard.js';
import type { Blocks } from './blocks.js';
import { Operation } from './operation.js';
import { callHasher, readClock } from './settings.js';
import type { Store } from './store.js';

/** The part of an operation that runs under the lock of its key's shard. */
export type Locked<R> = (shard: Shard, store: Store, operation: Operation) => R;

/** All engines of a thread work in this one, as a thread does one thing at a time. */
export const threadOperation = new Operation(new Draft());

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
  readonly shardCount: number;
  readonly hasCustomHasher: boolean;
  readonly hasCustomClock: boolean;
  readonly logger: Log;
  readonly cost: AttachOptions['cost'];
  readonly clock: AttachOptions['clock'];
  readonly operation = threadOperation;
  private readonly hasher: AttachOptions['hasher'];
  private opened: Store | undefined;

  constructor(store: Store, options: AttachOptions) {
    this.opened = store;
    this.id = store.settings.id;
    this.shardCount = store.settings.shards;
    this.hasCustomHasher = store.settings.hasherProbe !== '';
    this.hasCustomClock = store.settings.customClock || options.clock !== undefined;
    this.logger = new Log(options.logger);
    this.cost = options.cost;
    this.clock = options.clock;
    this.hasher = options.hasher;
  }

  /** Throws once the cache is closed, which any user's function may do in the middle of an operation. */
  get store(): Store {
    if (this.opened === undefined) throw closedError();
    return this.opened;
  }

  get isClosed(): boolean {
    return this.opened === undefined;
  }

  get blocks(): Blocks {
    return this.store.blocks;
  }

  /** Another engine with the same functions, which stays open when this one closes. */
  fork(): Engine {
    const { cost, clock, hasher, logger } = this;
    return new Engine(this.store, { cost, clock, hasher, logger });
  }

  close(): void {
    this.opened = undefined;
  }

  now(): number {
    return this.clock === undefined ? Date.now() : readClock(this.clock);
  }

  /** The time if any of these flags of the control buffer is set, and else NaN. The clock is a good part of a call. */
  nowIf(flags: number): number {
    return this.store.control.has(flags) ? this.now() : Number.NaN;
  }

  /** Begins an operation on a key, and returns the key's shard. The hasher is the last of the user's functions to run. */
  locate(key: string, operation: Operation = threadOperation): Shard {
    checkKey(key);
    const hash = this.hasher === undefined ? 0 : callHasher(this.hasher, key);
    const { store } = this;
    operation.begin();
    operation.key.encode(key, store.seed);
    if (this.hasher !== undefined) operation.key.hash = spread(hash ^ store.seed.low);
    return store.shardOf(operation.key.hash);
  }

  /** Ends an operation: runs the callbacks and the logger for what has happened under locks. */
  finish(): void {
    if (this.opened?.hasNews) this.deliver(this.opened);
  }

  /** A whole operation that changes something of a key, and brings no new value. */
  change<R>(key: string, now: number, locked: Locked<R>): R {
    const result = this.locate(key).write(now, locked, this.store, threadOperation);
    this.finish();
    return result;
  }

  /** The length of the longest value that this key can have, without options. Negative if none fits. */
  maxValueBytes(key: string): number {
    const { seed, settings } = this.store;
    threadOperation.begin();
    threadOperation.key.encode(key, seed);
    const prefix = settings.statsEnabled ? extendedPrefix(HAS_REQUESTS) : EXTENDED_WORDS;
    return (settings.maxEntryWords - prefix - threadOperation.key.length) * 4;
  }

  private deliver(store: Store): void {
    store.hasNews = false;
    for (const note of store.notes.splice(0)) this.logger.info(note);
    store.reports.pace(this.logger);
    store.listener?.deliver();
  }
}
