import { BigCacheError } from '../errors.js';
import { onAbort } from '../load/aborts.js';
import { Connection, type Exchange } from './connection.js';
import { type CallOptions, FetchOptions } from './peers.js';
import type { PoolSettings } from './pool-options.js';
import { authorizationOf } from './protocol.js';
import { BodyTooBig, type Reply } from './reply-parser.js';

/** How long a group's fetch runs before its signal is listened to. */
const YOUNG_FETCH_MS = 20;

/** A request to a peer. */
export interface Call {
  readonly method: 'GET' | 'POST' | 'PUT' | 'DELETE';
  /** What follows the base path, already escaped. It is sent as it stands. */
  readonly path: string;
  readonly headers?: Readonly<Record<string, string | number>>;
  readonly body?: Uint8Array;
  readonly options: CallOptions;
}

/** A call that has not ended. It has neither a connection nor a timer while it waits in line. */
interface Pending extends Exchange {
  connection: Connection | undefined;
  timer: NodeJS.Timeout | undefined;
  fail(error: unknown): void;
}

/** Why a peer counts as down, and when a read may try it again. */
interface Outage {
  readonly error: BigCacheError;
  retryAt: number;
}

/** The kept-alive connections to one peer, and what they show of its health. */
export class Link {
  readonly #name: string;
  readonly #url: URL;
  readonly #settings: PoolSettings;
  readonly #pathPrefix: string;
  /** What follows the path in every request. */
  readonly #commonHead: string;
  /** Calls that have a connection: at most `maxSockets`. */
  readonly #running = new Set<Pending>();
  readonly #waiting = new Set<Pending>();
  /** Stands before the first in line. A new iterator would step over all who have left it. */
  readonly #line = this.#waiting.values();
  readonly #spare: Connection[] = [];
  #outage: Outage | undefined;
  #state: 'open' | 'retired' | 'closed' = 'open';

  constructor(name: string, settings: PoolSettings) {
    const authorization = settings.secret === undefined ? '' : `Authorization: ${authorizationOf(settings.secret)}\r\n`;
    this.#name = name;
    this.#url = new URL(name);
    this.#settings = settings;
    this.#pathPrefix = this.#url.pathname.replace(/\/$/, '') + settings.basePath;
    this.#commonHead = ` HTTP/1.1\r\nHost: ${this.#url.host}\r\n${authorization}`;
  }

  /** Whether no call is under way. */
  get idle(): boolean {
    return this.#running.size === 0;
  }

  /** Throws while the peer counts as down, except for one caller every `retryAfter`, who finds out if it is back. */
  assertWorthTrying(): void {
    const outage = this.#outage;
    if (outage === undefined) return;
    const now = performance.now();
    if (now < outage.retryAt) throw outage.error;
    outage.retryAt = now + this.#settings.retryAfter;
  }

  /** Makes a call. Rejects with `ERR_PEER` if no whole reply comes in time, and with the signal's reason on an abort. */
  send(call: Call): Promise<Reply> {
    return new Promise((resolve, reject) => {
      const { options } = call;
      if (this.#state === 'closed') throw closedError();
      const isFetch = options instanceof FetchOptions;
      if (!isFetch) options.signal?.throwIfAborted();

      let unsubscribe: (() => void) | undefined;
      const listen = (): void => {
        const { signal } = options;
        if (signal?.aborted) pending.fail(signal.reason);
        else unsubscribe = signal && onAbort(signal, () => pending.fail(signal.reason));
      };
      const delay = isFetch ? setTimeout(listen, YOUNG_FETCH_MS) : undefined;
      if (!isFetch) listen();
      const end = (): void => {
        clearTimeout(delay);
        unsubscribe?.();
        this.#release(pending);
      };
      const pending: Pending = {
        head: this.#headOf(call),
        body: call.body,
        connection: undefined,
        timer: undefined,
        onReply: (reply) => {
          this.#outage = undefined;
          end();
          resolve(reply);
        },
        onError: (error, stale) => this.#onError(pending, error, stale),
        fail: (error) => {
          pending.connection?.destroy();
          end();
          reject(error);
        },
      };
      if (this.#running.size < this.#settings.maxSockets) this.#start(pending);
      else this.#waiting.add(pending);
    });
  }

  /** An error that names the peer. */
  failure(what: string, cause?: unknown): BigCacheError {
    return new BigCacheError('ERR_PEER', `peer ${this.#name} ${what}`, cause === undefined ? undefined : { cause });
  }

  /** Closes the idle connections now, and the others as their calls end. */
  retire(): void {
    this.#state = 'retired';
    for (const connection of this.#spare.splice(0)) connection.destroy();
  }

  /** Fails the calls under way and all later ones. */
  close(): void {
    this.retire();
    this.#state = 'closed';
    // Those in line go first, or each failure would start one of them.
    for (const pending of [...this.#waiting, ...this.#running]) pending.fail(closedError());
  }

  #headOf({ method, path, headers, body }: Call): string {
    let head = `${method} ${this.#pathPrefix}${path}${this.#commonHead}`;
    for (const name in headers) head += `${name}: ${headers[name]}\r\n`;
    return body === undefined ? `${head}\r\n` : `${head}Content-Length: ${body.length}\r\n\r\n`;
  }

  #start(pending: Pending): void {
    const { timeout } = this.#settings;
    this.#running.add(pending);
    // The time runs from here, since the wait in line is not the peer's fault. This timer keeps the process alive.
    pending.timer = setTimeout(() => this.#markDown(pending, `did not answer within ${timeout} ms (timeout)`), timeout);
    this.#transmit(pending, this.#spare.pop());
  }

  #transmit(pending: Pending, spare?: Connection): void {
    const { tls, maxBodyBytes } = this.#settings;
    try {
      pending.connection = spare ?? new Connection(this.#url, tls, maxBodyBytes, (closed) => this.#forget(closed));
      pending.connection.send(pending);
    } catch (error) {
      // TLS options that do not load, such as a key that is none, throw here.
      this.#onError(pending, error as Error, false);
    }
  }

  #onError(pending: Pending, error: Error, stale: boolean): void {
    if (stale) this.#transmit(pending);
    else if (!(error instanceof BodyTooBig)) this.#markDown(pending, `is unreachable (${error.message})`, error);
    else pending.fail(this.failure(`sent more than ${this.#settings.maxBodyBytes} bytes (maxBodyBytes)`));
  }

  /** Fails a call and those in line behind it, which would each wait for the same end in turn. */
  #markDown(pending: Pending, what: string, cause?: Error): void {
    const error = this.failure(what, cause);
    this.#outage = { error, retryAt: performance.now() + this.#settings.retryAfter };
    for (const failed of [...this.#waiting, pending]) failed.fail(error);
  }

  /** Passes the place and the connection of a call that has ended to the first in line. */
  #release(pending: Pending): void {
    if (this.#waiting.delete(pending)) return;
    clearTimeout(pending.timer);
    this.#running.delete(pending);
    if (this.#state !== 'open') pending.connection?.destroy();
    if (pending.connection?.open) this.#spare.push(pending.connection);
    if (this.#waiting.size === 0) return;
    const next = this.#line.next().value!;
    this.#waiting.delete(next);
    this.#start(next);
  }

  #forget(connection: Connection): void {
    const at = this.#spare.indexOf(connection);
    if (at !== -1) this.#spare.splice(at, 1);
  }
}

/** The error of a pool that is used after `close`. */
export function closedError(): BigCacheError {
  return new BigCacheError('ERR_CLOSED', 'the HttpPool is closed; make a new one');
}
