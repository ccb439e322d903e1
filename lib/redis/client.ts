// All that the tier knows of node-redis. The user's client is a template for connections of the tier's own: tracking
// needs RESP3 and changes a connection's state, and a connection that went silent must be ours to end.
import { BigCacheError } from '../errors.js';
import { Unreachable } from './failures.js';
import { splitAddress } from './slots.js';
import { Watchdog } from './watchdog.js';

/** What `createClient` or `createCluster` of node-redis 6 returns, with any modules, RESP version and type mapping. */
export interface RedisClientLike {
  readonly isOpen: boolean;
  duplicate(): unknown;
}

/** A command and its arguments. */
export type Command = readonly (string | Buffer)[];

/** The part of a node-redis client that the tier uses. */
export interface NodeClient {
  readonly options: ClientOptions;
  duplicate(overrides: object): NodeClient;
  connect(): Promise<unknown>;
  sendCommand(command: Command, options?: object): Promise<unknown>;
  subscribe(channel: string, listener: () => void): Promise<unknown>;
  on(event: 'error', listener: (error: Error) => void): unknown;
  on(event: 'invalidate', listener: (name: Buffer | null) => void): unknown;
  unref(): void;
  destroy(): void;
}

interface ClientOptions {
  readonly url?: string;
  readonly socket?: { readonly host?: string; readonly port?: number; readonly path?: string };
  readonly database?: number;
  readonly keyPrefix?: string | Buffer;
}

interface NodeCluster {
  readonly masters: readonly { readonly address: string }[];
  readonly replicas: readonly { readonly address: string }[];
  /** node-redis offers no other way to a cluster's credentials and address map. */
  readonly _options: {
    readonly rootNodes: readonly ClientOptions[];
    readonly defaults?: ClientOptions;
    readonly keyPrefix?: string | Buffer;
    readonly nodeAddressMap?: Record<string, object> | ((address: string) => object | undefined);
  };
}

/** Where the user's Redis is, and how to connect to it. */
export interface Deployment {
  readonly clustered: boolean;
  /** The one server, or the nodes of the cluster that the user's client knows. */
  readonly addresses: readonly string[];
  /** The same in each thread that was given the same Redis and database. */
  readonly identity: string;
  /** What the user's client puts before each key. */
  readonly keyPrefix: Buffer;
  /** A new client, not yet connected, that never reconnects. `signal` destroys its socket. */
  createClient(address: string, name: string, signal: AbortSignal): NodeClient;
}

const BLOB_STRING = '$'.charCodeAt(0);
const DEFAULT_PORT = 6379;

/** Keeps the user's credentials and TLS settings, and turns off all that would retry, time out or cache by itself. */
function ownOptions(name: string, socket: object, signal: AbortSignal): object {
  return {
    name,
    url: undefined,
    socket: { ...socket, signal, reconnectStrategy: false, connectTimeout: 0, socketTimeout: undefined },
    RESP: 3,
    emitInvalidate: true,
    clientSideCache: undefined,
    maintNotifications: 'disabled',
    pingInterval: undefined,
    commandsQueueMaxLength: undefined,
    commandOptions: { timeout: undefined, typeMapping: { [BLOB_STRING]: Buffer } },
  };
}

function addressOf({ socket }: ClientOptions): string {
  return socket?.path ?? `${socket?.host ?? 'localhost'}:${socket?.port ?? DEFAULT_PORT}`;
}

/** The database that the client is on now: its options do not show a later `select()`. */
async function databaseOf(client: NodeClient, timeout: number): Promise<number> {
  let watchdog: Watchdog | undefined;
  const silence = new Promise<never>((_, reject) => {
    const what = `did not answer the given client within ${timeout} ms`;
    watchdog = new Watchdog(timeout, () => reject(new Unreachable(addressOf(client.options), what, true)));
  });
  // A client that may not ask, by its ACL or because it is subscribed, is taken to be where its options put it.
  const info = client.sendCommand(['CLIENT', 'INFO'], { typeMapping: {} }).then(String, () => '');
  const answer = await Promise.race([info, silence]).finally(() => watchdog?.stop());
  return Number(/ db=(\d+)/.exec(answer)?.[1] ?? client.options.database ?? 0);
}

async function describeServer(client: NodeClient, timeout: number): Promise<Deployment> {
  const { options } = client;
  const database = await databaseOf(client, timeout);
  return {
    clustered: false,
    addresses: [addressOf(options)],
    identity: `${addressOf(options)}/${database}`,
    keyPrefix: Buffer.from(options.keyPrefix ?? ''),
    createClient: (_, name, signal) =>
      client.duplicate({ ...ownOptions(name, options.socket ?? {}, signal), database }),
  };
}

async function describeCluster({ masters, replicas, _options: options }: NodeCluster): Promise<Deployment> {
  const { createClient } = await import('redis');
  const { defaults, nodeAddressMap: map, rootNodes } = options;
  // It is never connected. createClient builds a class for each call, which takes milliseconds; duplicate does not.
  const template = createClient({ ...defaults, socket: { ...defaults?.socket } } as object) as unknown as NodeClient;
  const roots = rootNodes.map((root) => (root.url ? new URL(root.url).host : addressOf(root)));
  return {
    clustered: true,
    addresses: [...masters, ...replicas].map((node) => node.address),
    identity: roots.sort().join(),
    keyPrefix: Buffer.from(options.keyPrefix ?? ''),
    createClient(address, name, signal) {
      const place = (typeof map === 'function' ? map(address) : map?.[address]) ?? splitAddress(address);
      return template.duplicate(ownOptions(name, { ...defaults?.socket, ...place }, signal));
    },
  };
}

/** Learns from the user's client where Redis is. Nothing about the client changes. */
export async function describeDeployment(client: RedisClientLike, timeout: number): Promise<Deployment> {
  const usable = typeof client.duplicate === 'function';
  const clustered = usable && 'masters' in client && '_options' in client;
  if (!clustered && !(usable && 'options' in client && 'socketEpoch' in client)) {
    const message =
      'client must come from createClient or createCluster of node-redis 6; a pool or Sentinel will not do';
    throw new BigCacheError('ERR_CONFIG', message);
  }
  if (!client.isOpen) throw new BigCacheError('ERR_CONFIG', 'client is not connected; await client.connect() first');
  return clustered
    ? describeCluster(client as unknown as NodeCluster)
    : describeServer(client as unknown as NodeClient, timeout);
}
