import type { Draft } from '../shard/draft.js';
import { Key } from '../shard/key.js';
import { Found } from '../shard/read.js';
import type { Shortage } from './reclaim.js';

export const NO_RING = -1;

/**
 * The working memory of one read or write, which is passed down from the engine. It serves call after call, so that
 * none allocates. A user's function may call the cache, so it is filled in only after the last of them has run.
 */
export class Operation {
  readonly key = new Key();
  /** What a write stores, and what a read finds. */
  readonly draft: Draft;
  readonly found = new Found();
  /** Changes with each use, so a caller that has run a user's function can tell whether the cache was re-entered. */
  uses = 0;

  // These carry a write over from one try to the next, when it has to wait for pages.

  shortage: Shortage | undefined = undefined;
  /** The id of the ring that the policy has chosen. */
  ring = NO_RING;
  /** Its own shard is to evict. */
  evictsHere = false;

  constructor(draft: Draft) {
    this.draft = draft;
  }

  /** Starts the next use. */
  begin(): void {
    this.uses = (this.uses + 1) & 0xfffffff;
    this.ring = NO_RING;
    this.evictsHere = false;
  }
}
