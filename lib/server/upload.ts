import type { IncomingMessage } from 'node:http';
import { Refusal } from './reply.js';

/** Small chunks are merged in runs of this many, so that a body sent byte by byte cannot fill the heap with Buffers. */
const CHUNKS_PER_RUN = 1024;

function tooLarge(limit: number): Refusal {
  return new Refusal(413, `The body is over the limit of ${limit} bytes for this key; store it in smaller values`);
}

/** Refuses, from its headers alone, a request whose body is too large. */
export function checkDeclaredLength(request: IncomingMessage, limit: number): void {
  if (Number(request.headers['content-length']) > limit) throw tooLarge(limit);
}

/**
 * Collects a request's body, and rejects as soon as it passes `limit`. Gives `undefined` if the client went away
 * first. Memory follows the bytes that arrive, never the length that was declared.
 */
export function readBody(request: IncomingMessage, limit: number): Promise<Buffer | undefined> {
  return new Promise((resolve, reject) => {
    if (request.readableEnded || request.readableDidRead) {
      throw new Error('The body of a PUT was already read; mount the cache handler before any body parser');
    }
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
