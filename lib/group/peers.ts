// The seam between a group and its transport. A group knows nothing of HTTP, and a transport nothing of the cache.

/** What may end a call early. */
export interface CallOptions {
  readonly signal?: AbortSignal | undefined;
}

/**
 * The options of a group's fetch. Its callers leave by themselves when they abort, so its signal only frees the
 * transport. A signal is costly to make and to listen to, so a transport may leave it unread while a call is young.
 */
export class FetchOptions implements CallOptions {
  readonly #load: CallOptions;

  constructor(load: CallOptions) {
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
  get(key: string, options?: CallOptions): Promise<PeerAnswer>;
  /** Stores a main entry for `ttl` milliseconds (`Infinity`: for good). False if the cache's policy refused it. */
  set(key: string, value: Uint8Array, ttl: number): boolean;
  /** Drops the main entry and the hot copy. */
  remove(key: string): void;
}

/** Another process. Each method leads to the method of the same name of its {@link GroupEndpoint} for `group`. */
export interface Peer {
  /** Names the peer in errors, and tells it from the others. */
  readonly name: string;
  get(group: string, key: string, options: CallOptions): Promise<PeerAnswer>;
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
