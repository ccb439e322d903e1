/** The slow path of a write, as far as it runs under the shard's lock. */
import { dropLease } from '../load/lease-record.js';
import { ABSENT, costOf, HAS_REQUESTS, HAS_TAGS, META, POLICY_BIT, requestsOf } from '../shard/entry.js';
import { ADDED, COST_ADDED, DELETE_HITS, DELETE_MISSES, REJECTED, UPDATED } from '../shard/header.js';
import { isDue, sweepForWrite } from '../shard/maintenance.js';
import { REFUSAL } from '../shard/outbox.js';
import { RemoveReason } from '../shard/reason.js';
import type { Ring } from '../shard/ring.js';
import type { Shard } from '../shard/shard.js';
import {
  type Locked,
  NEEDS_PAGES,
  NO_RING,
  NO_VERSION_YET,
  type Operation,
  REFUSED,
  STORED,
  TOO_BIG,
  UNMET,
} from './operation.js';
import { shortageOf } from './reclaim.js';
import type { Store } from './store.js';

export const putAlways: Locked<number> = (shard, store, operation) =>
  put(shard, store, operation, shard.table.find(operation.key));

export const putIfAbsent: Locked<number> = (shard, store, operation) => {
  const entry = shard.table.find(operation.key);
  return shard.isLive(entry) ? UNMET : put(shard, store, operation, entry);
};

/** As `putIfAbsent`, if that evicts nothing. So the policy has nothing to judge. */
export const putInSpareRoom: Locked<number> = (shard, store, operation) => {
  const entry = shard.table.find(operation.key);
  if (shard.isLive(entry) || store.budget.isPassed(shard, operation.draft.cost)) return UNMET;
  if (store.hasSketch) store.allocators[shard.id]!.growSketch();
  operation.ring = shard.main.id;
  return put(shard, store, operation, entry);
};

/** Removes whatever the key has. Returns whether that was a live entry. */
export const removeEntry: Locked<boolean> = (shard, _store, { key }) => {
  dropLease(shard, key);
  const entry = shard.table.find(key);
  const isLive = shard.isLive(entry);
  if (entry !== 0) shard.removeAs(entry, RemoveReason.Deleted);
  shard.totals[isLive ? DELETE_HITS : DELETE_MISSES]!++;
  return isLive;
};

/** Ends a write as refused, without a try. */
export const putNothing: Locked<number> = (shard, store, operation) =>
  refuse(shard, store, operation, shard.table.find(operation.key));

/** Stores the measured draft. `entry` is what the key has now, live or not, or 0. */
export function put(shard: Shard, store: Store, operation: Operation, entry: number): number {
  const { key, draft } = operation;
  const old = shard.isLive(entry) ? entry : 0;
  if (old !== entry) shard.removeAs(entry, RemoveReason.Replaced);
  if (draft.extras !== 0) completeExtras(shard, store, operation, old);
  if (draft.cost > store.budget.max || draft.cost === Infinity) return refuse(shard, store, operation, old);
  const { words } = shard.arena;
  if (old !== 0 && draft.fits(words, old) && (draft.extras === 0 || mayOverwrite(shard, operation, old))) {
    dropLease(shard, key);
    count(shard, UPDATED, draft.cost);
    shard.overwrite(old, draft);
  } else {
    const outcome = insert(shard, store, operation, old);
    if (outcome !== STORED) return outcome;
  }
  if (isDue(shard, shard.now)) sweepForWrite(shard, draft.size);
  return STORED;
}

/** Adds the draft's value to that of a live entry which has the capacity for it. */
export function putAfter(shard: Shard, { key, draft }: Operation, entry: number): number {
  dropLease(shard, key);
  count(shard, UPDATED, costOf(shard.arena.words, entry));
  shard.append(entry, draft);
  return STORED;
}

/** Stores the draft as the internal record of its key, which has none. */
export function putRecord(shard: Shard, store: Store, operation: Operation): number {
  const { key, draft } = operation;
  const { internal } = shard;
  const allocator = store.allocators[shard.id]!;
  draft.cost = 0;
  if (draft.measureExtended(key) > store.settings.maxEntryWords) return TOO_BIG;
  const indexPages = allocator.indexPagesNeeded();
  if (!reservePages(store, shard, operation, internal, indexPages, 0)) return NEEDS_PAGES;
  const pages = internal.pagesFor(draft.size, draft.prefix);
  allocator.makeRoom(internal, draft, indexPages);
  key.toggleInternal();
  draft.measureExtended(key);
  shard.insert(internal, key, draft);
  key.toggleInternal();
  allocator.compactAfterGrowth(internal, pages);
  return STORED;
}

function insert(shard: Shard, store: Store, operation: Operation, old: number): number {
  const { key, draft } = operation;
  const allocator = store.allocators[shard.id]!;
  const ring = old === 0 ? admit(shard, store, operation) : shard.ringOf(old);
  if (ring === undefined) return refuse(shard, store, operation, old);
  const isReady = allocator.isReady(ring, draft);
  const indexPages = isReady || old !== 0 ? 0 : allocator.indexPagesNeeded();
  if (!isReady && !reservePages(store, shard, operation, ring, indexPages, old)) return NEEDS_PAGES;

  dropLease(shard, key);
  // Counted before anything is touched. If the thread dies on the way, a recovery finds the entry missing, and says so.
  if ((draft.flags & ABSENT) === 0) count(shard, old === 0 ? ADDED : UPDATED, draft.cost);
  const bits = old === 0 ? 0 : shard.arena.words[old + META]! & POLICY_BIT;
  if (old !== 0) shard.remove(old, (draft.flags & ABSENT) === 0 ? RemoveReason.Replaced : RemoveReason.Deleted);
  if (!isReady) allocator.makeRoom(ring, draft, indexPages);
  const pages = isReady ? 0 : ring.pagesFor(draft.size, draft.prefix);
  shard.insert(ring, key, draft, bits);
  if (pages > 0) allocator.compactAfterGrowth(ring, pages);
  return STORED;
}

/** The policy is asked once for each write, however often that is tried. */
function admit(shard: Shard, store: Store, operation: Operation): Ring | undefined {
  if (!store.hasSketch) return shard.main;
  if (operation.ring !== NO_RING) return shard.rings[operation.ring];
  const { key, draft } = operation;
  const allocator = store.allocators[shard.id]!;
  allocator.growSketch();
  const ring = allocator.policy.admit(key.hash, draft.size, draft.cost);
  operation.ring = ring?.id ?? NO_RING;
  return ring;
}

/** Whether the shard has the pages for a write, or is to evict for them. If not, it notes the shortage. */
function reservePages(
  store: Store,
  shard: Shard,
  operation: Operation,
  ring: Ring,
  indexPages: number,
  old: number,
): boolean {
  const allocator = store.allocators[shard.id]!;
  const pages = allocator.pagesNeeded(ring, operation.draft, indexPages) - (old === 0 ? 0 : shard.pagesFilledBy(old));
  if (shard.free.reserve(pages) || (operation.evictsHere && allocator.reserveForEviction(operation.draft))) return true;
  operation.shortage = shortageOf(allocator, pages, old !== 0);
  return false;
}

function completeExtras(shard: Shard, store: Store, { draft }: Operation, old: number): void {
  if ((draft.extras & HAS_TAGS) !== 0 && draft.tagVersion === NO_VERSION_YET)
    draft.tagVersion = store.invalidations.currentVersion();
  if ((draft.extras & HAS_REQUESTS) !== 0) draft.requests = old === 0 ? 0 : requestsOf(shard.arena.words, old);
}

/** Two drafts cannot be written in place: a higher cost may call for evictions, and a negative entry is counted apart. */
const mayOverwrite = (shard: Shard, { draft }: Operation, old: number): boolean =>
  (draft.flags & ABSENT) === 0 && draft.cost <= costOf(shard.arena.words, old);

function count({ totals }: Shard, field: number, cost: number): void {
  totals[field]!++;
  totals[COST_ADDED]! += cost;
}

/** The caller has said that the key has another value now, so the old one goes although the new one is refused. */
function refuse(shard: Shard, store: Store, { key, draft, throwsIfRefused }: Operation, old: number): number {
  if (!throwsIfRefused) {
    dropLease(shard, key);
    if (old !== 0) shard.removeAs(old, RemoveReason.Replaced);
  }
  if ((draft.flags & ABSENT) !== 0) return REFUSED;
  shard.totals[REJECTED]!++;
  if ((store.reports.reasons & (1 << REFUSAL)) !== 0) {
    store.reporting(shard.id, draft.size);
    shard.outbox.addRefusal(key, draft);
  }
  return REFUSED;
}
