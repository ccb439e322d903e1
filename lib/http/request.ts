/** Reads the path and the body of a request. */
import type { IncomingMessage } from 'node:http';
import { Refusal } from './reply.js';

/** Small chunks are merged in runs of this many, so that a body sent byte by byte cannot fill the heap with Buffers. */
const CHUNKS_PER_RUN = 1024;

const SCHEME_AND_HOST = /^https?:\/\/[^/?]*/i;

/**
 * The path of a request's target, still encoded. A client that is set to use a proxy sends a whole URL. `URL` is of no
 * use here: it folds the keys `.` and `..`, and turns `\` into `/`.
 */
export function pathOf(target: string): string {
  const query = target.indexOf('?');
  const path = query < 0 ? target : target.slice(0, query);
  return path.startsWith('/') ? path : path.replace(SCHEME_AND_HOST, '');
}

function tooLarge(limit: number): Refusal {
  return new Refusal(413, `The body is over the limit of ${limit} bytes; store smaller values`);
}

/**
 * Collects a request's body, and rejects as soon as it passes `limit`. Gives `undefined` if the client went away
 * first. Memory follows the bytes that arrive, never the length that was declared. `onAccepted` is called if the
 * headers give no reason to refuse.
 */
export function readBody(
  request: IncomingMessage,
  limit: number,
  onAccepted?: () => void,
): Promise<Buffer | undefined> {
  return new Promise((resolve, reject) => {
    if (Number(request.headers['content-length']) > limit) throw tooLarge(limit);
    if (request.readableEnded || request.readableDidRead) {
      throw new Error('The body was already read; mount the handler before any body parser');
    }
    onAccepted?.();
    const chunks: Buffer[] = [];
    let runs = 0;
    let length = 0;

    const onData = (chunk: Buffer): void => {
      length += chunk.length;
      if (length > limit) {
        request.off('data', onData).off('end', onEnd);
        chunks.length = 0;
        reject(tooLarge(limit));
      } else if (chunks.push(chunk) - runs === CHUNKS_PER_RUN) {
        chunks.push(Buffer.concat(chunks.splice(runs++)));
      }
    };
    const onEnd = (): void => resolve(chunks.length === 1 ? chunks[0] : Buffer.concat(chunks, length));
    const onClose = (): void => resolve(undefined);

    request.on('data', onData).on('end', onEnd).on('close', onClose).resume();
  });
}
