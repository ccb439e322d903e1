import { BigCacheError } from '../errors.js';

/** Replies by which a server says "not now", as opposed to "not this command". */
const PASSING_REPLIES = new Set(['BUSY', 'CLUSTERDOWN', 'LOADING', 'MASTERDOWN', 'READONLY', 'TRYAGAIN']);

/** A server could not be reached, or the connection to it ended. */
export class Unreachable extends BigCacheError {
  /** True if the server said nothing for the whole timeout; false if the connection failed outright. */
  readonly silent: boolean;

  constructor(server: string, what: string, silent: boolean, cause?: unknown) {
    super('ERR_REDIS_UNAVAILABLE', `Redis at ${server} ${what}; the tier reconnects by itself`, { cause });
    this.silent = silent;
  }
}

/** A server answered with an error. */
export class Refusal extends BigCacheError {
  /** The words of the reply. The first is its kind, such as `MOVED`. */
  readonly words: readonly string[];

  constructor(server: string, reply: Error) {
    const words = reply.message.split(' ');
    const code = PASSING_REPLIES.has(words[0]!) ? 'ERR_REDIS_UNAVAILABLE' : 'ERR_REDIS';
    super(code, `Redis at ${server} answered: ${reply.message}`, { cause: reply });
    this.words = words;
  }
}

/** Whether `error` is an error reply of this kind. */
export function isRefusal(error: unknown, kind: string): error is Refusal {
  return error instanceof Refusal && error.words[0] === kind;
}

/** Whether `error` has this code. Unlike a class, a code survives the way from another thread. */
export function hasCode(error: unknown, code: BigCacheError['code']): boolean {
  return (error as { code?: unknown } | undefined)?.code === code;
}

/** What a closed tier throws. */
export function closedError(): BigCacheError {
  return new BigCacheError('ERR_CLOSED', 'this RedisTier is closed; make another with RedisTier.create');
}

/** The handler for a step whose failure does no harm. The caller says why. */
export function ignore(): undefined {
  return undefined;
}
