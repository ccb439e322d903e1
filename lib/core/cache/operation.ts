/** One read or write of a key: its working memory, and its way to the key's locked shard. */
import { hasFakeTimers } from '../memory/timers.js';
import { Draft } from '../shard/draft.js';
import { ABSENT, HAS_REQUESTS, OWN_DEADLINE, TRANSIENT } from '../shard/entry.js';
import { Key } from '../shard/key.js';
import { Found } from '../shard/read.js';
import { MOVED, NO_TIME, type Shard, SPARE_PAGES } from '../shard/shard.js';
import { encodeTags } from '../tags/tag-list.js';
import { ACCOUNTING, EXPIRING } from '../threads/control.js';
import type { Write, WriteOptions } from './options.js';
import { collectGarbage, evictElsewhere, type Shortage } from './reclaim.js';
import type { Store } from './store.js';

// How a write ends. An exception under the lock would call for a repair, so failures are results too.
export const STORED = 0;
/** Its condition did not hold. */
export const UNMET = 1;
/** The policy or the budget did not let it in. */
export const REFUSED = 2;
/** Nothing has changed, and `operation.shortage` says what it lacks. `lockKey` finds the pages and tries again. */
export const NEEDS_PAGES = 3;
export const NO_MEMORY = 4;
export const TOO_BIG = 5;
export const NOT_AN_INTEGER = 6;

export const NO_RING = -1;
/** In place of a draft's tag version. The write reads that under the shard's lock, or a purge could pass in between. */
export const NO_VERSION_YET = -1;

/** Other writers can take the pages that were found for a write. So many times in a row means that there are none. */
const MAX_TRIES = 10_000;

/** The part of an operation that runs under the lock of its key's shard. It must not run a user's code. */
export type Locked<R> = (shard: Shard, store: Store, operation: Operation) => R;

/** A thread writes one entry at a time, so all its operations share this. */
const draft = new Draft();

/**
 * `Engine.begin` gives out the same instance for call after call, so that no call allocates one. A user's function may
 * call the cache too, so an operation begins only after the last of them has run, and is over before the next runs.
 */
export class Operation {
  readonly key = new Key();
  /** The time by the cache's clock, or NO_TIME if the operation has not needed it. */
  now = NO_TIME;
  /** What a write stores, and what a read finds. */
  readonly draft = draft;
  readonly found = new Found();
  /** Whether the caller throws if the write is refused. Such a refusal leaves the key as it is. */
  throwsIfRefused = false;

  // These carry a write over from one try to the next, when it has to wait for pages.

  shortage: Shortage | undefined = undefined;
  /** The id of the ring that the policy has chosen. */
  ring = NO_RING;
  /** Whether the write's own shard is to evict for the pages. */
  evictsHere = false;
}

/**
 * Runs `locked` under the lock of the key's shard, which it takes for READING or for WRITING. Apart from the two fast
 * paths, this is the only way from a key to its shard. With a `write`, it first fills in the operation's draft.
 *
 * It gives what `locked` returns. A write may also end as TOO_BIG, NO_MEMORY or UNMET.
 */
export function lockKey<R>(store: Store, operation: Operation, mode: number, locked: Locked<R>, write?: Write): R {
  operation.throwsIfRefused = false;
  for (let tries = 0, shard: Shard | undefined; tries < MAX_TRIES; tries++) {
    const before = shard;
    shard = store.shardOf(operation.key.hash);
    if (shard !== before) {
      operation.ring = NO_RING;
      operation.evictsHere = false;
    }
    // Before the lock, so that an oversized write changes nothing, not even by removing an expired entry.
    if (write !== undefined && !fillDraft(store, operation, write.value, write.options, write.cost)) {
      return (write.needsSpareRoom ? UNMET : TOO_BIG) as R;
    }
    operation.shortage = undefined;
    const result = shard.locked(mode, operation.now, locked, store, operation, true);
    if (result === MOVED) continue;
    if (operation.shortage === undefined) return result;
    const failure = findPages(store, shard, operation, !write?.needsSpareRoom);
    if (failure !== undefined) return failure as R;
  }
  return NO_MEMORY as R;
}

/** Frees the pages that a write lacks, while it holds no lock. Returns how the write ends if there are none. */
function findPages(store: Store, shard: Shard, operation: Operation, mayEvict: boolean): number | undefined {
  const { arena } = shard;
  const shortage = operation.shortage!;
  const siblings = store.allocators[shard.id]?.siblings;
  if (!siblings || !shard.isServing || collectGarbage(siblings, shard, shortage, operation.now)) return undefined;
  if (!store.settings.capped && !store.budget.limited) return NO_MEMORY;
  if (!mayEvict) return UNMET;
  // The system has refused memory, and the arena is so small that emptying all shards might not be enough. So only the
  // write's own shard evicts, and the others lose nothing in vain.
  if (arena.failure && arena.pageCount < 2 * shortage.pages + siblings.length * (SPARE_PAGES + 2)) {
    if (operation.evictsHere) return NO_MEMORY;
    operation.evictsHere = true;
    return undefined;
  }
  // If its own shard had too little the last time, the others must give.
  const wanted = operation.evictsHere ? { ...shortage, isSmall: false } : shortage;
  operation.evictsHere = !evictElsewhere(siblings, shard, wanted, operation.now);
  return undefined;
}

/** Makes the operation's draft the entry that a write describes. Returns false if that is too big. */
export function fillDraft(
  store: Store,
  { key, now }: Operation,
  value: Write['value'],
  options: WriteOptions | undefined,
  cost: number,
): boolean {
  draft.reset(value);
  draft.birth = (now - store.epoch) | 0;
  if (store.lifeWindow !== Infinity) draft.deadline = now + store.lifeWindow;
  if (store.countsRequests) draft.extras = HAS_REQUESTS;
  if (cost !== 1) draft.setCost(cost);
  if (options !== undefined) applyOptions(store, options, now);
  noteDeadline(store, draft.deadline);
  return draft.measure(key, store.plainKeyWords) <= store.maxEntryWords;
}

function applyOptions(store: Store, options: WriteOptions, now: number): void {
  const { ttl, deadline, grace, staleWhileRevalidate, staleIfError, account, tags } = options;
  if (deadline !== undefined) draft.deadline = deadline;
  else if (ttl !== undefined) draft.deadline = deadlineAfter(ttl, now);
  if (deadline === undefined ? ttl !== undefined : !options.renewable) draft.flags |= OWN_DEADLINE;
  const hasGrace = grace || staleWhileRevalidate !== undefined || staleIfError !== undefined;
  if (hasGrace && draft.deadline !== Infinity) draft.setGrace(grace ?? 0, staleWhileRevalidate, staleIfError);
  if (options.absent) draft.flags |= ABSENT;
  if (options.transient) draft.extras |= TRANSIENT;
  if (account !== undefined) {
    store.control.raise(ACCOUNTING);
    draft.setAccount(account.id);
  }
  if (tags !== undefined && tags.length > 0) {
    draft.setTags(encodeTags(tags, store.seed));
    draft.tagVersion = NO_VERSION_YET;
  }
}

/** A `ttl` of 0 means no end. */
export const deadlineAfter = (ttl: number, now: number): number => (ttl === 0 ? Infinity : now + ttl);

/** Comes before a deadline is stored: from then on, writers and the sweep have to look at the clock. */
export function noteDeadline(store: Store, deadline: number): void {
  if (deadline === Infinity) return;
  store.control.raise(EXPIRING);
  if (hasFakeTimers()) store.onDeadline?.(deadline);
}
