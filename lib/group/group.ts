import type { BigCache, Loader, LoadOptions } from '../index.js';
import {
  CACHE,
  checkAmount,
  checkObject,
  checkOptions,
  checkValue,
  FUNCTION,
  type Rule,
  required,
  stringRule,
  TIME,
  type Value,
} from '../internal.js';
import { Entries } from './entries.js';
import { type CallerOptions, GroupLoads } from './loads.js';
import {
  type CallOptions,
  type GroupEndpoint,
  type Peer,
  type PeerFailure,
  type PeerPicker,
  PeerWriteError,
} from './peers.js';
import { Count, type GroupStats, statsOf } from './stats.js';

/** What a {@link Group} is made of. */
export interface GroupOptions {
  /** The same in every member of the fleet. Groups of different names can share a cache. */
  readonly name: string;
  readonly cache: BigCache;
  /** Reads a key from the source: bytes, a string, or `undefined` for "no such thing". */
  readonly load: Loader;
  /** An `HttpPool` or another transport. Without one, this process owns every key. */
  readonly peers?: PeerPicker | undefined;
  /** The lifetime of values in milliseconds; 0 or Infinity for no end. Default: the cache's `lifeWindow`. */
  readonly ttl?: number | undefined;
  /** After this many milliseconds a run of `load` fails with `ERR_LOAD_TIMEOUT`. Default: no limit. */
  readonly timeout?: number | undefined;
  /** For this many milliseconds after expiry, the owner gives the old value at once while one refresh runs. */
  readonly staleWhileRevalidate?: number | undefined;
  /** For this many milliseconds after expiry, the owner gives the old value if its load fails or times out. */
  readonly staleIfError?: number | undefined;
  /** For this many milliseconds the owner remembers "no such thing". */
  readonly negativeTtl?: number | undefined;
}

/** The options of {@link Group.get}. How a value is kept is the same for all callers, and is an option of the group. */
export interface GroupGetOptions extends CallOptions {
  /** After this many milliseconds the call fails with `ERR_LOAD_TIMEOUT`, whether it loads or fetches. */
  readonly timeout?: number | undefined;
  /** The owner loads the key although it has a live value. Hot copies in other members last until they expire. */
  readonly forceRefresh?: boolean | undefined;
}

/** The options of {@link Group.set}. */
export interface GroupSetOptions extends CallOptions {
  /** Replaces the group's `ttl` for this value. */
  readonly ttl?: number | undefined;
}

const PICKER_METHODS = ['pickPeer', 'otherPeers', 'register'] as const;

const GET_OPTIONS = new Set(['signal', 'timeout', 'forceRefresh']);
const SET_OPTIONS = new Set(['signal', 'ttl']);
const REMOVE_OPTIONS = new Set(['signal']);
const NO_OPTIONS: CallerOptions = {};

const RULES: Record<keyof GroupOptions, Rule> = {
  name: required(stringRule('a string of 1 to 256 characters, none of them "\\0"', (s) => /^[^\0]{1,256}$/.test(s))),
  cache: CACHE,
  load: required(FUNCTION),
  peers: [
    `an HttpPool, or an object with the methods ${PICKER_METHODS.join(', ')}`,
    (value) => PICKER_METHODS.every((method) => typeof (value as PeerPicker | null)?.[method] === 'function'),
  ],
  ttl: TIME,
  timeout: TIME,
  staleWhileRevalidate: TIME,
  staleIfError: TIME,
  negativeTtl: TIME,
};

/**
 * A named read-through cache that several processes fill together: each key is loaded by its owner, and the others
 * fetch it from there. Groups that have the same name and cache, in any thread or process, share entries, loads and counts.
 */
export class Group {
  readonly name: string;
  readonly #entries: Entries;
  readonly #loads: GroupLoads;
  readonly #peers: PeerPicker | undefined;

  constructor(options: GroupOptions) {
    const { name, cache, load, peers, ...loadOptions } = checkOptions('the options of Group', options, RULES);
    this.name = name;
    this.#entries = new Entries(cache, name, loadOptions);
    this.#loads = new GroupLoads(name, this.#entries, load, loadOptions);
    this.#peers = peers;
    peers?.register(name, this.#endpoint());
  }

  /**
   * The caller's own copy of the value, or `undefined` if the loader finds no such thing. If the owner gives no answer,
   * this process loads the key. Rejects with the loader's error, or with `ERR_PEER_LOAD` if that loader was a peer's.
   */
  get(key: string, options?: GroupGetOptions): Promise<Buffer | undefined> {
    try {
      const caller = options === undefined ? NO_OPTIONS : this.#checkCall(options, GET_OPTIONS);
      if (caller.forceRefresh) {
        this.#entries.check(key);
        this.#entries.counters.increment(Count.MainMisses);
        return this.#loadOrFetch(key, caller);
      }
      const value = this.#entries.getMain(key);
      return value === undefined ? this.#getMissed(key, caller) : Promise.resolve(value);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /**
   * Stores a value on the key's owner, and drops the key from every other member. False: the owner's policy refused
   * the value. Rejects with `ERR_PEER_WRITE` if some peers did not confirm; the others have been written.
   */
  async set(key: string, value: Value, options: GroupSetOptions = {}): Promise<boolean> {
    const call = { signal: this.#checkCall(options, SET_OPTIONS).signal };
    const ttl = options.ttl === undefined ? this.#entries.ttl : checkAmount('ttl', options.ttl) || Infinity;
    this.#entries.check(key);
    checkValue(value);
    const owner = this.#peers?.pickPeer(key);
    let stored = owner === undefined && this.#entries.set(key, value, ttl);
    await this.#writeEverywhere(key, owner, call, async (peer) => {
      // A copy, since the caller may change its array while a transport still holds it.
      stored = await peer.set(this.name, key, Buffer.from(value), ttl, call);
    });
    return stored;
  }

  /** Drops a key from every member. Rejects with `ERR_PEER_WRITE` if some peers did not confirm. */
  async remove(key: string, options: CallOptions = {}): Promise<void> {
    const call = { signal: this.#checkCall(options, REMOVE_OPTIONS).signal };
    this.#entries.check(key);
    const owner = this.#peers?.pickPeer(key);
    if (owner === undefined) this.#entries.remove(key);
    await this.#writeEverywhere(key, owner, call, (peer) => peer.remove(this.name, key, call));
  }

  /** What the group has done, over all the threads and processes that share its cache. */
  stats(): GroupStats {
    const { counters, main, hot } = this.#entries;
    return statsOf(counters, main, hot);
  }

  /** Checks a call's options, and warns of those that are not `known`. Throws the reason of a signal that has fired. */
  #checkCall(options: GroupGetOptions, known: ReadonlySet<string>): LoadOptions {
    const { access } = this.#entries;
    checkObject('options', options);
    access.warnOfUnknownOptions(options, known);
    const { signal, timeout, forceRefresh } = options;
    const checked = access.checkLoadOptions(
      known === GET_OPTIONS ? { signal, timeout, forceRefresh } : { signal },
      known,
    );
    if (signal?.aborted) throw signal.reason;
    return checked;
  }

  #getMissed(key: string, caller: CallerOptions): Promise<Buffer | undefined> {
    const copy = this.#peers && this.#entries.getHot(key);
    return copy === undefined ? this.#loadOrFetch(key, caller) : Promise.resolve(copy);
  }

  #loadOrFetch(key: string, caller: CallerOptions): Promise<Buffer | undefined> {
    const owner = this.#peers?.pickPeer(key);
    return owner === undefined ? this.#loads.load(key, caller) : this.#loads.fetch(owner, key, caller);
  }

  /**
   * Writes to the owner, unless that is this process, and then drops the key everywhere else. In the other order a
   * member could fetch the old value again in between.
   */
  async #writeEverywhere(
    key: string,
    owner: Peer | undefined,
    call: CallOptions,
    writeToOwner: (owner: Peer) => Promise<void>,
  ): Promise<void> {
    const failures = owner === undefined ? [] : await writeToAll([owner], writeToOwner);
    // Even an owner that did not confirm may have the new value.
    if (owner !== undefined && !this.#entries.access.isClosed) this.#entries.remove(key);
    const others = this.#peers?.otherPeers().filter(({ name }) => name !== owner?.name) ?? [];
    failures.push(...(await writeToAll(others, (peer) => peer.remove(this.name, key, call))));
    if (failures.length === 0) return;
    call.signal?.throwIfAborted();
    throw new PeerWriteError(failures);
  }

  #endpoint(): GroupEndpoint {
    const entries = this.#entries;
    const count = (): number => entries.counters.increment(Count.ServerRequests);
    return {
      get: (key, options) => {
        count();
        return this.#loads.answer(key, options);
      },
      set(key, value, ttl) {
        count();
        return entries.set(key, value, checkAmount('ttl', ttl));
      },
      remove(key) {
        count();
        entries.remove(key);
      },
    };
  }
}

/** Writes to all the peers at once, and gives those that failed, in the order of the list. */
async function writeToAll(peers: readonly Peer[], write: (peer: Peer) => Promise<void>): Promise<PeerFailure[]> {
  const results = await Promise.allSettled(peers.map(async (peer) => write(peer)));
  return results.flatMap((result, i) =>
    result.status === 'rejected' ? { peer: peers[i]!.name, error: result.reason } : [],
  );
}
