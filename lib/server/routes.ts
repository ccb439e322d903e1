import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { describeBody, Refusal, refusalFor, type Statuses, sendBody, sendRefusal, sendText } from '../http/reply.js';
import { pathOf, readBody } from '../http/request.js';
import { requireToken } from '../http/token.js';
import type { BigCache } from '../index.js';
import { CacheAccess } from '../internal.js';
import { METRICS_TYPE, prometheusMetrics } from './metrics.js';
import { decode, setOptionsOf } from './target.js';

/** The options of `createHandler`. */
export interface HandlerOptions {
  /** Every route but `/healthz` then needs the header `Authorization: Bearer <token>`. */
  readonly token?: string | undefined;
  /** A PUT with a larger body gets 413. By default the limit is the largest value that the cache can hold. */
  readonly maxBodyBytes?: number | undefined;
}

const ENTRY_PREFIX = '/api/v1/cache/';
const TAG_PREFIX = '/api/v1/tags/';
const CLEAR_PATH = '/api/v1/cache/clear';
const STATS_PATH = '/api/v1/stats';
const METRICS_PATH = '/metrics';
const HEALTH_PATH = '/healthz';

const READS = ['GET', 'HEAD'];
const REMOVALS = ['DELETE', 'POST'];
const ENTRY_METHODS = ['GET', 'HEAD', 'PUT', 'DELETE'];

const NO_BODY = ['Content-Length', '0'];
/** With no room in its target, `getInto` gives a value's length and copies nothing. */
const NO_ROOM = new Uint8Array(0);

/** The errors of the cache that a client can act on. Any other is a 500. */
const STATUSES: Statuses = {
  ERR_INVALID_ARGUMENT: 400,
  ERR_TAG_LIMIT: 400,
  ERR_ENTRY_TOO_BIG: 413,
  ERR_KEY_TOO_LONG: 414,
  ERR_CLOSED: 503,
  ERR_LOCK_TIMEOUT: 503,
  ERR_OUT_OF_MEMORY: 507,
};

/** A promise from a request that has to wait for its body; nothing from one that is already answered. */
type Pending = Promise<void> | undefined;

/** The HTTP interface of one cache, as a function that answers a request. */
export function createRoutes(cache: BigCache, { token, maxBodyBytes = Infinity }: HandlerOptions) {
  const access = new CacheAccess(cache);
  const tokenBytes = token === undefined ? undefined : Buffer.from(token);
  /** For each connection that has carried a PUT: resolves when its requests so far have taken effect. */
  const underWay = new WeakMap<Socket, Promise<void>>();

  /** `awaitsContinue` says that the client holds its body back until it gets "100 Continue". */
  function serve(request: IncomingMessage, response: ServerResponse, awaitsContinue: boolean): void {
    // A response has no socket yet if its request is pipelined behind others. Node hands such a request over before
    // the body of an earlier PUT, which it must not overtake.
    const earlier = response.socket === null ? underWay.get(request.socket) : undefined;
    const done =
      earlier === undefined
        ? answer(request, response, awaitsContinue)
        : earlier.then(() => answer(request, response, awaitsContinue));
    if (done !== undefined) underWay.set(request.socket, done);
  }

  function answer(request: IncomingMessage, response: ServerResponse, awaitsContinue: boolean): Pending {
    try {
      return route(request, response, awaitsContinue)?.catch((error) => fail(request, response, error));
    } catch (error) {
      fail(request, response, error);
    }
  }

  function route(request: IncomingMessage, response: ServerResponse, awaitsContinue: boolean): Pending {
    const path = pathOf(request.url!);
    if (tokenBytes !== undefined && path !== HEALTH_PATH) requireToken(request, tokenBytes);

    if (path === CLEAR_PATH) {
      allow(request, REMOVALS);
      cache.reset();
      sendStatus(response, 200);
    } else if (path.startsWith(ENTRY_PREFIX)) {
      allow(request, ENTRY_METHODS);
      return serveEntry(request, response, decode(path.slice(ENTRY_PREFIX.length)), awaitsContinue);
    } else if (path.startsWith(TAG_PREFIX)) {
      allow(request, REMOVALS);
      if (path === TAG_PREFIX) throw new Refusal(400, `The tag is missing; it follows ${TAG_PREFIX}`);
      cache.invalidateTags([decode(path.slice(TAG_PREFIX.length))]);
      sendStatus(response, 200);
    } else if (path === STATS_PATH) {
      allow(request, READS);
      const { hits, misses, delHits, delMisses, collisions } = cache.stats();
      const stats = { hits, misses, delete_hits: delHits, delete_misses: delMisses, collisions };
      sendText(response, JSON.stringify(stats), 'application/json; charset=utf-8');
    } else if (path === METRICS_PATH) {
      allow(request, READS);
      sendText(response, prometheusMetrics(cache), METRICS_TYPE);
    } else if (path === HEALTH_PATH) {
      allow(request, READS);
      access.checkOpen();
      sendText(response, 'ok\n');
    } else {
      throw new Refusal(404, `No such route; entries are under ${ENTRY_PREFIX}`);
    }
  }

  function serveEntry(
    request: IncomingMessage,
    response: ServerResponse,
    key: string,
    awaitsContinue: boolean,
  ): Pending {
    const { method } = request;
    if (method === 'DELETE') {
      sendStatus(response, key !== '' && cache.delete(key) ? 200 : 404);
    } else if (key === '') {
      throw new Refusal(400, `The key is missing; it follows ${ENTRY_PREFIX}`);
    } else if (method === 'GET') {
      const value = cache.get(key);
      if (value === undefined) sendStatus(response, 404);
      else sendBody(sendValueHead(response, value.length), value);
    } else if (method === 'HEAD') {
      const length = cache.getInto(key, NO_ROOM);
      if (length < 0) sendStatus(response, 404);
      else sendValueHead(response, length).end();
    } else {
      return put(request, response, key, awaitsContinue);
    }
  }

  async function put(
    request: IncomingMessage,
    response: ServerResponse,
    key: string,
    awaitsContinue: boolean,
  ): Promise<void> {
    const options = setOptionsOf(request.url!);
    const limit = Math.min(maxBodyBytes, access.maxValueBytes(key));
    const value = await readBody(request, limit, () => awaitsContinue && response.writeContinue());
    if (value === undefined) return;
    if (!cache.set(key, value, options)) {
      throw new Refusal(507, 'Not stored: the eviction policy keeps entries that are read more often');
    }
    sendStatus(response, 201);
  }

  function fail(request: IncomingMessage, response: ServerResponse, error: unknown): void {
    let refusal = refusalFor(error, STATUSES);
    if (refusal === undefined) {
      access.logger.error(`${request.method} ${JSON.stringify(request.url)} failed:`, error);
      refusal = new Refusal(500, 'The request failed; the reason is in the log of the server');
    }
    sendRefusal(response, refusal);
  }

  return serve;
}

function allow(request: IncomingMessage, methods: readonly string[]): void {
  if (methods.includes(request.method!)) return;
  const allowed = methods.join(', ');
  throw new Refusal(405, `This route takes ${allowed}`, ['Allow', allowed]);
}

function sendStatus(response: ServerResponse, status: number): void {
  response.writeHead(status, NO_BODY).end();
}

function sendValueHead(response: ServerResponse, length: number): ServerResponse {
  return response.writeHead(200, describeBody('application/octet-stream', length));
}
