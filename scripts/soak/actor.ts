import { setImmediate as turn } from 'node:timers/promises';
import type { BigCache, Logger } from 'bigcache';
import { GROUP_SIZE, type Ledger, Tally } from './ledger.js';
import { type Random, seeded } from './random.js';
import { idOf, keyOf, record } from './values.js';
import { pickId, pickSize, traitsOf, type Workload } from './workload.js';

const OPERATIONS_PER_TURN = 200;
/** Until the cache has grown to this share of its cap, each turn also writes so many keys that are likely new. */
const GROWN = 0.95;
const FILLING_WRITES_PER_TURN = 600;
const MAX_LOADS_IN_FLIGHT = 32;
const LOAD_FAILURE = 'the soak fails this load on purpose';

/** A logger to which any error is a failure of the soak, but for the loads that fail on purpose. */
export function strictLogger(fail: (error: Error) => void): Logger {
  return {
    warn() {},
    error(message: string, cause?: Error) {
      if (cause?.message !== LOAD_FAILURE) fail(new Error(message, { cause }));
    },
  };
}

/** One thread's traffic: it writes its own keys, reads and loads everyone's, and throws at the first wrong answer. */
export class Actor {
  readonly #cache: BigCache;
  readonly #ledger: Ledger;
  readonly #workload: Workload;
  readonly #thread: number;
  readonly #random: Random;
  readonly #target: Buffer;
  readonly #loads: Promise<unknown>[] = [];
  /** Versions that were given a short life, with a time by which it has surely ended. */
  #expiring: { id: number; version: number; due: number }[] = [];
  #iterator: Iterator<[string, Buffer]> | undefined;

  constructor(cache: BigCache, ledger: Ledger, workload: Workload, thread: number, seed: number) {
    this.#cache = cache;
    this.#ledger = ledger;
    this.#workload = workload;
    this.#thread = thread;
    this.#random = seeded(seed);
    this.#target = Buffer.alloc(2 * workload.typicalSize);
  }

  /** Works until `isOver` says so, and leaves no load that it waits for. */
  async run(isOver: () => boolean): Promise<void> {
    while (!isOver()) {
      for (let count = 0; count < OPERATIONS_PER_TURN; count++) {
        this.#step();
        this.#ledger.count(this.#thread, Tally.Operations);
      }
      if (this.#cache.capacity() < GROWN * this.#workload.capBytes) this.#fill();
      this.#retireExpired();
      await (this.#loads.length >= MAX_LOADS_IN_FLIGHT ? this.#finishLoads() : turn());
    }
    await this.#finishLoads();
  }

  #step(): void {
    const dice = this.#random(1000);
    const own = pickId(this.#workload, this.#random, this.#thread);
    const any = pickId(this.#workload, this.#random, this.#random(this.#workload.threads));
    if (dice < 450) this.#read(any);
    else if (dice < 930) this.#write(own);
    else if (dice < 960) this.#load(any);
    else if (dice < 975) this.#invalidate(own);
    else if (dice < 999) this.#iterate();
    else this.#inspect(any);
  }

  #fill(): void {
    for (let count = 0; count < FILLING_WRITES_PER_TURN; count++) {
      this.#write(pickId(this.#workload, this.#random, this.#thread, false));
      this.#ledger.count(this.#thread, Tally.Operations);
    }
  }

  #read(id: number): void {
    const floor = this.#ledger.floor(id);
    const value = this.#fetch(keyOf(id));
    if (value === undefined) return;
    this.#ledger.count(this.#thread, Tally.Hits);
    // What one thread has seen, no thread may see undone.
    this.#ledger.raiseFloor(id, this.#ledger.check(id, floor, value));
  }

  #fetch(key: string): Buffer | undefined {
    switch (this.#random(4)) {
      case 0: {
        const text = this.#cache.getString(key);
        return text === undefined ? undefined : Buffer.from(text);
      }
      case 1: {
        const length = this.#cache.getInto(key, this.#target);
        return length < 0 || length > this.#target.length ? undefined : this.#target.subarray(0, length);
      }
      case 2: {
        const info = this.#cache.getWithInfo(key);
        return info?.expired ? undefined : info?.value;
      }
      default:
        return this.#cache.get(key);
    }
  }

  #write(id: number): void {
    const [cache, key, dice] = [this.#cache, keyOf(id), this.#random(20)];
    const version = this.#ledger.issue(id);
    const value = record(id, version, pickSize(this.#workload, this.#random));
    const options = this.#pickOptions(id);
    if (dice === 0) {
      cache.delete(key);
    } else if (dice === 1) {
      if (cache.expire(key, options.ttl)) this.#expectExpiry(id, version, options.ttl);
      return;
    } else if (dice === 2 && options.tags.length === 0) {
      if (cache.append(key, value)) this.#ledger.count(this.#thread, Tally.Stores);
    } else if (dice <= 4) {
      const old = cache.get(key);
      if (!(old ? cache.compareAndSet(key, old, value, options) : cache.setIfAbsent(key, value, options))) return;
      this.#ledger.count(this.#thread, Tally.Stores);
    } else if (cache.set(key, dice % 4 === 0 ? value.toString() : value, options)) {
      this.#ledger.count(this.#thread, Tally.Stores);
      this.#expectExpiry(id, version, options.ttl);
    }
    // Even a refused write leaves no older value readable.
    this.#ledger.raiseFloor(id, version);
  }

  #pickOptions(id: number): { ttl: number; cost: number; tags: string[] } {
    const ttl = this.#random(8) === 0 ? 1 + this.#random(50) : 3_600_000 * this.#random(2);
    return { ttl, cost: 1 + this.#random(3), tags: traitsOf(this.#workload, id).tags };
  }

  #expectExpiry(id: number, version: number, ttl: number): void {
    // A load could rightly bring the same version back.
    if (ttl === 0 || ttl > 1000 || traitsOf(this.#workload, id).isLoadable) return;
    this.#expiring.push({ id, version, due: Date.now() + ttl });
  }

  #retireExpired(): void {
    const now = Date.now();
    for (const { id, version, due } of this.#expiring) {
      if (due <= now && this.#ledger.issued(id) === version) this.#ledger.raiseFloor(id, this.#ledger.issue(id));
    }
    this.#expiring = this.#expiring.filter(({ due }) => due > now);
  }

  #invalidate(id: number): void {
    const [tag] = traitsOf(this.#workload, id).tags;
    if (tag === undefined) return;
    const first = id - (id % GROUP_SIZE);
    const versions = Array.from({ length: GROUP_SIZE }, (_, index) => this.#ledger.issue(first + index));
    this.#cache.invalidateTags([tag]);
    for (const [index, version] of versions.entries()) this.#ledger.raiseFloor(first + index, version);
  }

  /** The ledger plays the database: a loader reads the last version issued, and takes its time to return it. */
  #load(id: number): void {
    if (!traitsOf(this.#workload, id).isLoadable) return;
    const loader = async (): Promise<Buffer | undefined> => {
      this.#ledger.count(this.#thread, Tally.Loads);
      const value = record(id, this.#ledger.issued(id), pickSize(this.#workload, this.#random));
      const dice = this.#random(20);
      if (dice < 10) await turn();
      if (dice === 0) throw new Error(LOAD_FAILURE);
      return dice === 1 ? undefined : value;
    };
    const caller = new AbortController();
    const options = { ...this.#pickOptions(id), signal: caller.signal, staleWhileRevalidate: 50 * this.#random(2) };
    const floor = this.#ledger.floor(id);
    const checked = this.#cache.getOrLoad(keyOf(id), loader, options).then(
      (value) => value && this.#ledger.check(id, floor, value),
      (error: Error) => {
        if (error.message !== LOAD_FAILURE && error !== caller.signal.reason) throw error;
      },
    );
    // A failure is thrown by #finishLoads.
    checked.catch(() => {});
    this.#loads.push(checked);
    if (this.#random(20) === 0) caller.abort();
  }

  async #finishLoads(): Promise<void> {
    await Promise.all(this.#loads.splice(0));
    await turn();
  }

  /** One step of an iteration that lasts through everything else. */
  #iterate(): void {
    this.#iterator ??= this.#cache.entries();
    const { done, value } = this.#iterator.next();
    if (done) this.#iterator = undefined;
    else this.#ledger.check(idOf(value[0]), 0, value[1]);
  }

  #inspect(id: number): void {
    const [cache, key] = [this.#cache, keyOf(id)];
    const { evictedLifetimes, ...counts } = cache.stats();
    const figures = { ...counts, ...cache.keyMetadata(key), len: cache.len(), ttl: cache.ttl(key) ?? 0 };
    for (const [name, figure] of Object.entries({ ...figures, lifetimes: evictedLifetimes.sum })) {
      if (!(figure >= 0)) throw new Error(`${name} is ${figure}`);
    }
  }
}
