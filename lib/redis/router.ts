import { setTimeout as sleep } from 'node:timers/promises';
import type { Command, Deployment } from './client.js';
import { Connection } from './connection.js';
import { closedError, ignore, isRefusal, Unreachable } from './failures.js';
import { completeAddress, parseSlots, SLOT_COUNT, type SlotRange, slotOf } from './slots.js';

const MAX_REDIRECTS = 16;
/** How many nodes are asked at once for the map of slots. */
const NODES_TO_ASK = 3;
/** The share of the timeout that a call gives a server that was silent last time. */
const PATIENCE_AFTER_SILENCE = 0.1;

/** The replies to some commands. */
export interface Answer {
  readonly replies: unknown[];
  /** True if they came from a node that is still importing the slot. */
  readonly importing: boolean;
  /** The connection that they came over. */
  readonly via: Connection;
}

/**
 * Takes commands to the server that has their key, over one connection to each server, opened on demand. It follows a
 * cluster itself because node-redis waits without limit for a stopped node, and so never learns of its successor.
 */
export class Router {
  /** Hears of changes to the keys that were read after CLIENT CACHING YES. */
  onInvalidate: (name: Buffer | null) => void = ignore;
  readonly #deployment: Deployment;
  readonly #timeout: number;
  readonly #connections = new Map<string, Connection>();
  /** The servers whose last connection timed out, until one succeeds or fails outright. */
  readonly #silent = new Map<string, Unreachable>();
  /** The master of each slot; empty for a single server. */
  readonly #owners: string[];
  #nodes: readonly string[];
  #refreshing: Promise<readonly string[]> | undefined;
  #nextToAsk = 0;
  #closed = false;

  constructor(deployment: Deployment, timeout: number) {
    this.#deployment = deployment;
    this.#timeout = timeout;
    this.#nodes = deployment.addresses;
    this.#owners = new Array(deployment.clustered ? SLOT_COUNT : 0);
  }

  /** Sends commands about the slot of `name` in one pipeline. They may be run twice, so they must bear that. */
  async send(name: Buffer, ...commands: Command[]): Promise<Answer> {
    const slot = this.#deployment.clustered ? slotOf(name) : 0;
    let importer: string | undefined;
    let retried = false;
    for (let redirects = 0; ; redirects++) {
      const address = importer ?? this.#owners[slot] ?? this.#nodes[0]!;
      const importing = importer !== undefined;
      importer = undefined;
      try {
        return await this.#pipeline(address, commands, importing);
      } catch (error) {
        if (redirects >= MAX_REDIRECTS) throw error;
        if (isRefusal(error, 'ASK')) {
          importer = completeAddress(error.words[2]!, address);
        } else if (isRefusal(error, 'MOVED') && this.#deployment.clustered) {
          this.#owners[slot] = completeAddress(error.words[2]!, address);
          // Two nodes may point at each other until the news of a move has reached both.
          if (redirects > 1) await sleep(redirects);
        } else if (error instanceof Unreachable && !error.silent && !retried) {
          // The connection may have been cut long ago, while this thread was idle, or the node replaced.
          retried = true;
          await Promise.race([this.masters().catch(ignore), this.#patience()]);
        } else {
          if (error instanceof Unreachable) this.masters().catch(ignore);
          // The address may have passed to a new master, as that of a hosted Redis does in a failover.
          if (isRefusal(error, 'READONLY')) this.#connections.get(address)?.end(error);
          throw error;
        }
      }
    }
  }

  /** The reply to one command. */
  async ask(name: Buffer, command: Command): Promise<unknown> {
    return (await this.send(name, command)).replies[0];
  }

  /** The servers that take writes. A cluster is asked anew. */
  masters(): Promise<readonly string[]> {
    if (!this.#deployment.clustered) return Promise.resolve(this.#nodes);
    this.#refreshing ??= this.#refresh().finally(() => {
      this.#refreshing = undefined;
    });
    return this.#refreshing;
  }

  /** Resolves if Redis can be reached. */
  async check(): Promise<void> {
    await (this.#deployment.clustered ? this.masters() : this.#pipeline(this.#nodes[0]!, [], false));
  }

  close(): void {
    this.#closed = true;
    for (const connection of this.#connections.values()) connection.end(closedError());
  }

  async #pipeline(address: string, commands: readonly Command[], importing: boolean): Promise<Answer> {
    const connection = this.#connectionTo(address);
    const silence = this.#silent.get(address);
    await (silence
      ? Promise.race([connection.ready, this.#patience().then(() => Promise.reject(silence))])
      : connection.ready);
    const replies = commands.map((command) => {
      // ASKING holds for one command. If it fails, so does that command.
      if (importing) connection.send(['ASKING']).catch(ignore);
      return connection.send(command);
    });
    return { replies: await Promise.all(replies), importing, via: connection };
  }

  /** Holds no process open: the connection that it races does. */
  #patience(): Promise<void> {
    return sleep(this.#timeout * PATIENCE_AFTER_SILENCE, undefined, { ref: false });
  }

  #connectionTo(address: string): Connection {
    if (this.#closed) throw closedError();
    let connection = this.#connections.get(address);
    if (connection) return connection;
    connection = new Connection(this.#deployment, address, this.#timeout, {
      name: 'bigcache',
      tracking: ['OPTIN', 'NOLOOP'],
      onInvalidate: (name) => this.onInvalidate(name),
      onEnd: (reason) => {
        this.#connections.delete(address);
        if (reason instanceof Unreachable && reason.silent) this.#silent.set(address, reason);
        else this.#silent.delete(address);
      },
    });
    connection.ready.then(() => this.#silent.delete(address), ignore);
    this.#connections.set(address, connection);
    return connection;
  }

  async #refresh(): Promise<readonly string[]> {
    // The first addresses stay candidates: they may be names that outlast every node known since.
    const candidates = [...new Set([...this.#nodes, ...this.#deployment.addresses])];
    const asked = candidates.slice(0, NODES_TO_ASK).map(() => candidates[this.#nextToAsk++ % candidates.length]!);
    const ranges = await Promise.any(asked.map((address) => this.#slotsSeenBy(address))).catch(
      ({ errors }: AggregateError) => Promise.reject(errors[0]),
    );
    for (const { from, to, master } of ranges) this.#owners.fill(master, from, to + 1);
    const masters = [...new Set(ranges.map((range) => range.master))];
    this.#nodes = [...new Set([...masters, ...ranges.flatMap((range) => range.replicas)])];
    return masters;
  }

  async #slotsSeenBy(address: string): Promise<SlotRange[]> {
    const { replies } = await this.#pipeline(address, [['CLUSTER', 'SLOTS']], false);
    const ranges = parseSlots(replies[0], address);
    if (ranges.length === 0) throw new Unreachable(address, 'knows of no slots', false);
    return ranges;
  }
}
