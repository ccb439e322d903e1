import { BigCacheError, type LoadContext, type Loader, type LoadOptions } from '../index.js';
import { callLoader, Loaded, messageOf, RunningFetches, throttledWarning, type Value } from '../internal.js';
import type { Entries } from './entries.js';
import { FetchOptions, type Peer, type PeerAnswer, type PeerGetOptions } from './peers.js';
import { Count } from './stats.js';

/** What one caller asks of a load. The rest is the group's to decide. */
export type CallerOptions = PeerGetOptions & Pick<LoadOptions, 'timeout'>;

/**
 * Brings the values that a group lacks. A fetch may wait for a local load, but a local load never waits for a fetch,
 * and a peer's request only ever leads to a local load. So peers that take each other for the owner cannot deadlock.
 */
export class GroupLoads {
  readonly #name: string;
  readonly #entries: Entries;
  readonly #loader: Loader;
  readonly #options: LoadOptions;
  readonly #fetching = new RunningFetches();
  readonly #warn: (message: string) => void;

  /** @param options Those of every run of the loader. */
  constructor(name: string, entries: Entries, loader: Loader, options: LoadOptions) {
    this.#name = name;
    this.#entries = entries;
    this.#loader = loader;
    this.#options = options;
    this.#warn = throttledWarning(entries.access.logger);
  }

  /** Loads a key in this process, or joins the load under way. */
  load(key: string, caller: CallerOptions): Promise<Buffer | undefined> {
    return this.#waitForLoad(key, caller, (_, context) => {
      this.#entries.counters.increment(Count.LoadsDeduped);
      return this.#runLoader(key, context);
    });
  }

  /** Fetches a key from its owner, or joins the fetch under way. */
  fetch(owner: Peer, key: string, { signal, timeout, forceRefresh }: CallerOptions): Promise<Buffer | undefined> {
    return this.#entries.access.load({
      // A forced fetch must not join an ordinary one, which the owner answers with the value that it has.
      key: forceRefresh ? this.#entries.refreshKey(key) : this.#entries.hotKey(key),
      loader: (_, context) => this.#runFetch(owner, key, context, forceRefresh),
      options: { signal, timeout },
      traceAs: false,
      name: key,
    });
  }

  /** Answers a peer. It rejects only where this process, and not the source, is at fault. */
  async answer(key: string, options: PeerGetOptions = {}): Promise<PeerAnswer> {
    const { access, counters } = this.#entries;
    const { forceRefresh, overdue } = options;
    const mainKey = this.#entries.mainKey(key);
    if (!forceRefresh) {
      const info = access.cache.getWithInfo(mainKey);
      if (info !== undefined && !info.expired) {
        counters.addHit();
        return { status: 'found', value: info.value, ttl: Math.max(0, info.expiresAt - access.now()) };
      }
    }
    counters.increment(Count.MainMisses);
    const { signal } = options;
    let value: Buffer | undefined;
    try {
      value = await this.load(key, { signal, forceRefresh, overdue });
    } catch (error) {
      if (signal?.aborted || access.isClosed) throw error;
      return { status: 'failed', message: messageOf(error) };
    }
    if (value === undefined) return { status: 'missing' };
    // A value that is not the live one here, because it is stale or a write overtook it, must not be kept elsewhere.
    const ttl = access.cache.ttl(mainKey) ?? 0;
    return { status: 'found', value, ttl: ttl > 0 && access.peek(mainKey)?.equals(value) ? ttl : 0 };
  }

  #waitForLoad(key: string, caller: CallerOptions, loader: Loader<Loaded>): Promise<Buffer | undefined> {
    const { access } = this.#entries;
    const { signal, forceRefresh, timeout = this.#options.timeout } = caller;
    const options = { ...this.#options, signal, forceRefresh, timeout };
    const call = { key: this.#entries.mainKey(key), loader, options, traceAs: key };
    const result = access.load(call);
    // A load gets another attempt beside it only if a caller has given up on it. Those who gave up on a fetch never
    // waited for this load themselves, so a caller that joins it and leaves at once stands in for them.
    if (caller.overdue) access.load({ ...call, options: { ...options, signal: AbortSignal.abort() } }).catch(() => {});
    return result;
  }

  async #runLoader(key: string, context: LoadContext, store?: false): Promise<Loaded> {
    const { counters, main } = this.#entries;
    let value: Value | undefined;
    try {
      value = await callLoader(this.#loader, key, context);
    } catch (error) {
      counters.increment(Count.LocalLoadErrs);
      throw error;
    }
    counters.increment(Count.LocalLoads);
    return new Loaded(value, { account: value === undefined ? undefined : main, store });
  }

  #runFetch(owner: Peer, key: string, context: LoadContext, forceRefresh = false): Promise<Loaded | undefined> {
    // A fetch starts beside another of the same key when callers have given up on that one.
    const options = new FetchOptions(context, forceRefresh, this.#fetching.has(key) && !forceRefresh);
    return this.#fetching.run(key, () => this.#askOwner(owner, key, options));
  }

  async #askOwner(owner: Peer, key: string, options: FetchOptions): Promise<Loaded | undefined> {
    const { access, counters } = this.#entries;
    const writes = counters.get(Count.Writes);
    const askedAt = access.now();
    counters.increment(Count.LoadsDeduped);
    let answer: PeerAnswer;
    try {
      answer = await owner.get(this.#name, key, options);
    } catch (error) {
      if (options.signal?.aborted) throw error;
      counters.increment(Count.PeerErrors);
      this.#warn(`group "${this.#name}" loads locally: ${messageOf(error)}`);
      return this.#loadInstead(key, options, writes);
    }
    if (answer.status === 'failed') {
      throw new BigCacheError('ERR_PEER_LOAD', `the loader of peer ${owner.name} failed: ${answer.message}`);
    }
    counters.increment(Count.PeerLoads);
    if (options.forceRefresh) this.#entries.remove(key);
    if (answer.status === 'missing') return undefined;
    if (options.forceRefresh) return new Loaded(answer.value, { store: false });
    // The owner read its clock at some time during the call. Counting from the start, no copy outlives its original.
    return this.#entries.asFetched(key, answer.value, askedAt + Math.min(answer.ttl, this.#entries.ttl));
  }

  /**
   * The local load after a failed fetch. A `set` that overtook the fetch came too early to overtake this load, whose
   * result would then hide the owner's new value. So it is not stored if the group has had a write since `writes`.
   */
  async #loadInstead(key: string, options: FetchOptions, writes: number): Promise<Loaded> {
    const { access, counters } = this.#entries;
    const value = await this.#waitForLoad(key, options, (_, context) =>
      this.#runLoader(key, context, counters.get(Count.Writes) === writes ? undefined : false),
    );
    if (options.forceRefresh) access.cache.delete(this.#entries.hotKey(key));
    return new Loaded(value, { store: false });
  }
}
