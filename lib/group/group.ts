import { checkAmount, checkObject, checkValue, type Value, wrongType } from '../arguments.js';
import { BigCache } from '../bigcache.js';
import { check, type Rule } from '../config.js';
import { BigCacheError } from '../errors.js';
import type { Loader } from '../load/request.js';
import { Count } from './counters.js';
import { Entries } from './entries.js';
import { Filler } from './filler.js';
import type { CallOptions, GroupEndpoint, Peer, PeerPicker } from './peers.js';
import { type GroupStats, statsOf } from './stats.js';
import { type PeerFailure, PeerWriteError } from './write-error.js';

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
}

/** The options of {@link Group.set}. */
export interface GroupSetOptions extends CallOptions {
  /** Replaces the group's `ttl` for this value. */
  readonly ttl?: number | undefined;
}

const PICKER_METHODS = ['pickPeer', 'otherPeers', 'register'] as const;

const REQUIRED = ['name', 'cache', 'load'] as const;

const RULES: Record<keyof GroupOptions, Rule> = {
  name: [
    'a string of 1 to 256 characters, none of them "\\0"',
    (v) => typeof v === 'string' && /^[^\0]{1,256}$/.test(v),
  ],
  cache: ['a BigCache', (value) => value instanceof BigCache],
  load: ['a function', (value) => typeof value === 'function'],
  peers: [
    `an HttpPool, or an object with the methods ${PICKER_METHODS.join(', ')}`,
    (value) => PICKER_METHODS.every((method) => typeof (value as PeerPicker | null)?.[method] === 'function'),
  ],
  ttl: ['a number of milliseconds, 0 or more', (value) => typeof value === 'number' && value >= 0],
};

function checkOptions(given: GroupOptions): GroupOptions {
  const options = check('the options of Group', given, RULES);
  const missing = REQUIRED.find((name) => options[name] === undefined);
  if (missing !== undefined) throw new BigCacheError('ERR_CONFIG', `Group needs ${missing}: ${RULES[missing][0]}`);
  return options;
}

/**
 * A named read-through cache that several processes fill together: each key is loaded by its owner, and the others
 * fetch it from there. Threads whose groups have the same name and cache share entries, loads and counts.
 */
export class Group {
  readonly name: string;
  readonly #entries: Entries;
  readonly #filler: Filler;
  readonly #peers: PeerPicker | undefined;

  constructor(options: GroupOptions) {
    const { name, cache, load, peers, ttl } = checkOptions(options);
    this.name = name;
    this.#entries = new Entries(cache, name, ttl);
    this.#filler = new Filler(name, this.#entries, load);
    this.#peers = peers;
    peers?.register(name, this.#endpoint());
  }

  /**
   * The caller's own copy of the value, or `undefined` if the loader finds no such thing. If the owner gives no answer,
   * this process loads the key. Rejects with the loader's error, or with `ERR_PEER_LOAD` if that loader was a peer's.
   */
  get(key: string, options?: CallOptions): Promise<Buffer | undefined> {
    try {
      const signal = options === undefined ? undefined : signalOf(options);
      const value = this.#entries.getMain(key);
      return value === undefined ? this.#getMissed(key, signal) : Promise.resolve(value);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /**
   * Stores a value on the key's owner, and drops the key from every other member. False: the owner's policy refused
   * the value. Rejects with `ERR_PEER_WRITE` if some peers did not confirm; the others have been written.
   */
  async set(key: string, value: Value, options: GroupSetOptions = {}): Promise<boolean> {
    const call = { signal: signalOf(options) };
    const ttl = options.ttl === undefined ? this.#entries.ttl : checkAmount('ttl', options.ttl) || Infinity;
    this.#entries.check(key);
    checkValue(value);
    const owner = this.#peers?.pickPeer(key);
    let stored = owner === undefined && this.#entries.set(key, value, ttl);
    await this.#spread(key, owner, call, async (peer) => {
      // A copy, since the caller may change its array while a transport still holds it.
      stored = await peer.set(this.name, key, Buffer.from(value), ttl, call);
    });
    return stored;
  }

  /** Drops a key from every member. Rejects with `ERR_PEER_WRITE` if some peers did not confirm. */
  async remove(key: string, options: CallOptions = {}): Promise<void> {
    const call = { signal: signalOf(options) };
    this.#entries.check(key);
    const owner = this.#peers?.pickPeer(key);
    if (owner === undefined) this.#entries.remove(key);
    await this.#spread(key, owner, call, (peer) => peer.remove(this.name, key, call));
  }

  /** What the group has done, over all threads of this process. */
  stats(): GroupStats {
    return statsOf(this.#entries);
  }

  #getMissed(key: string, signal: AbortSignal | undefined): Promise<Buffer | undefined> {
    if (this.#peers === undefined) return this.#filler.load(key, signal);
    const copy = this.#entries.getHot(key);
    if (copy !== undefined) return Promise.resolve(copy);
    const owner = this.#peers.pickPeer(key);
    return owner === undefined ? this.#filler.load(key, signal) : this.#filler.fetch(owner, key, signal);
  }

  /**
   * Writes to the owner, unless that is this process, and then drops the key everywhere else. In the other order a
   * member could fetch the old value again in between.
   */
  async #spread(
    key: string,
    owner: Peer | undefined,
    call: CallOptions,
    writeToOwner: (owner: Peer) => Promise<void>,
  ): Promise<void> {
    const failures: PeerFailure[] = [];
    async function attempt(peer: Peer, write: (peer: Peer) => Promise<void>): Promise<void> {
      try {
        await write(peer);
      } catch (error) {
        failures.push({ peer: peer.name, error });
      }
    }
    if (owner !== undefined) {
      await attempt(owner, writeToOwner);
      // Even an owner that did not confirm may have the new value.
      if (!this.#entries.engine.isClosed) this.#entries.remove(key);
    }
    const others = this.#peers?.otherPeers().filter(({ name }) => name !== owner?.name) ?? [];
    await Promise.all(others.map((other) => attempt(other, (peer) => peer.remove(this.name, key, call))));
    if (failures.length === 0) return;
    call.signal?.throwIfAborted();
    throw new PeerWriteError(failures);
  }

  #endpoint(): GroupEndpoint {
    const entries = this.#entries;
    const count = (): void => entries.counters.add(Count.ServerRequests);
    return {
      get: (key, options) => {
        count();
        return this.#filler.answer(key, options);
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

/** The signal of a call that may begin. */
function signalOf(options: CallOptions): AbortSignal | undefined {
  checkObject('options', options);
  const { signal } = options;
  if (signal === undefined) return undefined;
  if (typeof signal?.addEventListener !== 'function') throw wrongType('signal', 'an AbortSignal', signal);
  if (signal.aborted) throw signal.reason;
  return signal;
}
