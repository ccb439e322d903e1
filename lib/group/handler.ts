import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { Refusal, refusalFor, type Statuses, sendBody, sendRefusal } from '../http/reply.js';
import { pathOf, readBody } from '../http/request.js';
import { requireToken } from '../http/token.js';
import { decodeText } from '../wtf8.js';
import { unescapeSegment } from './keys.js';
import type { GroupEndpoint, PeerAnswer, PeerGetOptions } from './peers.js';
import type { PoolSettings } from './pool-options.js';
import {
  decodeMessage,
  encodeMessage,
  LOAD_HEADER,
  Load,
  PROTOBUF,
  REQUEST,
  RESPONSE,
  RESULT_HEADER,
  type RequestMessage,
  Result,
  TTL_HEADER,
  ttlOf,
} from './protocol.js';

/** POST is a read with its key in the body. */
const READS = ['GET', 'HEAD', 'POST'];
const WRITES = ['PUT', 'DELETE'];
/** How much of a loader's error message is passed on. */
const MAX_MESSAGE_LENGTH = 1000;

const LONG_KEY_WARNING =
  'A request of a peer was refused, as its head is too long for this server. A Go peer puts the key in the path. ' +
  'To take every key, pass { maxHeaderSize: 256 * 1024 } to createServer; until then that peer loads such keys itself.';

const STATUSES: Statuses = { ERR_KEY_TOO_LONG: 414, ERR_ENTRY_TOO_BIG: 413, ERR_CLOSED: 503 };

/** The options of a peer's read. The signal fires when that peer hangs up. A hit needs none, so it is made on demand. */
class RequestOptions implements PeerGetOptions {
  readonly forceRefresh: boolean;
  readonly overdue: boolean;
  readonly #response: ServerResponse;
  #controller: AbortController | undefined;

  constructor({ headers }: IncomingMessage, response: ServerResponse) {
    this.forceRefresh = headers[LOAD_HEADER] === Load.ForceRefresh;
    this.overdue = headers[LOAD_HEADER] === Load.Overdue;
    this.#response = response;
  }

  get signal(): AbortSignal {
    if (this.#controller === undefined) {
      const controller = new AbortController();
      this.#response.once('close', () => this.#response.writableEnded || controller.abort());
      this.#controller = controller;
    }
    return this.#controller.signal;
  }
}

/** The server's half of groupcache's HTTP protocol. */
export function createPeerHandler(settings: PoolSettings, findGroup: (name: string) => GroupEndpoint | undefined) {
  const secret = settings.secret === undefined ? undefined : Buffer.from(settings.secret);
  const watchedSockets = new WeakSet<Socket>();
  let warnedOfLongKey = false;

  /** Answers a request. Whatever goes wrong becomes the reply. */
  function handle(request: IncomingMessage, response: ServerResponse): void {
    serve(request, response).catch((error: unknown) => {
      const message = error instanceof Error ? error.message : 'internal error';
      sendRefusal(response, refusalFor(error, STATUSES) ?? new Refusal(500, message));
    });
  }

  async function serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { method = '' } = request;
    const { basePath } = settings;
    const wholePath = pathOf(request.url ?? '');
    if (!wholePath.startsWith(basePath)) throw new Refusal(404, `not found: groups are served under ${basePath}`);
    authorize(request);
    watchForLongKeys(request.socket);

    const path = wholePath.slice(basePath.length);
    const slash = path.indexOf('/');
    const keyInPath = slash !== -1;
    if (!keyInPath && request.headers['content-type'] !== PROTOBUF) throw new Refusal(400, 'bad request');
    const name = requireText(unescapeSegment(keyInPath ? path.slice(0, slash) : path));
    const group = findGroup(name);
    if (group === undefined) throw new Refusal(404, `no such group: ${name}`);

    const message = method === 'PUT' || !keyInPath ? await readMessage(request) : undefined;
    // As in mailgun's fork, the key of a message counts and the path's does not.
    const key = requireText(message ? decodeText(Buffer.from(message.key)) : unescapeSegment(path.slice(slash + 1)));

    if (method === 'DELETE') {
      group.remove(key);
      response.end();
    } else if (method === 'PUT' && message !== undefined) {
      const ttl = ttlOf(message, request.headers[TTL_HEADER]);
      // A value that expired on its way still replaces the old one.
      if (ttl <= 0) group.remove(key);
      else if (!group.set(key, message.value ?? Buffer.alloc(0), ttl))
        response.setHeader(RESULT_HEADER, Result.Refused);
      response.end();
    } else {
      sendAnswer(response, await group.get(key, new RequestOptions(request, response)));
    }
  }

  function authorize(request: IncomingMessage): void {
    const { method = '' } = request;
    if (secret !== undefined) requireToken(request, secret);
    if (READS.includes(method)) return;
    if (!WRITES.includes(method)) throw new Refusal(405, 'method not allowed', ['Allow', `${[...READS, ...WRITES]}`]);
    if (secret === undefined && !settings.allowUnauthenticatedWrites) {
      throw new Refusal(403, 'writes are off: give every HttpPool a secret, or set allowUnauthenticatedWrites');
    }
  }

  /**
   * Node refuses a head over the server's `maxHeaderSize` before any handler sees it, and a Go peer then loads the key
   * without a word. The only trace is an error on the connection, which peers keep alive.
   */
  function watchForLongKeys(socket: Socket): void {
    if (watchedSockets.has(socket)) return;
    watchedSockets.add(socket);
    socket.on('error', ({ code }: NodeJS.ErrnoException) => {
      if (code !== 'HPE_HEADER_OVERFLOW' || warnedOfLongKey) return;
      warnedOfLongKey = true;
      process.emitWarning(LONG_KEY_WARNING, 'BigCacheWarning');
    });
  }

  async function readMessage(request: IncomingMessage): Promise<RequestMessage & { key: Uint8Array }> {
    const body = await readBody(request, settings.maxBodyBytes);
    if (body === undefined) throw new Refusal(400, 'the request broke off');
    let message: RequestMessage;
    try {
      message = decodeMessage(REQUEST, body);
    } catch (error) {
      throw new Refusal(400, `malformed message: ${(error as Error).message}`);
    }
    if (message.key === undefined) throw new Refusal(400, 'malformed message: it has no key');
    return { ...message, key: message.key };
  }

  return handle;
}

/** Bytes that no string has are refused rather than taken for a similar key. A Go peer then loads the key itself. */
function requireText(text: string | undefined): string {
  if (text === undefined) throw new Refusal(400, 'the group or the key is not escaped UTF-8');
  return text;
}

function sendAnswer(response: ServerResponse, answer: PeerAnswer): void {
  if (answer.status === 'missing') {
    sendRefusal(response, { status: 404, message: 'not found', headers: [RESULT_HEADER, Result.Missing] });
  } else if (answer.status === 'failed') {
    const message = answer.message.slice(0, MAX_MESSAGE_LENGTH);
    sendRefusal(response, { status: 500, message, headers: [RESULT_HEADER, Result.LoadFailed] });
  } else {
    const { value, ttl } = answer;
    const body = encodeMessage(RESPONSE, { value, expiresAt: Date.now() + ttl });
    const headers = ['content-type', PROTOBUF, 'content-length', `${body.length}`];
    if (ttl !== Infinity) headers.push(TTL_HEADER, `${ttl}`);
    // No peer reads the date, and each header costs both ends time.
    response.sendDate = false;
    sendBody(response.writeHead(200, headers), body);
  }
}
