import type { IncomingMessage, ServerResponse } from 'node:http';

/** Up to this size a body goes out as a string, which Node joins with the head into one write. */
const SMALL_BODY_BYTES = 1024;

/** Above this size a body may well wait in the process for the client to read it. */
const LARGE_BODY_BYTES = 16 * 1024;

/** How long a client that is still uploading has to notice a refusal. */
const LINGER_MS = 1000;

const PLAIN_TEXT = 'text/plain; charset=utf-8';
const NO_BODY = ['Content-Length', '0'];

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

/** `nosniff` keeps a browser from running a stored value, or a key in an error, as a page or a script. */
function describeBody(type: string, length: number): string[] {
  return ['Content-Type', type, 'X-Content-Type-Options', 'nosniff', 'Content-Length', `${length}`];
}

/** Answers with a status alone. */
export function sendStatus(response: ServerResponse, status: number): void {
  response.writeHead(status, NO_BODY).end();
}

/** Answers 200 with a document. */
export function sendText(response: ServerResponse, text: string, type: string = PLAIN_TEXT): void {
  response.writeHead(200, describeBody(type, Buffer.byteLength(text))).end(text);
}

/** Starts the answer for a stored value. */
export function sendValueHead(response: ServerResponse, length: number): ServerResponse {
  return response.writeHead(200, describeBody('application/octet-stream', length));
}

/** Answers with a stored value. */
export function sendValue(response: ServerResponse, value: Buffer): void {
  sendValueHead(response, value.length);
  if (value.length <= SMALL_BODY_BYTES) {
    // `end(text)` would queue an empty chunk after the text, and two chunks take Node's slower, gathering write.
    // Corking here saves `write` from putting its own uncork off to the next tick.
    response.cork();
    response.write(value.toString('latin1'), 'latin1');
    response.uncork();
    response.end();
  } else if (value.length <= LARGE_BODY_BYTES) {
    response.end(value);
  } else {
    // A closing server takes a connection for idle once `end` was called, and would cut the download short.
    response.write(value, () => response.end());
  }
}

/** Answers with a refusal. A body that is still to come is dropped, and the connection with it. */
export function sendRefusal(request: IncomingMessage, response: ServerResponse, refusal: Refusal): void {
  const text = `${refusal.message}\n`;
  const headers = [...describeBody(PLAIN_TEXT, Buffer.byteLength(text)), ...refusal.headers];
  if (!hasUnreadBody(request)) {
    response.writeHead(refusal.status, headers).end(text);
    return;
  }
  // Closing a socket that has unread bytes resets it, and the client may lose the answer. So the whole answer goes
  // out now, and `end`, which closes, waits a moment for the upload to stop.
  response.writeHead(refusal.status, [...headers, 'Connection', 'close']).write(text);
  const timer = setTimeout(() => response.end(), LINGER_MS);
  response.once('close', () => clearTimeout(timer));
  request.once('end', () => response.end()).resume();
}

function hasUnreadBody({ complete, headers }: IncomingMessage): boolean {
  return !complete && (Number(headers['content-length']) > 0 || headers['transfer-encoding'] !== undefined);
}
