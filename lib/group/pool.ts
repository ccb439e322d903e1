import type { IncomingMessage, ServerResponse } from 'node:http';
import { BigCacheError } from '../index.js';
import { PeerClient, poolClosedError } from './client.js';
import { createPeerHandler } from './handler.js';
import { HttpPeer } from './http-peer.js';
import type { GroupEndpoint, Peer, PeerPicker } from './peers.js';
import { checkPeerUrl, type HttpPoolOptions, type PoolSettings, resolvePoolOptions } from './pool-options.js';
import { HashRing } from './ring.js';

/** A fleet of peers that speak Go groupcache's HTTP protocol. Each thread that has groups makes its own pool. */
export class HttpPool implements PeerPicker {
  /**
   * The listener for a `node:http` or `node:https` server. It answers other peers for this pool's groups. Go peers put
   * the key in the path, so for their long keys give the server a `maxHeaderSize` of 256 KiB.
   */
  readonly handler: (request: IncomingMessage, response: ServerResponse) => void;

  readonly #self: string;
  readonly #settings: PoolSettings;
  readonly #groups = new Map<string, GroupEndpoint>();
  #ring: HashRing | undefined;
  #peers = new Map<string, HttpPeer>();
  /** The clients of former peers that still had calls under way, which `close` must reach. */
  #retired: PeerClient[] = [];
  #closed = false;

  /** @param selfUrl This process's base URL, spelled exactly as in every member's list of peers. */
  constructor(selfUrl: string, options?: HttpPoolOptions) {
    checkPeerUrl('selfUrl', selfUrl);
    this.#self = selfUrl;
    this.#settings = resolvePoolOptions(options);
    this.handler = createPeerHandler(this.#settings, (name) => {
      this.#assertOpen();
      return this.#groups.get(name);
    });
  }

  /**
   * Replaces the list of peers, at any time; calls under way go on. A process that is not in its own list owns no keys.
   * With an empty list, as at first, it owns them all.
   */
  setPeers(urls: readonly string[]): void {
    this.#assertOpen();
    if (!Array.isArray(urls)) throw new TypeError('setPeers takes one array of URLs');
    const selfHref = new URL(this.#self).href;
    for (const url of urls) {
      if (checkPeerUrl('a peer URL', url).href === selfHref && url !== this.#self) {
        throw new BigCacheError('ERR_CONFIG', `peer ${url} is this process; spell it as selfUrl is: ${this.#self}`);
      }
    }
    const ring = new HashRing(urls, this.#settings.replicas, this.#settings.hashFn);
    const peers = new Map<string, HttpPeer>();
    for (const url of new Set<string>(urls)) {
      if (url !== this.#self)
        peers.set(url, this.#peers.get(url) ?? new HttpPeer(url, new PeerClient(url, this.#settings)));
    }
    const leaving = [...this.#peers.values()].filter(({ name }) => !peers.has(name)).map(({ client }) => client);
    for (const client of leaving) client.retire();
    this.#retired = [...this.#retired, ...leaving].filter((client) => client.busy);
    this.#ring = ring;
    this.#peers = peers;
  }

  /** The owner of a key, whose `name` is its URL, or `undefined` if that is this process. */
  pickPeer(key: string): Peer | undefined {
    const owner = this.#ring?.ownerOf(key);
    return owner === undefined ? undefined : this.#peers.get(owner);
  }

  /** Every peer but this process. */
  otherPeers(): readonly Peer[] {
    return [...this.#peers.values()];
  }

  /** Called by a `Group` that is given this pool. */
  register(group: string, endpoint: GroupEndpoint): void {
    this.#assertOpen();
    if (this.#groups.has(group)) {
      throw new BigCacheError('ERR_CONFIG', `the pool has a group "${group}" already; use that one, or another name`);
    }
    this.#groups.set(group, endpoint);
  }

  /**
   * Ends the connections to other peers. From then on groups load every key themselves, their writes report every peer
   * as failed, and the handler answers 503. The server is yours to close. Twice is harmless.
   */
  close(): void {
    this.#closed = true;
    this.#groups.clear();
    for (const { client } of this.#peers.values()) client.close();
    for (const client of this.#retired.splice(0)) client.close();
  }

  /** The same as {@link close}. */
  [Symbol.dispose](): void {
    this.close();
  }

  #assertOpen(): void {
    if (this.#closed) throw poolClosedError();
  }
}
