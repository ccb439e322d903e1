import { setImmediate as turn } from 'node:timers/promises';
import { type BigCache, type Config, type LoadOptions, type Logger, RemoveReason, type TypedCache } from 'bigcache';
import { COUNTER, COUNTER_STEP, type Ledger, Tally } from './ledger.js';
import { type Random, seeded } from './random.js';
import { idOf, keyOf, record } from './values.js';
import { groupOf, pickId, pickSize, traitsOf, type Workload } from './workload.js';

const OPERATIONS_PER_TURN = 200;
/** Until the cache has grown to this share of its cap, each turn also writes so many keys that are likely new. */
const GROWN = 0.95;
const FILLING_WRITES_PER_TURN = 600;
const MAX_LOADS_IN_FLIGHT = 32;
const LOAD_FAILURE = 'the soak fails this load on purpose';

const isOnPurpose = (ledger: Ledger, error?: Error & { code?: string }): boolean =>
  error?.message === LOAD_FAILURE ||
  error?.code === 'ERR_LOAD_TIMEOUT' ||
  (error?.code === 'ERR_OUT_OF_MEMORY' && ledger.allowsOutOfMemory());

/** A logger to which any error is a failure of the soak, but for those that it causes on purpose. */
export function strictLogger(ledger: Ledger, fail: (error: Error) => void): Logger {
  return {
    warn() {},
    error(message: string, cause?: Error) {
      if (!isOnPurpose(ledger, cause)) fail(new Error(message, { cause }));
    },
  };
}

/** Callbacks that check each removed value, and count it in the ledger. */
export function checkingCallbacks(ledger: Ledger, fail: (error: unknown) => void): Config {
  return {
    onRemoveFilter: Object.values(RemoveReason),
    onRemoveWithReason(key, value, reason) {
      Atomics.add(ledger.removals, reason, 1);
      try {
        ledger.checkEntry(key, value);
      } catch (error) {
        fail(error);
      }
    },
  };
}

/** What a view decodes a value to. */
interface Decoded {
  readonly text: string;
}

/** One thread's traffic: it writes its own keys, reads and loads everyone's, and throws at the first wrong answer. */
export class Actor {
  readonly #cache: BigCache;
  /** It keeps hot values decoded, and must answer as the cache itself does. */
  readonly #view: TypedCache<Decoded>;
  /** What the view has given before, to count the reads that it answered from what it keeps. */
  readonly #given = new WeakSet<Decoded>();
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
    const codec = { encode: ({ text }: Decoded) => text, decode: (bytes: Buffer) => ({ text: bytes.toString() }) };
    this.#view = cache.withCodec(codec, { keepDecoded: 1 });
    this.#ledger = ledger;
    this.#workload = workload;
    this.#thread = thread;
    this.#random = seeded(seed);
    this.#target = Buffer.alloc(2 * workload.typicalSize);
  }

  /** Works until `isOver` says so, and leaves no load that it waits for. */
  async run(isOver: () => boolean): Promise<void> {
    while (!isOver()) {
      try {
        for (let count = 0; count < OPERATIONS_PER_TURN; count++) {
          this.#step();
          this.#ledger.count(this.#thread, Tally.Operations);
        }
        if (this.#cache.capacity() < GROWN * this.#workload.capBytes) this.#fill();
      } catch (error) {
        if (!isOnPurpose(this.#ledger, error as Error)) throw error;
      }
      this.#retireExpired();
      await (this.#loads.length >= MAX_LOADS_IN_FLIGHT ? this.#finishLoads() : turn());
    }
    await this.#finishLoads();
  }

  #step(): void {
    const dice = this.#random(1000);
    const own = pickId(this.#workload, this.#random, this.#thread);
    const any = pickId(this.#workload, this.#random, this.#random(this.#workload.threads));
    if (dice < 380) this.#read(any);
    else if (dice < 420) this.#readOften(any);
    else if (dice < 440) this.#readMany(any);
    else if (dice < 890) this.#write(own);
    else if (dice < 910) this.#writeMany(own);
    else if (dice < 930) this.#increment();
    else if (dice < 955) this.#load(any);
    else if (dice < 960) this.#loadMany(any);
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
    this.#saw(id, floor, this.#fetch(keyOf(id)));
  }

  /** A view keeps a value only once it has been read a few times. */
  #readOften(id: number): void {
    for (let count = 0; count < 5; count++) {
      const floor = this.#ledger.floor(id);
      this.#saw(id, floor, this.#bytesOf(this.#view.get(keyOf(id))));
    }
  }

  #readMany(id: number): void {
    const ids = groupOf(id);
    const floors = ids.map((each) => this.#ledger.floor(each));
    const keys = ids.map(keyOf);
    const values =
      this.#random(2) === 0 ? this.#cache.getMany(keys) : this.#view.getMany(keys).map((each) => this.#bytesOf(each));
    for (const [index, each] of ids.entries()) this.#saw(each, floors[index]!, values[index]);
  }

  #saw(id: number, floor: number, value: Buffer | undefined): void {
    if (value === undefined) return;
    this.#ledger.count(this.#thread, Tally.Hits);
    // What one thread has seen, no thread may see undone.
    this.#ledger.raiseFloor(id, this.#ledger.check(id, floor, value));
  }

  #fetch(key: string): Buffer | undefined {
    switch (this.#random(8)) {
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
      case 3:
        return this.#cache.peek(key);
      case 4:
        return this.#cache.get(key);
      default:
        return this.#bytesOf(this.#view.get(key));
    }
  }

  #bytesOf(value: Decoded | undefined): Buffer | undefined {
    if (value === undefined) return undefined;
    if (this.#given.has(value)) this.#ledger.count(this.#thread, Tally.KeptHits);
    this.#given.add(value);
    return Buffer.from(value.text);
  }

  #write(id: number): void {
    const [cache, key, dice] = [this.#cache, keyOf(id), this.#random(20)];
    const version = this.#ledger.issue(id);
    const value = this.#record(id, version);
    const options = this.#pickOptions(id);
    if (dice === 0) {
      if (this.#random(2) === 0) cache.delete(key);
      else this.#saw(id, this.#ledger.floor(id), cache.getAndDelete(key));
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

  #writeMany(id: number): void {
    const writes = groupOf(id).map((each) => [each, this.#ledger.issue(each)] as const);
    if (this.#random(4) === 0) {
      this.#cache.deleteMany(writes.map(([each]) => keyOf(each)));
    } else {
      const pairs = writes.map(([each, version]): [string, Buffer] => [keyOf(each), this.#record(each, version)]);
      const stored = this.#cache.setMany(pairs, this.#pickOptions(id));
      this.#ledger.count(this.#thread, Tally.Stores, stored.filter(Boolean).length);
    }
    for (const [each, version] of writes) this.#ledger.raiseFloor(each, version);
  }

  #increment(): void {
    this.#ledger.count(this.#thread, Tally.Increments);
    this.#ledger.checkCounter(this.#cache.increment(COUNTER, COUNTER_STEP));
  }

  #record(id: number, version: number): Buffer {
    return record(id, version, pickSize(this.#workload, this.#random));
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
    const writes = groupOf(id).map((each) => [each, this.#ledger.issue(each)] as const);
    this.#cache.invalidateTags([tag]);
    for (const [each, version] of writes) this.#ledger.raiseFloor(each, version);
  }

  /** The ledger plays the database: a loader reads the last version issued, and takes its time to return it. */
  async #query(id: number): Promise<Buffer | undefined> {
    this.#ledger.count(this.#thread, Tally.Loads);
    const value = this.#record(id, this.#ledger.issued(id));
    const dice = this.#random(20);
    if (dice < 10) await turn();
    if (dice === 0) throw new Error(LOAD_FAILURE);
    return dice === 1 ? undefined : value;
  }

  #load(id: number): void {
    const throughView = async (options: LoadOptions): Promise<Buffer | undefined> => {
      const loader = () => this.#query(id).then((bytes) => bytes && { text: bytes.toString() });
      return this.#bytesOf(await this.#view.getOrLoad(keyOf(id), loader, options));
    };
    const directly = (options: LoadOptions) => this.#cache.getOrLoad(keyOf(id), () => this.#query(id), options);
    this.#checkLoad([id], async (options) => [await (this.#random(2) === 0 ? throughView : directly)(options)]);
  }

  #loadMany(id: number): void {
    const ids = groupOf(id);
    const loader = async (keys: readonly string[]): Promise<Map<string, Buffer>> => {
      const values = await Promise.all(keys.map((key) => this.#query(idOf(key))));
      return new Map(keys.flatMap((key, index) => (values[index] ? [[key, values[index]]] : [])));
    };
    this.#checkLoad(ids, (options) => this.#cache.getOrLoadMany(ids.map(keyOf), loader, options));
  }

  #checkLoad(ids: number[], load: (options: LoadOptions) => Promise<(Buffer | undefined)[]>): void {
    if (!traitsOf(this.#workload, ids[0]!).isLoadable) return;
    const caller = new AbortController();
    const sometimes = (time: number): number | undefined => (this.#random(4) === 0 ? time : undefined);
    const floors = ids.map((id) => this.#ledger.floor(id));
    const checked = load({
      ...this.#pickOptions(ids[0]!),
      signal: caller.signal,
      forceRefresh: this.#random(10) === 0,
      staleWhileRevalidate: sometimes(50),
      staleIfError: sometimes(50),
      negativeTtl: sometimes(20),
      timeout: sometimes(5),
    }).then(
      (values) => values.map((value, index) => value && this.#ledger.check(ids[index]!, floors[index]!, value)),
      (error: Error) => {
        if (!isOnPurpose(this.#ledger, error) && error !== caller.signal.reason) throw error;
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
    else this.#ledger.checkEntry(...value);
  }

  #inspect(id: number): void {
    const [cache, key] = [this.#cache, keyOf(id)];
    const { evictedLifetimes, ...counts } = cache.stats();
    const figures = { ...counts, ...cache.keyMetadata(key), size: cache.size, ttl: cache.ttl(key) ?? 0 };
    for (const [name, figure] of Object.entries({ ...figures, lifetimes: evictedLifetimes.sum })) {
      if (!(figure >= 0)) throw new Error(`${name} is ${figure}`);
    }
  }
}
