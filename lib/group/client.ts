import { setMaxListeners } from 'node:events';
import type { Dispatcher } from 'undici';
import Connection from 'undici/lib/dispatcher/client.js';
import { BigCacheError } from '../index.js';
import { after, onAbort } from '../internal.js';
import { type CallOptions, FetchOptions } from './peers.js';
import type { PoolSettings } from './pool-options.js';
import { RESULT_HEADER, TTL_HEADER } from './protocol.js';

/**
 * One timer looks at all calls this often, since a timer for each would cost a good part of a fetch. It ends those that
 * have timed out, and starts to listen to the signals of fetches. {@link FetchOptions} says why that is put off.
 */
const CHECK_MS = 20;
/** How long an unused connection is kept if the peer names no limit of its own, as Go's server does not. */
const IDLE_TIMEOUT_MS = 600_000;
/** How long before the peer's own limit an unused connection is closed. */
const IDLE_MARGIN_MS = 500;
/** How long a connection is silent before TCP probes it, which also keeps firewalls from forgetting it. */
const TCP_KEEP_ALIVE_MS = 15_000;

/** The headers of a reply that anybody reads. Decoding the others would be wasted time. */
const REPLY_HEADERS = ['content-length', 'content-type', RESULT_HEADER, TTL_HEADER];
const LOWER_CASE_BIT = 0x20;

/** A request to a peer. */
export interface Request {
  readonly method: 'GET' | 'POST' | 'PUT' | 'DELETE';
  /** What follows the base path, already escaped. It is sent as it stands. */
  readonly path: string;
  readonly headers?: Readonly<Record<string, string>>;
  readonly body?: Uint8Array;
}

/** A whole reply, of any status. */
export interface Reply {
  readonly status: number;
  /** Those of {@link REPLY_HEADERS} that it has. */
  readonly headers: Readonly<Record<string, string | undefined>>;
  readonly body: Buffer;
}

/** A request that has not ended. It has no connection while it waits in line. */
interface Call {
  readonly request: Dispatcher.DispatchOptions;
  readonly options: CallOptions;
  readonly resolve: (reply: Reply) => void;
  readonly reject: (error: unknown) => void;
  connection: Connection | undefined;
  /** Its index among the running calls, or -1. */
  index: number;
  deadline: number;
  /** Ends the listening to its signal, once that has begun. */
  stopListening: (() => void) | undefined;
}

/** Why a peer counts as down, and when a read may try it again. */
interface Outage {
  readonly error: BigCacheError;
  retryAt: number;
}

/**
 * Sends requests to one peer over kept-alive connections, and tracks whether the peer is down.
 *
 * Each connection is an undici `Client`. The line of waiting calls is kept here and not in undici's `Pool`, which can
 * neither take a call out of its line nor say when a call begins to connect, where the timeout has to start.
 */
export class PeerClient {
  readonly #name: string;
  readonly #url: URL;
  readonly #settings: PoolSettings;
  readonly #pathPrefix: string;
  readonly #commonHeaders: Request['headers'];
  /**
   * The calls that have a connection, in no order. There are at most `maxSockets`. It is no Set, because V8 keeps what
   * has passed through a long-lived Set alive until a full collection.
   */
  readonly #running: Call[] = [];
  readonly #waiting = new Set<Call>();
  /** Stands before the first waiting call. A new iterator would have to step over all that have left the set. */
  readonly #line = this.#waiting.values();
  readonly #idle: Connection[] = [];
  /** Aborted by `close`. It reaches the sockets that are still connecting, which undici does not destroy. */
  readonly #closing = new AbortController();
  #outage: Outage | undefined;
  #retired = false;
  #hasTimer = false;

  constructor(name: string, settings: PoolSettings) {
    this.#name = name;
    this.#url = new URL(name);
    this.#settings = settings;
    this.#pathPrefix = this.#url.pathname.replace(/\/$/, '') + settings.basePath;
    this.#commonHeaders = settings.secret === undefined ? undefined : { authorization: `Bearer ${settings.secret}` };
    setMaxListeners(0, this.#closing.signal);
  }

  /** Whether a call is under way. */
  get busy(): boolean {
    return this.#running.length > 0;
  }

  /** Throws while the peer counts as down, except for one caller every `retryAfter`, who finds out if it is back. */
  throwIfDown(): void {
    const outage = this.#outage;
    if (outage === undefined) return;
    const now = performance.now();
    if (now < outage.retryAt) throw outage.error;
    outage.retryAt = now + this.#settings.retryAfter;
  }

  /** Rejects with `ERR_PEER` if no whole reply comes in time, and with the signal's reason on an abort. */
  send({ method, path, headers: own, body }: Request, options: CallOptions): Promise<Reply> {
    return new Promise((resolve, reject) => {
      if (this.#closing.signal.aborted) throw poolClosedError();
      const headers = own === undefined ? this.#commonHeaders : { ...this.#commonHeaders, ...own };
      const request = { method, path: this.#pathPrefix + path, headers, body };
      const call: Call = {
        request,
        options,
        resolve,
        reject,
        connection: undefined,
        index: -1,
        deadline: 0,
        stopListening: undefined,
      };
      const mustWait = this.#running.length >= this.#settings.maxSockets;
      if (mustWait || !(options instanceof FetchOptions)) {
        options.signal?.throwIfAborted();
        this.#listen(call);
      }
      if (mustWait) this.#waiting.add(call);
      else this.#start(call);
    });
  }

  /** An error that names the peer. */
  failure(what: string, cause?: unknown): BigCacheError {
    return new BigCacheError('ERR_PEER', `peer ${this.#name} ${what}`, cause === undefined ? undefined : { cause });
  }

  /** Closes the idle connections now, and the others as their calls end. */
  retire(): void {
    this.#retired = true;
    for (const connection of this.#idle.splice(0)) void connection.destroy();
  }

  /** Fails the calls under way and all later ones. */
  close(): void {
    this.retire();
    // The waiting calls go first, or each failure would start one of them.
    for (const call of [...this.#waiting, ...this.#running]) this.#fail(call, poolClosedError());
    this.#closing.abort();
  }

  #listen(call: Call): void {
    const { signal } = call.options;
    if (signal?.aborted) this.#fail(call, signal.reason);
    else if (signal) call.stopListening ??= onAbort(signal, () => this.#fail(call, signal.reason));
  }

  #start(call: Call): void {
    call.index = this.#running.push(call) - 1;
    // The time runs from here, since the wait in line is not the peer's fault.
    call.deadline = performance.now() + this.#settings.timeout;
    this.#setTimer();
    this.#dispatch(call, this.#idle.pop());
  }

  #setTimer(): void {
    if (this.#hasTimer) return;
    const { timeout } = this.#settings;
    this.#hasTimer = true;
    after(Math.min(CHECK_MS, timeout), () => {
      const now = performance.now();
      for (const call of [...this.#running]) {
        if (now >= call.deadline) this.#markDown(call, `did not answer within ${timeout} ms (timeout)`);
        else this.#listen(call);
      }
      this.#hasTimer = false;
      if (this.busy) this.#setTimer();
    });
  }

  #dispatch(call: Call, reused: Connection | undefined): void {
    const { maxBodyBytes } = this.#settings;
    const connection = reused ?? this.#connect();
    const chunks: Buffer[] = [];
    const headers: Record<string, string> = {};
    let status = 0;
    const refuseSize = (): void =>
      this.#fail(call, this.failure(`sent more than ${maxBodyBytes} bytes (maxBodyBytes)`));
    call.connection = connection;
    // This is the older of undici's two forms of handler. The newer one is a wrapper that decodes every header.
    connection.dispatch(call.request, {
      onConnect() {},
      onHeaders(statusCode, namesAndValues) {
        status = statusCode;
        for (let i = 0; i < namesAndValues.length; i += 2) {
          const name = REPLY_HEADERS.find((each) => isHeaderName(namesAndValues[i]!, each));
          if (name !== undefined) headers[name] = namesAndValues[i + 1]!.toString('latin1');
        }
        if (Number(headers['content-length']) > maxBodyBytes) refuseSize();
        return true;
      },
      onData: (chunk) => chunks.push(chunk) > 0,
      onComplete: () => {
        this.#outage = undefined;
        this.#release(call, true);
        call.resolve({ status, headers, body: chunks.length === 1 ? chunks[0]! : Buffer.concat(chunks) });
      },
      onError: (error: NodeJS.ErrnoException) => {
        // A call that was given up destroys its connection, and that says nothing about the peer.
        if (call.index < 0) return;
        if (error.code === 'UND_ERR_RES_EXCEEDED_MAX_SIZE') return refuseSize();
        if (reused === undefined || status !== 0) {
          return this.#markDown(call, `is unreachable (${error.message})`, error);
        }
        // A healthy peer may close a kept-alive connection just as it is reused, so a new one gets a try.
        void connection.destroy();
        this.#dispatch(call, undefined);
      },
    });
  }

  #connect(): Connection {
    const { tls, timeout, maxBodyBytes } = this.#settings;
    return new Connection(this.#url.origin, {
      connect: {
        ...(this.#url.protocol === 'https:' && (tls as object)),
        timeout,
        keepAliveInitialDelay: TCP_KEEP_ALIVE_MS,
        signal: this.#closing.signal,
      },
      // The timer of the call covers both.
      headersTimeout: 0,
      bodyTimeout: 0,
      keepAliveTimeout: IDLE_TIMEOUT_MS,
      keepAliveTimeoutThreshold: IDLE_MARGIN_MS,
      maxResponseSize: maxBodyBytes,
    });
  }

  /** Fails a call and those that wait behind it, which would each meet the same end in turn. */
  #markDown(call: Call, what: string, cause?: Error): void {
    const error = this.failure(what, cause);
    this.#outage = { error, retryAt: performance.now() + this.#settings.retryAfter };
    for (const failed of [...this.#waiting, call]) this.#fail(failed, error);
  }

  #fail(call: Call, error: unknown): void {
    this.#release(call, false);
    call.reject(error);
  }

  /** Passes the place of a call that has ended, and its connection if that is reusable, to the first that waits. */
  #release(call: Call, reusable: boolean): void {
    call.stopListening?.();
    if (this.#waiting.delete(call) || call.index < 0) return;
    const last = this.#running.pop()!;
    if (last !== call) this.#running[call.index] = last;
    last.index = call.index;
    call.index = -1;
    if (reusable && !this.#retired) this.#idle.push(call.connection!);
    else void call.connection!.destroy();
    if (this.#waiting.size === 0) return;
    const next = this.#line.next().value!;
    this.#waiting.delete(next);
    this.#start(next);
  }
}

/** Whether the bytes spell `name`, which is in lower case, in any case. */
function isHeaderName(bytes: Buffer, name: string): boolean {
  return bytes.length === name.length && bytes.every((byte, i) => (byte | LOWER_CASE_BIT) === name.charCodeAt(i));
}

/** The error of a pool that is used after `close`. */
export function poolClosedError(): BigCacheError {
  return new BigCacheError('ERR_CLOSED', 'the HttpPool is closed; make a new one');
}
