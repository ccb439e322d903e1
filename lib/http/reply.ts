/** Replies in text, and the refusal of a request. */
import type { IncomingMessage, ServerResponse } from 'node:http';
import { BigCacheError, type ErrorCode } from '../index.js';

/** Up to this size a body goes out faster as a string, which Node joins with the head into one write. */
const SMALL_BODY_BYTES = 1024;
/** Above this size a body may well wait in the process for the client to read it. */
const LARGE_BODY_BYTES = 16 * 1024;
/** How long a client that is still uploading has to notice a refusal. */
const LINGER_MS = 1000;

const PLAIN_TEXT = 'text/plain; charset=utf-8';

/** A request that is not carried out, with the status and the sentence that say why. */
export class Refusal extends Error {
  readonly status: number;
  /** Names and values in turn. */
  readonly headers: readonly string[];

  constructor(status: number, message: string, headers: readonly string[] = []) {
    super(message);
    this.status = status;
    this.headers = headers;
  }
}

/** The HTTP status for each error of the cache that a client can act on. */
export type Statuses = Readonly<Partial<Record<ErrorCode, number>>>;

/** The refusal that an error stands for, or `undefined` if it is a failure of the server. */
export function refusalFor(error: unknown, statuses: Statuses): Refusal | undefined {
  if (error instanceof Refusal) return error;
  const status = error instanceof BigCacheError && statuses[error.code];
  return status ? new Refusal(status, (error as Error).message) : undefined;
}

/** The headers of a body. `nosniff` keeps a browser from running a stored value, or a key in an error, as a script. */
export function describeBody(type: string, length: number): string[] {
  return ['Content-Type', type, 'X-Content-Type-Options', 'nosniff', 'Content-Length', `${length}`];
}

/** Answers 200 with a document. */
export function sendText(response: ServerResponse, text: string, type: string = PLAIN_TEXT): void {
  response.writeHead(200, describeBody(type, Buffer.byteLength(text))).end(text);
}

/** Ends a response, whose head is written, with these bytes. */
export function sendBody(response: ServerResponse, body: Buffer): void {
  if (body.length <= SMALL_BODY_BYTES) {
    // `end(text)` would queue an empty chunk after the text, and two chunks take Node's slower, gathering write.
    // Corking here saves `write` from putting its own uncork off to the next tick.
    response.cork();
    response.write(body.toString('latin1'), 'latin1');
    response.uncork();
    response.end();
  } else if (body.length <= LARGE_BODY_BYTES) {
    response.end(body);
  } else {
    // A closing server takes a connection for idle once `end` was called, and would cut the download short.
    response.write(body, () => response.end());
  }
}

/** Answers with a refusal. If the request's body is still to come, it is dropped, and the connection with it. */
export function sendRefusal(response: ServerResponse, refusal: Pick<Refusal, 'status' | 'message' | 'headers'>): void {
  // Code around a mounted handler, such as a framework's timeout, may have answered already.
  if (response.headersSent) return;
  const text = `${refusal.message}\n`;
  const headers = [...describeBody(PLAIN_TEXT, Buffer.byteLength(text)), ...refusal.headers];
  if (!hasUnreadBody(response.req)) {
    response.writeHead(refusal.status, headers).end(text);
    return;
  }
  // Closing a socket that has unread bytes resets it, and the client may lose the answer. So the whole answer goes
  // out now, and `end`, which closes, waits a moment for the upload to stop.
  response.writeHead(refusal.status, [...headers, 'Connection', 'close']).write(text);
  const timer = setTimeout(() => response.end(), LINGER_MS);
  response.once('close', () => clearTimeout(timer));
  response.req.once('end', () => response.end()).resume();
}

function hasUnreadBody({ complete, headers }: IncomingMessage): boolean {
  return !complete && (Number(headers['content-length']) > 0 || headers['transfer-encoding'] !== undefined);
}
