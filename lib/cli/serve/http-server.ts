import { once } from 'node:events';
import http, { type IncomingMessage, type ServerResponse } from 'node:http';
import https from 'node:https';
import type { BigCache } from '../../index.js';
import { createRoutes, type HandlerOptions } from '../../server/routes.js';
import { watchConnections } from './connections.js';
import type { TlsFiles } from './credentials.js';
import type { ServerLog } from './log.js';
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
export type ThreadLog = Pick<ServerLog, 'info' | 'error'>;

/** Starts the HTTP or HTTPS server of one thread. Once it accepts connections, this gives the function that drains it. */
export async function startServer(cache: BigCache, settings: ServerSettings, log: ThreadLog) {
  const { endpoint, tls, timeout } = settings;
  const answer = createRoutes(cache, settings.handler);
  const headersTimeout = Math.min(timeout, MAX_HEADERS_TIMEOUT_MS);
  const options: http.ServerOptions = {
    maxHeaderSize: MAX_HEADER_BYTES,
    requestTimeout: timeout,
    headersTimeout,
    connectionsCheckingInterval: Math.min(Math.ceil(timeout / 4), MAX_TIMEOUT_CHECK_MS),
    // `watchConnections` closes idle connections. This setting would make and drop a timer for each request.
    keepAliveTimeout: 0,
  };
  const server: http.Server = tls
    ? https.createServer({ ...options, ...tls, handshakeTimeout: headersTimeout })
    : http.createServer(options);
  const connections = watchConnections(server, settings.idleTimeout);
  let isDraining = false;

  function serve(request: IncomingMessage, response: ServerResponse, awaitsContinue: boolean): void {
    if (isDraining) response.setHeader('Connection', 'close');
    if (settings.verbose) logWhenDone(request, response, log);
    answer(request, response, awaitsContinue);
  }

  /** Stops accepting, and resolves when the requests under way have finished or their time is up. */
  async function drain(): Promise<void> {
    isDraining = true;
    const start = performance.now();
    const timer = setInterval(() => {
      const elapsed = performance.now() - start;
      server.closeIdleConnections();
      for (const socket of connections.keys()) {
        const silent = socket.bytesRead === 0 && elapsed >= FIRST_BYTE_GRACE_MS;
        if (silent || elapsed >= settings.drainTimeout) socket.destroy();
      }
    }, DRAIN_CHECK_MS);
    await new Promise((resolve) => server.close(resolve));
    clearInterval(timer);
  }

  server.on('request', (request, response) => serve(request, response, false));
  server.on('checkContinue', (request, response) => serve(request, response, true));
  server.listen('descriptor' in endpoint ? await duplicateSocket(endpoint.descriptor) : endpoint, BACKLOG);
  await once(server, 'listening');
  // From here an error is a failed accept, as when descriptors run out; the server goes on.
  server.on('error', (error) => log.error(`cannot accept a connection: ${error.message}`));
  return drain;
}

function logWhenDone(request: IncomingMessage, response: ServerResponse, log: ThreadLog): void {
  const start = performance.now();
  response.once('close', () => {
    const outcome = response.headersSent ? response.statusCode : 'aborted';
    log.info(`${request.method} ${request.url} ${outcome} ${(performance.now() - start).toFixed(1)}ms`);
  });
}
