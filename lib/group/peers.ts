// The seam between a group and its transport. A group knows nothing of HTTP, and a transport nothing of the cache.

import { BigCacheError } from '../index.js';
import { messageOf } from '../internal.js';

/** What may end a call early. */
export interface CallOptions {
  readonly signal?: AbortSignal | undefined;
}

/** The options of a read from a peer. A transport should carry both flags to the owner's {@link GroupEndpoint}. */
export interface PeerGetOptions extends CallOptions {
  /** The owner is to load the key although it has a live value. */
  readonly forceRefresh?: boolean | undefined;
  /** Callers have given up on an earlier read of this key, so the owner's load of it may be hung. */
  readonly overdue?: boolean | undefined;
}

/**
 * The options of a group's fetch. A caller that aborts is rejected at once whatever the transport does, so this signal
 * only frees a connection. Making a signal and listening to it is costly, and most fetches end within a moment, so a
 * transport may wait a little before it reads this one.
 */
export class FetchOptions implements PeerGetOptions {
  readonly forceRefresh: boolean;
  readonly overdue: boolean;
  readonly #load: CallOptions;

  constructor(load: CallOptions, forceRefresh: boolean, overdue: boolean) {
    this.forceRefresh = forceRefresh;
    this.overdue = overdue;
    this.#load = load;
  }

  get signal(): AbortSignal | undefined {
    return this.#load.signal;
  }
}

/** A live peer's answer to a read. A peer that cannot answer rejects instead, and the asker loads the key itself. */
export type PeerAnswer =
  /** `ttl` is the milliseconds that the value has left: `Infinity` if it never expires, 0 if it must not be kept. */
  | { readonly status: 'found'; readonly value: Uint8Array; readonly ttl: number }
  /** The peer's loader says that there is no such thing. */
  | { readonly status: 'missing' }
  /** The peer's loader threw. */
  | { readonly status: 'failed'; readonly message: string };

/** The side of a group that other peers reach. Each call acts on this process alone, so no request makes a second hop. */
export interface GroupEndpoint {
  /** Answers from the main entries, or else from the loader. */
  get(key: string, options?: PeerGetOptions): Promise<PeerAnswer>;
  /** Stores a main entry for `ttl` milliseconds (`Infinity`: for good). False if the cache's policy refused it. */
  set(key: string, value: Uint8Array, ttl: number): boolean;
  /** Drops the main entry and the hot copy. */
  remove(key: string): void;
}

/** Another process. Each method leads to the method of the same name of its {@link GroupEndpoint} for `group`. */
export interface Peer {
  /** Names the peer in errors, and tells it from the others. */
  readonly name: string;
  get(group: string, key: string, options: PeerGetOptions): Promise<PeerAnswer>;
  set(group: string, key: string, value: Uint8Array, ttl: number, options: CallOptions): Promise<boolean>;
  remove(group: string, key: string, options: CallOptions): Promise<void>;
}

/** All that a group needs of a transport. `HttpPool` is one. */
export interface PeerPicker {
  /** The owner of a key, or `undefined` if that is this process. */
  pickPeer(key: string): Peer | undefined;
  /** Every peer but this process. */
  otherPeers(): readonly Peer[];
  /** Called once by each group, so that the transport can pass it the requests of other peers. */
  register(group: string, endpoint: GroupEndpoint): void;
}

/** A peer that did not confirm a write, and why. */
export interface PeerFailure {
  readonly peer: string;
  readonly error: unknown;
}

/** A `set` or `remove` that some peers did not confirm. The others have applied it; these may serve the old value. */
export class PeerWriteError extends BigCacheError {
  readonly failures: readonly PeerFailure[];

  constructor(failures: readonly PeerFailure[]) {
    const peers = failures.map(({ peer }) => peer).join(', ');
    const cause = failures[0]?.error;
    super('ERR_PEER_WRITE', `the old value may remain on ${peers}, so repeat the write: ${messageOf(cause)}`, {
      cause,
    });
    this.failures = failures;
  }
}
