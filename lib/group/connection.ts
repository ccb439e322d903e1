import { connect, isIP, type OnReadOpts, type Socket } from 'node:net';
import { type ConnectionOptions, connect as connectTls } from 'node:tls';
import { urlToHttpOptions } from 'node:url';
import { type Reply, ReplyParser } from './reply-parser.js';

/** How long a connection is silent before TCP probes it, which also keeps firewalls from forgetting it. */
const PROBE_AFTER_MS = 15_000;

/** Every socket of this thread reads into it, which spares an allocation and a stream for each read. */
const inbox = Buffer.allocUnsafeSlow(64 * 1024);

/** A request, and who hears how it went. One of the two methods is called, once, unless `destroy` comes first. */
export interface Exchange {
  /** The request line and the headers, with the empty line after them. */
  readonly head: string;
  readonly body: Uint8Array | undefined;
  onReply(reply: Reply): void;
  /** `stale`: the peer closed a kept-alive connection without a word, as a healthy one may just as it is reused. */
  onError(error: Error, stale: boolean): void;
}

/** One socket to a peer, which carries one exchange at a time. It never keeps the process alive. */
export class Connection {
  readonly #socket: Socket;
  readonly #maxBodyBytes: number;
  readonly #onClose: (connection: Connection) => void;
  #current: { readonly exchange: Exchange; readonly parser: ReplyParser } | undefined;
  #reused = false;
  #closed = false;

  /** @param onClose Called once, as soon as the connection is of no more use. */
  constructor(url: URL, tls: ConnectionOptions, maxBodyBytes: number, onClose: (connection: Connection) => void) {
    this.#maxBodyBytes = maxBodyBytes;
    this.#onClose = onClose;
    this.#socket = dial(url, tls, { buffer: inbox, callback: (length) => this.#onData(length) })
      .setNoDelay()
      .setKeepAlive(true, PROBE_AFTER_MS)
      .unref()
      .on('end', () => this.#onEnd())
      .on('error', (error) => this.#fail(error));
  }

  /** Whether it can take another exchange after the current one. */
  get open(): boolean {
    return !this.#closed;
  }

  send(exchange: Exchange): void {
    const socket = this.#socket;
    this.#current = { exchange, parser: new ReplyParser(this.#maxBodyBytes) };
    if (exchange.body === undefined) {
      socket.write(exchange.head, 'latin1');
    } else {
      socket.cork();
      socket.write(exchange.head, 'latin1');
      socket.write(exchange.body);
      socket.uncork();
    }
  }

  /** Closes the socket. An exchange under way hears nothing more. */
  destroy(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.#current = undefined;
    this.#socket.destroy();
    this.#onClose(this);
  }

  /** Returns true, for the socket to go on reading. */
  #onData(length: number): boolean {
    let reply: Reply | undefined;
    try {
      if (this.#current === undefined) throw new Error('the peer spoke unasked');
      reply = this.#current.parser.push(Buffer.from(inbox.subarray(0, length)));
    } catch (error) {
      this.#fail(error as Error);
    }
    if (reply !== undefined) this.#deliver(reply);
    return true;
  }

  #onEnd(): void {
    const reply = this.#current?.parser.finish();
    if (reply === undefined) this.#fail(new Error('it closed the connection'));
    else this.#deliver(reply);
  }

  #deliver(reply: Reply): void {
    const { exchange } = this.#current!;
    this.#current = undefined;
    this.#reused = true;
    // A peer that answers before it has the whole request may take the rest for the next one.
    if (!reply.reusable || (exchange.body !== undefined && this.#socket.writableLength > 0)) this.destroy();
    exchange.onReply(reply);
  }

  #fail(error: Error): void {
    const current = this.#current;
    this.destroy();
    current?.exchange.onError(error, this.#reused && !current.parser.started);
  }
}

function dial(url: URL, tls: ConnectionOptions, onread: OnReadOpts): Socket {
  const host = urlToHttpOptions(url).hostname!;
  if (url.protocol === 'http:') return connect({ host, port: Number(url.port || 80), onread });
  const options = { servername: isIP(host) ? undefined : host, ...tls, host, port: Number(url.port || 443), onread };
  return connectTls(options);
}
