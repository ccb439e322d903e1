/** Work on all shards. It takes one lock at a time, each for a short while. */
import { checkAmount } from '../arguments.js';
import { BigCacheError } from '../errors.js';
import { MOVE_ALLOWANCE } from '../policy/policy.js';
import { RemoveReason } from '../shard/reason.js';
import { clear } from '../shard/recovery.js';
import type { Shard } from '../shard/shard.js';
import { ACCOUNTING, EVICTING, EXPIRING } from '../threads/control.js';
import type { Engine } from './engine.js';
import type { Store } from './store.js';

/** The entries that one turn of a lock removes. */
const BATCH = 1024;
/** Of its own cost, what the fattest shard sheds before it is asked again which is the fattest. */
const SHED_SHARE = 1 / 64;

function shed(shard: Shard, store: Store): void {
  const floor = shard.cost * (1 - SHED_SHARE);
  let moving = MOVE_ALLOWANCE;
  for (
    let left = BATCH;
    left > 0 && shard.count > 0 && shard.cost >= floor && store.budget.isPassed(shard, 0);
    left--
  ) {
    moving = store.rooms[shard.index]!.evict(moving);
  }
}

/** Has the fattest shard evict, if the budget is passed. Returns whether it was. */
function shedOnce(store: Store, spared: number, now: number): boolean {
  const shard = store.shards[store.budget.fattest(spared)];
  if (shard === undefined) return false;
  shard.now = now;
  shard.write(shed, store);
  return true;
}

/** Brings the cost within the budget, at the expense of other shards than the one just written to. */
export function enforceBudget(store: Store, spared: number, now: number): void {
  while (store.budget.limited && shedOnce(store, spared, now));
}

export function updateMaxCost(engine: Engine, maxCost: number): void {
  if (checkAmount('maxCost', maxCost) === 0) {
    throw new BigCacheError('ERR_INVALID_ARGUMENT', 'maxCost must be above 0; Infinity lifts the budget');
  }
  const now = engine.now();
  const { store } = engine;
  if (maxCost !== Infinity) store.control.raise(EVICTING);
  store.budget.max = maxCost;
  // Shards publish their cost only while there is a budget. Taking each lock also shows the new one to its writers.
  for (const shard of store.shards) shard.inspect(() => store.budget.publish(shard), undefined);
  while (!engine.isClosed && store.budget.limited && shedOnce(store, -1, now)) engine.settle();
  engine.settle();
}

/** Removes up to `limit` entries one by one, and returns how many are left. */
function removeSome(shard: Shard, limit: number): number {
  for (let left = limit; left > 0 && shard.count > 0; left--) {
    const entry = shard.main.oldest() || shard.window.oldest();
    shard.remove(entry, shard.fate(entry) || RemoveReason.Cleared);
  }
  return shard.count;
}

function removeAll(shard: Shard, store: Store): void {
  if (wantsEach(store)) removeSome(shard, Infinity);
  clear(shard);
}

/** Whether callbacks or accounts need to hear of each entry. */
const wantsEach = (store: Store): boolean => store.reasons !== 0 || store.control.has(ACCOUNTING);

export function reset(engine: Engine): void {
  const now = engine.store.control.has(EXPIRING) ? engine.now() : Number.NaN;
  const { store } = engine;
  for (const shard of store.shards) {
    // Batches for as many entries as there were at first; what writers have added meanwhile goes in the last turn.
    for (let left = wantsEach(store) ? Infinity : 0; left > BATCH && !engine.isClosed; engine.settle()) {
      shard.now = now;
      left = Math.min(left - BATCH, shard.write(removeSome, BATCH));
    }
    shard.now = now;
    shard.write(removeAll, engine.store);
    engine.settle();
  }
}
