import { once } from 'node:events';
import http, { type IncomingMessage, type ServerResponse } from 'node:http';
import https from 'node:https';
import type { BigCache } from '../../index.js';
import type { HandlerOptions } from '../../server/routes.js';
import { Routes } from '../../server/routes.js';
import { Connections } from './connections.js';
import type { TlsFiles } from './credentials.js';
import { duplicateSocket, type Endpoint } from './socket.js';

/** Room for a key of 64 KiB with every byte escaped. Node's default would refuse keys that the Go server takes. */
const MAX_HEADER_BYTES = 256 * 1024;

/** The kernel lowers this to its own limit. */
const BACKLOG = 65535;

const MAX_HEADERS_TIMEOUT_MS = 10_000;
const MAX_TIMEOUT_CHECK_MS = 1000;
const DRAIN_CHECK_MS = 50;

/** In a drain, how long a connection that has sent nothing may take to start its first request. */
const FIRST_BYTE_GRACE_MS = 500;

/** How a thread serves. It crosses to the thread by structured clone. */
export interface ServerSettings {
  readonly endpoint: Endpoint;
  readonly handler: HandlerOptions;
  readonly tls: TlsFiles | undefined;
  readonly timeout: number;
  readonly idleTimeout: number;
  readonly drainTimeout: number;
  readonly verbose: boolean;
}

/** Where a thread reports. */
export interface ThreadLog {
  info(...parts: unknown[]): void;
  error(...parts: unknown[]): void;
}

/** The HTTP or HTTPS server of one thread. */
export class HttpServer {
  readonly #server: http.Server;
  readonly #routes: Routes;
  readonly #settings: ServerSettings;
  readonly #log: ThreadLog;
  readonly #connections: Connections;
  #draining = false;

  constructor(cache: BigCache, settings: ServerSettings, log: ThreadLog) {
    this.#routes = new Routes(cache, settings.handler);
    this.#settings = settings;
    this.#log = log;
    this.#connections = new Connections(settings.idleTimeout);

    const { tls, timeout } = settings;
    const headersTimeout = Math.min(timeout, MAX_HEADERS_TIMEOUT_MS);
    const options: http.ServerOptions = {
      maxHeaderSize: MAX_HEADER_BYTES,
      requestTimeout: timeout,
      headersTimeout,
      connectionsCheckingInterval: Math.min(Math.ceil(timeout / 4), MAX_TIMEOUT_CHECK_MS),
      // `Connections` closes idle connections. This setting would make and drop a timer for each request.
      keepAliveTimeout: 0,
    };
    this.#server = tls
      ? https.createServer({ ...options, ...tls, handshakeTimeout: headersTimeout })
      : http.createServer(options);
    this.#server
      .on('request', (request, response) => this.#serve(request, response, false))
      .on('checkContinue', (request, response) => this.#serve(request, response, true))
      .on('connection', (socket) => this.#connections.add(socket))
      .on('secureConnection', (socket) => this.#connections.add(socket));
  }

  /** Resolves once the thread accepts connections. */
  async listen(): Promise<void> {
    const { endpoint } = this.#settings;
    this.#server.listen('descriptor' in endpoint ? await duplicateSocket(endpoint.descriptor) : endpoint, BACKLOG);
    await once(this.#server, 'listening');
    // From here an error is a failed accept, as when descriptors run out; the server goes on.
    this.#server.on('error', (error) => this.#log.error(`cannot accept a connection: ${error.message}`));
  }

  /** Stops accepting, and resolves when the requests under way have finished or their time is up. */
  async drain(): Promise<void> {
    this.#draining = true;
    const start = performance.now();
    const timer = setInterval(() => {
      const elapsed = performance.now() - start;
      this.#server.closeIdleConnections();
      for (const socket of this.#connections) {
        const silent = socket.bytesRead === 0 && elapsed >= FIRST_BYTE_GRACE_MS;
        if (silent || elapsed >= this.#settings.drainTimeout) socket.destroy();
      }
    }, DRAIN_CHECK_MS);
    await new Promise((resolve) => this.#server.close(resolve));
    clearInterval(timer);
  }

  #serve(request: IncomingMessage, response: ServerResponse, awaitsContinue: boolean): void {
    if (this.#draining) response.setHeader('Connection', 'close');
    if (this.#settings.verbose) this.#logWhenDone(request, response);
    this.#routes.serve(request, response, awaitsContinue);
  }

  #logWhenDone(request: IncomingMessage, response: ServerResponse): void {
    const start = performance.now();
    response.once('close', () => {
      const outcome = response.headersSent ? response.statusCode : 'aborted';
      this.#log.info(`${request.method} ${request.url} ${outcome} ${(performance.now() - start).toFixed(1)}ms`);
    });
  }
}
