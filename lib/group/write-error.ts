import { BigCacheError } from '../errors.js';

/** A peer that did not confirm a write, and why. */
export interface PeerFailure {
  readonly peer: string;
  readonly error: unknown;
}

/** A `set` or `remove` that some peers did not confirm. The others have applied it; these may serve the old value. */
export class PeerWriteError extends BigCacheError {
  readonly failures: readonly PeerFailure[];

  constructor(failures: readonly PeerFailure[]) {
    const peers = failures.map(({ peer }) => peer).join(', ');
    const cause = failures[0]?.error;
    super('ERR_PEER_WRITE', `the old value may remain on ${peers}, so repeat the write: ${messageOf(cause)}`, {
      cause,
    });
    this.failures = failures;
  }
}

/** The text of whatever was thrown. */
export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
