import { POLICY_STATE } from '../shard/header.js';
import type { Ring } from '../shard/ring.js';
import type { Sketch } from './sketch.js';

// The policy's Float64 fields in a shard's header. They start as 0. Each stands alone and is set by one store, so
// whatever a dying thread leaves behind is a state to go on from.

/** The share of the shard that the window should have, less the share that it starts with. */
export const WINDOW_SHIFT = POLICY_STATE;
/** How far the shard stays below its part of the budgets when it is full: a running mean, as a share of that part. */
export const SHORTFALL = POLICY_STATE + 1;
/** The block of the sketch that ageing has reached, with a fraction. */
export const AGEING = POLICY_STATE + 2;
/** The blocks of the sketch that are in use, and how many hold ghosts. Readers need these, so they start a cache line. */
export const BLOCKS = POLICY_STATE + 9;
export const GHOST_BLOCKS = POLICY_STATE + 10;

/** The work budget of one write of this size: how many words a policy may move for it. */
export const moveBudgetFor = (size: number): number => 256 * 1024 + 4 * size;
/** What a move takes of that budget. Even a small one takes as long as copying a hundred words. */
export const moveCost = (size: number): number => Math.max(size, 128);

/** What a policy may ask about the room in its shard. */
export interface Pressure {
  /** Whether an entry of this size in words and this cost would push another out. */
  isFull(size: number, cost: number): boolean;
  /** The shard's even share of the cost budget; Infinity without one. */
  readonly costShare: number;
  /** Its even share of the words that entries can take. */
  readonly wordShare: number;
}

/**
 * Decides which entries a shard keeps. Each thread has an instance for each shard, so all state lies in the shard's
 * sketch and header. All methods but `recordRead` run under the shard's lock. Their work is bounded, except that a
 * growing sketch, like a growing index, now and then visits the hash of every entry.
 */
export interface Policy {
  /** The counts of reads, if it keeps any. The sketch gets its pages at once if they are free, and else one by one. */
  readonly sketch?: Sketch;
  /** Called after a read, with the place that `sketch.prefetch` gave before it. It may write only to the sketch. */
  recordRead?(place: number, hash: number, hit: boolean): void;
  /** The ring for a new key, or undefined to refuse it. */
  admit(hash: number, size: number, cost: number): Ring | undefined;
  /** Whether a large entry gets a second chance, since it was used after this was last asked. Other shards then evict. */
  grantsSecondChance(entry: number): boolean;
  /**
   * Removes one entry or more. The shard has at least one. It starts no move once it has used up `moveBudget`, and
   * returns what is left of that.
   */
  evict(moveBudget: number): number;
}
