/** Work on all shards. It takes one lock at a time, each for a short while. */
import { checkAmount } from '../arguments.js';
import type { Config } from '../config.js';
import { BigCacheError } from '../errors.js';
import { moveBudgetFor } from '../policy/policy.js';
import { PLAIN_WORDS } from '../shard/entry.js';
import { maySweepAhead, sweepAhead } from '../shard/maintenance.js';
import { RemoveReason } from '../shard/reason.js';
import { NO_TIME, type Shard } from '../shard/shard.js';
import { BUCKET_BYTES } from '../shard/table.js';
import { checkTags } from '../tags/tag-list.js';
import { ACCOUNTING, EVICTING, EXPIRING, WATCHED } from '../threads/control.js';
import { FULL_LOAD } from './allocator.js';
import { NO_SHARD } from './budget.js';
import type { Engine } from './engine.js';
import type { Store } from './store.js';

/** The most entries that one turn of a lock removes. */
const BATCH = 1024;
/** The shard with the highest cost sheds this share of it, and then the shards are compared again. */
const SHED_SHARE = 1 / 64;
/** Hints allocate no more than this. */
const MAX_HINTED_BYTES = 2 ** 30;

function shed(shard: Shard, store: Store): void {
  const leastCost = shard.cost * (1 - SHED_SHARE);
  const waiting = shard.outbox.ring.liveWords;
  let moveBudget = moveBudgetFor(0);
  for (let left = BATCH; left > 0 && shard.count > 0 && shard.cost >= leastCost; left--) {
    if (!store.budget.isPassed(shard, 0) || shard.outbox.hasSwollenSince(waiting)) return;
    if (maySweepAhead(shard, shard.now)) sweepAhead(shard);
    else moveBudget = store.allocators[shard.id]!.evict(moveBudget);
  }
}

/** Brings the cost within the budget, by evicting from the shards with the highest cost. The one just `written` comes last. */
export function enforceBudget(engine: Engine, written: number, now: number): void {
  while (!engine.isClosed && engine.store.budget.limited) {
    if (!engine.run((store) => shedOnce(store, written, now))) return;
  }
}

/** Does one turn of that. False if the cost is within the budget. */
export function shedOnce(store: Store, written: number, now: number): boolean {
  store.follow();
  const fattest = store.budget.fattest(written);
  store.allocators[fattest]?.shard.write(now, shed, store);
  return fattest !== NO_SHARD;
}

export function updateMaxCost(engine: Engine, maxCost: number): void {
  if (checkAmount('maxCost', maxCost) === 0) {
    throw new BigCacheError('ERR_INVALID_ARGUMENT', 'maxCost must be above 0; Infinity lifts the budget');
  }
  const now = engine.now();
  engine.run((store) => {
    if (maxCost !== Infinity) store.control.raise(EVICTING | WATCHED);
    store.budget.max = maxCost;
    // Shards publish their cost only while there is a budget. Taking each lock also shows the new one to its writers.
    for (const shard of store.shards) shard.inspect(now, () => undefined);
  });
  enforceBudget(engine, NO_SHARD, now);
}

export function invalidateTags(engine: Engine, tags: readonly string[]): void {
  for (const tag of checkTags(tags, false)) while (!engine.run((store) => store.invalidations.invalidate(tag)));
}

/** Removes a batch of entries one by one, and returns how many. */
function removeSome(shard: Shard): number {
  let removed = 0;
  const waiting = shard.outbox.ring.liveWords;
  for (; removed < BATCH && shard.count > 0 && !shard.outbox.hasSwollenSince(waiting); removed++) {
    shard.removeAs(shard.main.oldest() || shard.window.oldest(), RemoveReason.Cleared);
  }
  return removed;
}

/** Whether callbacks or accounts need to be told of each entry. */
const wantsEach = (store: Store): boolean => store.reports.reasons !== 0 || store.control.has(ACCOUNTING);

function removeAll(shard: Shard, store: Store): void {
  if (wantsEach(store)) while (removeSome(shard) > 0);
  shard.clear();
}

export function reset(engine: Engine): void {
  const now = engine.nowIf(EXPIRING);
  for (const shard of engine.store.eachShard()) {
    // Batches for as many entries as there were at first. What writers have added meanwhile goes in the last turn.
    for (let left = wantsEach(engine.store) ? shard.count : 0; left > 0; ) {
      left -= engine.run(() => shard.write(now, removeSome)) || left;
    }
    engine.run((store) => shard.write(now, removeAll, store));
  }
}

/** Allocates what the hints of a new cache ask for. They are no promise, so memory that cannot be had is no error. */
export function followHints(engine: Engine, config: Config): void {
  const { settings, shards } = engine.store;
  const entryBytes = (config.maxEntrySize ?? 0) + PLAIN_WORDS * 4;
  const mostBytes = Math.min((settings.shardBytes * shards.length) / 2, MAX_HINTED_BYTES);
  const entries = Math.min(config.maxEntriesInWindow ?? 0, mostBytes / entryBytes);
  for (const [index, shard] of entries === 0 ? [] : shards.entries()) {
    shard.arena.allocate((entries * entryBytes) / settings.arenas);
    expectEntries(engine, index, entries, entryBytes);
  }
}

/** Sizes one shard's index for its share of so many entries of this size, or of as many as the cache can hold. */
export function expectEntries(engine: Engine, index: number, entries: number, entryBytes: number): void {
  const { settings, shards, budget } = engine.store;
  const bucketBytes = BUCKET_BYTES / FULL_LOAD;
  const own = Math.min(entries / shards.length, settings.shardBytes / (entryBytes + bucketBytes), budget.share);
  const pages = Math.floor((own * bucketBytes) / settings.pageBytes);
  shards[index]?.write(NO_TIME, ({ free, table, isServing }) => {
    const missing = isServing && settings.change === undefined ? pages - table.array.pageCount : 0;
    if (missing > 0 && free.reserve(missing)) table.resize(pages);
  });
}
