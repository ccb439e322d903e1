import type { Owners } from './lock.js';
import type { RemoveReason } from './reason.js';
import type { Shard } from './shard.js';

/** What Host.stage returns when it has put nothing in the shard's outbox. */
export const NOT_STAGED = -1;

/** All that a shard knows of the cache above it. These run under the shard's lock, so none may call a user's code. */
export interface Host {
  readonly owners: Owners;
  /** The time from which births are counted. */
  readonly epoch: number;
  /** The removals that someone listens to: bit n for reason n. */
  readonly reasons: number;
  /** Prepares the report of a removal. Returns the OUTBOX_FILL that commits it, or NOT_STAGED. */
  stage(shard: Shard, entry: number, reason: RemoveReason): number;
  /** Whether an entry with HAS_TAGS has been made void since it was written. */
  isVoid(shard: Shard, entry: number): boolean;
  /** Adds to the figures of an account. */
  book(account: number, items: number, bytes: number, evictions: number): void;
  /** Comes last in each write. */
  wrote(shard: Shard): void;
  grew(shard: Shard, bytes: number): void;
  recovered(shard: Shard, lost: number): void;
  /** Two keys had one hash. This alone is also called without the lock. */
  collided(): void;
}
