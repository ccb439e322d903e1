import type { Command, Deployment, NodeClient } from './client.js';
import { Refusal, Unreachable } from './failures.js';
import { Watchdog } from './watchdog.js';

/** What a connection is for. */
export interface Purpose {
  /** Its name in CLIENT LIST. */
  readonly name: string;
  /** The arguments after CLIENT TRACKING ON. */
  readonly tracking: Command;
  /** Hears the name of a key that changed, or `null` when all did. */
  onInvalidate(name: Buffer | null): void;
  /** Hears, once, why the connection ended. */
  onEnd(reason: Error): void;
}

/**
 * One connection to one server, from its start to its first failure. If replies are due and none comes for `timeout`,
 * it ends, and with it every wait. It keeps the process alive only while replies are due.
 */
export class Connection {
  readonly address: string;
  /** Settles when commands may be sent, or the connection has failed. */
  readonly ready: Promise<void>;
  readonly #client: NodeClient;
  readonly #timeout: number;
  readonly #purpose: Purpose;
  readonly #socketLife = new AbortController();
  readonly #waits = new Set<(reason: Error) => void>();
  #watchdog: Watchdog | undefined;
  #ended: Error | undefined;

  constructor(deployment: Deployment, address: string, timeout: number, purpose: Purpose) {
    this.address = address;
    this.#timeout = timeout;
    this.#purpose = purpose;
    this.#client = deployment.createClient(address, purpose.name, this.#socketLife.signal);
    this.#client.on('error', (error) => this.end(new Unreachable(address, `failed: ${describe(error)}`, false, error)));
    this.#client.on('invalidate', purpose.onInvalidate);
    this.#client.unref();
    this.ready = this.#start();
    this.ready.catch((error) => this.end(error));
  }

  async #start(): Promise<void> {
    await this.#await(() => this.#client.connect());
    // node-redis has turned tracking on in the default mode, and Redis changes the mode only from off.
    const off = this.send(['CLIENT', 'TRACKING', 'OFF']);
    await Promise.all([off, this.send(['CLIENT', 'TRACKING', 'ON', ...this.#purpose.tracking])]);
  }

  /** The reply, with Buffers for strings. Rejects with a {@link Refusal}, or with the reason the connection ended. */
  send(command: Command): Promise<unknown> {
    return this.#await(() => this.#client.sendCommand(command));
  }

  /** Subscribes to a channel and drops its messages. */
  subscribe(channel: string): Promise<unknown> {
    return this.#await(() => this.#client.subscribe(channel, () => {}));
  }

  /** Ends the connection at once, and rejects all that waits on it with `reason`. */
  end(reason: Error): void {
    if (this.#ended) return;
    this.#ended = reason;
    this.#watchdog?.stop();
    for (const reject of this.#waits) reject(reason);
    this.#client.destroy();
    // node-redis cannot reach a socket that is still connecting.
    this.#socketLife.abort();
    this.#purpose.onEnd(reason);
  }

  #await(ask: () => Promise<unknown>): Promise<unknown> {
    if (this.#ended) return Promise.reject(this.#ended);
    return new Promise((resolve, reject) => {
      const reply = ask();
      if (this.#waits.size === 0) this.#watchdog = new Watchdog(this.#timeout, () => this.#giveUp());
      this.#waits.add(reject);
      // A socket's failure has ended the connection before its commands are rejected, so this error is a reply.
      const refuse = (error: Error): void => reject(new Refusal(this.address, error));
      reply.then(resolve, refuse).then(() => {
        this.#watchdog?.feed();
        this.#waits.delete(reject);
        if (this.#waits.size === 0) this.#watchdog?.stop();
      });
    });
  }

  #giveUp(): void {
    this.end(new Unreachable(this.address, `did not answer within the timeout of ${this.#timeout} ms`, true));
  }
}

/** A refused connection to a name with several addresses is an AggregateError with no message. */
function describe(error: NodeJS.ErrnoException): string {
  return error.message || error.code || error.name;
}
