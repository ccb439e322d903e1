import { setTimeout as sleep } from 'node:timers/promises';
import { hasCode } from '../internal.js';
import { type Command, Connection, type Endpoint } from './connection.js';
import type { Deployment } from './deployment.js';
import { ConnectionError, ignore, isReply, tierClosedError } from './errors.js';
import type { Settings } from './options.js';
import { completeAddress, parseSlots, SLOT_COUNT, type SlotRange, slotOf } from './slots.js';

const MAX_REDIRECTS = 16;
/** How many nodes are asked at once for the map of slots. */
const NODES_TO_ASK = 3;
/** The share of the timeout that a call gives a server that timed out last time. */
const SHORT_WAIT = 0.1;
/** How often in each `maxStaleness` a connection in use makes sure of its server's role. */
const ROLE_CHECKS_IN_BOUND = 4;

/** The replies to some commands. */
export interface Answer {
  readonly replies: unknown[];
  /** False for a replica, or a node that is still importing the slot. No listener is told of changes there. */
  readonly fromMaster: boolean;
  readonly connection: Connection;
}

/**
 * Takes commands to the server that has their key, over one connection to each server, opened on demand. It follows a
 * cluster itself because node-redis waits without limit for a stopped node, and so never learns of its successor.
 */
export class Router {
  /** Gets the changes to the keys that were read after CLIENT CACHING YES. */
  onInvalidate: (name: Buffer | null) => void = ignore;
  /** Is told when a server that was read as the master turns out to be a replica. */
  onDemotion: () => void = ignore;
  /** Whether keys have slots, so that a script may use only those of one slot. */
  hasSlots: boolean;
  /** Whether commands go to the nodes that a cluster announces. If not, all go to the address that the user gave. */
  followsCluster: boolean;
  readonly #deployment: Deployment;
  readonly #settings: Settings;
  readonly #connections = new Map<string, Connection>();
  /** The connections whose server has said that it is a master. */
  readonly #toMasters = new WeakSet<Connection>();
  /** The servers whose last connection timed out, until one succeeds or fails outright. */
  readonly #timedOut = new Map<string, ConnectionError>();
  /** The master of each slot, if a cluster is followed. */
  #owners: string[] = [];
  #nodes: readonly string[];
  #refreshing: Promise<readonly Endpoint[]> | undefined;
  #nextToAsk = 0;
  #closed = false;

  constructor(deployment: Deployment, settings: Settings) {
    this.#deployment = deployment;
    this.#settings = settings;
    this.#nodes = deployment.clusterNodes ?? [deployment.roots[0]!.address];
    this.hasSlots = this.followsCluster = deployment.clusterNodes !== undefined;
  }

  /** Reaches Redis, and finds out whether a single address leads to a cluster. Call it before all else. */
  async connect(): Promise<void> {
    if (!this.followsCluster) {
      const connection = this.#connectionTo(this.#nodes[0]!);
      await connection.ready;
      const { isCluster, isMaster } = await connection.greet();
      this.hasSlots = isCluster;
      // The master of the only shard is used at the given address: the one that it announces may be out of reach.
      if (!isCluster || (isMaster && !(await this.#hasOtherShards(connection)))) return;
      this.followsCluster = true;
    }
    await this.masters();
  }

  /** Sends commands about the slot of `name` in one pipeline. They must be safe to run twice. */
  async send(name: Buffer, ...commands: Command[]): Promise<Answer> {
    const slot = this.followsCluster ? slotOf(name) : 0;
    let importer: string | undefined;
    let retried = false;
    for (let redirects = 0; ; redirects++) {
      const address = importer ?? this.#owners[slot] ?? this.#nodes[0]!;
      const connection = this.#connectionTo(address);
      const importing = importer !== undefined;
      importer = undefined;
      try {
        return await this.#pipeline(connection, commands, importing);
      } catch (error) {
        if (redirects >= MAX_REDIRECTS) throw error;
        if (this.followsCluster && isReply(error, 'ASK', 'MOVED')) {
          const target = completeAddress(error.words[2]!, address);
          if (error.words[0] === 'ASK') importer = target;
          else this.#owners[slot] = target;
          // Two nodes may point at each other until both know of a move.
          if (redirects > 1) await sleep(redirects);
          continue;
        }
        // The address may have passed to a new master, as that of a hosted Redis does in a failover.
        const misdirected = isReply(error, 'READONLY', 'MOVED');
        if (misdirected) this.#retire(connection);
        else if (!(error instanceof ConnectionError)) throw error;
        const refreshing = this.masters().catch(ignore);
        // A connection that failed outright may have been cut long ago, while this thread was idle.
        if (retried || (error instanceof ConnectionError && error.timedOut)) throw error;
        retried = true;
        await Promise.race([refreshing, this.#shortWait()]);
      }
    }
  }

  /** The reply to one command. */
  async ask(name: Buffer, command: Command): Promise<unknown> {
    return (await this.send(name, command)).replies[0];
  }

  /** The servers that take writes. A cluster is asked anew. */
  masters(): Promise<readonly Endpoint[]> {
    if (!this.followsCluster) return Promise.resolve(this.#deployment.roots);
    this.#refreshing ??= this.#refresh().finally(() => {
      this.#refreshing = undefined;
    });
    return this.#refreshing;
  }

  /** Has later commands find out anew where a single address leads. A cluster's nodes redirect by themselves. */
  reconnect(): void {
    if (!this.followsCluster) for (const connection of this.#connections.values()) this.#retire(connection);
  }

  close(): void {
    this.#closed = true;
    for (const connection of this.#connections.values()) connection.end(tierClosedError());
  }

  async #pipeline(connection: Connection, commands: readonly Command[], importing: boolean): Promise<Answer> {
    const timeout = this.#timedOut.get(connection.address);
    await (timeout
      ? Promise.race([connection.ready, this.#shortWait().then(() => Promise.reject(timeout))])
      : connection.ready);
    const role = this.followsCluster ? !importing : this.#isMaster(connection);
    const sending = Promise.all(
      commands.map((command) => {
        // ASKING holds for one command. If it fails, so does that command.
        if (importing) connection.send(['ASKING']).catch(ignore);
        return connection.send(command);
      }),
    );
    // If the role is wrong, that is the error to give, and not what follows from it.
    sending.catch(ignore);
    return { fromMaster: await role, replies: await sending, connection };
  }

  /** False for a replica that may be read. It ends a connection to any other replica, since that misses changes. */
  async #isMaster(connection: Connection): Promise<boolean> {
    const { isMaster, isLinked } = await connection.greet(this.#settings.maxStaleness / ROLE_CHECKS_IN_BOUND);
    if (isMaster) {
      this.#toMasters.add(connection);
      return true;
    }
    const demoted = this.#toMasters.delete(connection);
    if (isLinked && !demoted && !this.hasSlots) return false;
    const what = demoted || isLinked ? 'is no longer the master' : 'is a replica, and ROLE shows no link to its master';
    const error = new ConnectionError(connection.address, what);
    connection.end(error);
    if (demoted) this.onDemotion();
    throw error;
  }

  /** Holds no process open: the connection that it races does. */
  #shortWait(): Promise<void> {
    return sleep(this.#settings.timeout * SHORT_WAIT, undefined, { ref: false });
  }

  #connectionTo(address: string): Connection {
    let connection = this.#connections.get(address);
    if (connection) return connection;
    const endpoint = this.followsCluster ? this.#deployment.node(address) : this.#deployment.roots[0]!;
    connection = this.#open(endpoint, (reason) => {
      if (this.#connections.get(address) !== connection) return;
      this.#connections.delete(address);
      if (reason instanceof ConnectionError && reason.timedOut) this.#timedOut.set(address, reason);
      else this.#timedOut.delete(address);
    });
    connection.ready.then(() => this.#timedOut.delete(address), ignore);
    this.#connections.set(address, connection);
    return connection;
  }

  #open(endpoint: Endpoint, onEnd: (reason: Error) => void): Connection {
    if (this.#closed) throw tierClosedError();
    const onInvalidate = (name: Buffer | null): void => this.onInvalidate(name);
    const { timeout } = this.#settings;
    return new Connection(endpoint, { name: 'bigcache', tracking: ['OPTIN', 'NOLOOP'], timeout, onInvalidate, onEnd });
  }

  #retire(connection: Connection): void {
    if (this.#connections.get(connection.address) === connection) this.#connections.delete(connection.address);
    connection.retire();
  }

  /** A user who may not ask is taken to have one shard. If there are more, Redis will answer MOVED. */
  async #hasOtherShards(connection: Connection): Promise<boolean> {
    const ranges = await this.#slotsSeenBy(connection).catch((error) => {
      if (hasCode(error, 'ERR_REDIS')) return [];
      throw error;
    });
    return ranges.some(({ master }) => master !== ranges[0]!.master);
  }

  async #refresh(): Promise<readonly Endpoint[]> {
    const nodes = this.#nodes;
    const asked = nodes.slice(0, NODES_TO_ASK).map(() => nodes[this.#nextToAsk++ % nodes.length]!);
    const ranges = await Promise.any(asked.map(async (address) => this.#slotsSeenBy(this.#connectionTo(address))))
      // The user's addresses may be names that outlast every node known since.
      .catch(() => Promise.any(this.#deployment.roots.map((root) => this.#slotsSeenByRoot(root))))
      .catch(({ errors }: AggregateError) =>
        Promise.reject(errors.find((each) => hasCode(each, 'ERR_REDIS')) ?? errors[0]),
      );
    this.#owners = new Array(SLOT_COUNT);
    for (const { from, to, master } of ranges) this.#owners.fill(master, from, to + 1);
    const masters = [...new Set(ranges.map((range) => range.master))];
    this.#nodes = [...new Set([...masters, ...ranges.flatMap((range) => range.replicas)])];
    return masters.map((address) => this.#deployment.node(address));
  }

  async #slotsSeenByRoot(root: Endpoint): Promise<SlotRange[]> {
    const connection = this.#open(root, ignore);
    return this.#slotsSeenBy(connection).finally(() => connection.retire());
  }

  async #slotsSeenBy(connection: Connection): Promise<SlotRange[]> {
    const { replies } = await this.#pipeline(connection, [['CLUSTER', 'SLOTS']], false);
    const ranges = parseSlots(replies[0], connection.address);
    if (ranges.length === 0) throw new ConnectionError(connection.address, 'knows of no slots');
    return ranges;
  }
}
