import type { Ring } from '../shard/ring.js';

/** The words that a policy may move in one turn of the lock. A write adds to them in proportion to its size. */
export const MOVE_ALLOWANCE = 256 * 1024;

/** What a policy may ask about the room in its shard. */
export interface Pressure {
  /** Whether an entry of this size in words and this cost would push another out. */
  isFull(size: number, cost: number): boolean;
  /** The shard's even share of the cost budget; Infinity without one. */
  readonly costShare: number;
  /** The words that the shard's entries can take in all. */
  readonly wordShare: number;
}

/**
 * Decides which entries a shard keeps. Each thread has an instance for each shard, so all state lies in the shard's
 * sketch and in POLICY_STATE, and must make sense whichever store was a dying thread's last.
 * All but the first two run under the shard's lock. Their work is bounded, except that a growing sketch, like a growing
 * index, now and then visits the hash of every entry.
 */
export interface Policy {
  /** Hears that a read begins, without the lock. Returns the key's place in the sketch, or 0 to hear no more of it. */
  expectRead(hash: number): number;
  /** Hears how that read ended, without the lock. It may write to the sketch, and to nothing else. */
  recordRead(place: number, hash: number, hit: boolean): void;
  /** The pages that the sketch should have. It gets them at once if they are free, and otherwise one by one. */
  sketchPages(): number;
  /** Hears that the sketch has got more pages, which are zeroed. */
  sketchGrew(): void;
  /** The ring for a new key, or undefined to refuse it. It may move entries, but evicts none. */
  admit(hash: number, size: number, cost: number): Ring | undefined;
  /**
   * Removes one entry or more, by Shard.evict or by a Shard.move that fails. The shard has at least one.
   * It starts no move once it has moved `allowance` words, and returns what is left of them.
   */
  evict(allowance: number): number;
}
