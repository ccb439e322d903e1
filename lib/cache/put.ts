/** The one write path, as far as it runs under the shard's lock. It works on the current key and the current draft. */

import { Draft } from '../shard/draft.js';
import { costOf, extraOf, HAS_REQUESTS, META, POLICY_BITS, ringOf } from '../shard/entry.js';
import { ADDED, COST_ADDED, REJECTED, UPDATED } from '../shard/header.js';
import { currentKey } from '../shard/key.js';
import { RemoveReason } from '../shard/reason.js';
import { ALIVE, type Shard } from '../shard/shard.js';
import { dropLease } from './lease.js';
import type { Store } from './store.js';

// How a write ends. An exception under the lock would call for a repair, so failures are results too.
export const STORED = 0;
/** Its condition did not hold. */
export const UNMET = 1;
export const REFUSED = 2;
export const TOO_BIG = 3;
export const NO_MEMORY = 4;

/** The entry of the write in progress. Like the current key, it is filled in after the last of the user's code. */
export const draft = new Draft(currentKey);

/** The live entry with the current key, or 0. One that is expired or invalidated is removed on the way. */
export function findLive(shard: Shard): number {
  const entry = shard.table.find(currentKey);
  if (entry === 0) return 0;
  const fate = shard.fate(entry);
  if (fate === ALIVE) return entry;
  shard.remove(entry, fate);
  return 0;
}

/** Stores the draft in place of `old`, which is what findLive() returned. */
export function put(store: Store, shard: Shard, old: number): number {
  const { pages, totals } = shard;
  const { size, cost } = draft;
  if (cost > store.budget.max || cost === Infinity) return refuse(shard, old);
  const room = store.rooms[shard.index]!;
  const oldMeta = old === 0 ? 0 : pages.words[old + META]!;
  if ((draft.flags & HAS_REQUESTS) !== 0) draft.requests = old === 0 ? 0 : extraOf(pages, old, HAS_REQUESTS, 0);

  if (old !== 0 && draft.fits(pages, old) && cost <= costOf(pages, old)) {
    dropLease(shard);
    totals[UPDATED]!++;
    totals[COST_ADDED]! += cost;
    shard.overwrite(old, draft);
    room.tidy(shard.rings[ringOf(oldMeta)]!, 0);
    return STORED;
  }

  if (old === 0 && store.settings.sketchPages !== 0) room.feedSketch();
  const ring = old === 0 ? room.policy.admit(currentKey.hash, size, cost) : shard.rings[ringOf(oldMeta)];
  if (ring === undefined) return refuse(shard, old);
  const ready = room.isReady(ring, size, cost);
  if (!ready && !room.grow(ring, size)) return NO_MEMORY;
  dropLease(shard);
  // Counted before anything is touched: if the thread dies on the way, a recovery finds the entry missing, and says so.
  totals[old === 0 ? ADDED : UPDATED]!++;
  totals[COST_ADDED]! += cost;
  if (old !== 0) shard.remove(old, RemoveReason.Replaced);
  if (!ready) room.clear(ring, size, cost);
  shard.insert(ring, draft, oldMeta & POLICY_BITS);
  room.tidy(ring, size);
  return STORED;
}

/** Stores the draft, whose key has no entry, if that evicts nothing. So there is nothing for the policy to judge. */
export function putInSpareRoom(store: Store, shard: Shard): number {
  const { main, totals } = shard;
  const { size, cost } = draft;
  const room = store.rooms[shard.index]!;
  if (store.settings.sketchPages !== 0) room.feedSketch();
  if (!room.grow(main, size)) return NO_MEMORY;
  if (!room.clear(main, size, cost, false) || store.budget.isPassed(shard, cost)) return UNMET;
  draft.requests = 0;
  dropLease(shard);
  totals[ADDED]!++;
  totals[COST_ADDED]! += cost;
  shard.insert(main, draft);
  return STORED;
}

/** The caller has said that the key has another value now, so the old one goes although the new one is refused. */
function refuse(shard: Shard, old: number): number {
  dropLease(shard);
  if (old !== 0) shard.remove(old, RemoveReason.Replaced);
  shard.totals[REJECTED]!++;
  return REFUSED;
}
