// An outage passes, so the tier waits it out or works around it. A refusal stays until somebody changes Redis or the
// call, so it goes to the caller.

import { BigCacheError } from '../index.js';
import { hasCode } from '../internal.js';

/** The replies by which a server says "not now". */
const OUTAGE = /^(BUSY|CLUSTERDOWN|LOADING|MASTERDOWN|READONLY|TRYAGAIN) |^ERR max number of clients/;
/** What Redis 6.2 puts before the error of a command that a script ran. */
const SCRIPT_WRAPPER = /^ERR Error running script .*?(@user_script: ?\d+: )+-?/;
/** Redis quotes the arguments of a command that it does not know, and they may hold a password or a value. */
const QUOTED_ARGUMENTS = /, with args beginning with: .*/s;

/** A server could not be reached, or the connection to it ended. */
export class ConnectionError extends BigCacheError {
  /** True if the server said nothing for the whole timeout; false if the connection failed outright. */
  readonly timedOut: boolean;

  constructor(server: string, what: string, details: { timedOut?: boolean; cause?: unknown } = {}) {
    super('ERR_REDIS_UNAVAILABLE', `Redis at ${server} ${what}; the tier reconnects by itself`, details);
    this.timedOut = details.timedOut ?? false;
  }
}

/** A server answered with an error. */
export class ReplyError extends BigCacheError {
  /** The words of the reply. The first is its kind, such as `MOVED`. */
  readonly words: readonly string[];

  constructor(server: string, cause: Error) {
    const reply = cause.message.replace(SCRIPT_WRAPPER, '').replace(QUOTED_ARGUMENTS, '');
    const code = OUTAGE.test(reply) ? 'ERR_REDIS_UNAVAILABLE' : 'ERR_REDIS';
    super(code, `Redis at ${server} answered: ${reply}`, QUOTED_ARGUMENTS.test(cause.message) ? {} : { cause });
    this.words = reply.split(' ');
  }
}

/** Whether `error` is an error reply of one of these kinds. */
export function isReply(error: unknown, ...kinds: string[]): error is ReplyError {
  return error instanceof ReplyError && kinds.includes(error.words[0]!);
}

/** Whether Redis takes no writes for now: it is out of reach, full, unable to save, or short of replicas. */
export function isUnwritable(error: unknown): boolean {
  return hasCode(error, 'ERR_REDIS_UNAVAILABLE') || isReply(error, 'OOM', 'MISCONF', 'NOREPLICAS');
}

export function tierClosedError(): BigCacheError {
  return new BigCacheError('ERR_CLOSED', 'this RedisTier is closed; make another with RedisTier.create');
}

/** The handler for a step whose failure does no harm. The caller says why. */
export function ignore(): undefined {
  return undefined;
}
