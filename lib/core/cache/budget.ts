import type { Shard } from '../shard/shard.js';
import { type Control, MAX_COST } from '../threads/control.js';

/** Sums of fractions are a little off. A total may pass the budget by this share of it. */
const TOLERANCE = 1e-12;
/** A shard that holds more than this much of its even share makes room itself. A leaner one leaves that to the fattest. */
const OWN_SHARE = 0.9;
export const NO_SHARD = -1;
const NO_COSTS = new Float64Array(0);

/**
 * The one cost budget of all shards. Each publishes its cost before it unlocks, so a writer adds them up without their
 * locks.
 */
export class Budget {
  private readonly floats: Float64Array;
  /** What each shard has published. While entries move to new shards, the old ones come first in the order of ids. */
  private costs: Float64Array = NO_COSTS;
  private oldCosts: Float64Array = NO_COSTS;
  private firstId = 0;
  /** The budget until someone sets another. */
  private configured = Infinity;

  constructor(control: Control) {
    this.floats = control.floats;
  }

  configure(maxCost: number, firstId: number, costs: Float64Array, oldCosts: Float64Array = NO_COSTS): void {
    this.configured = maxCost;
    this.firstId = firstId;
    this.costs = costs;
    this.oldCosts = oldCosts;
  }

  get max(): number {
    const set = this.floats[MAX_COST]!;
    return set === 0 ? this.configured : set;
  }

  set max(value: number) {
    this.floats[MAX_COST] = value;
  }

  /** Keeps the budget as it is, also when the config gets another. */
  pin(): void {
    this.floats[MAX_COST] = this.max;
  }

  get limited(): boolean {
    return this.max !== Infinity;
  }

  get share(): number {
    return this.max / this.costs.length;
  }

  /** Whether the budget is passed if the locked shard takes on this much more. */
  isPassed(shard: Shard, more: number): boolean {
    return this.limited && this.total(shard.id, shard.cost) + more > this.ceiling;
  }

  /** Whether the locked shard should evict before it takes on this much more. */
  wantsEviction(shard: Shard, more: number): boolean {
    if (!this.limited || shard.count === 0) return false;
    return (shard.cost > OWN_SHARE * this.share || shard.cost + more > this.ceiling) && this.isPassed(shard, more);
  }

  /** If the budget is passed: the id of the shard that holds the most, or `spared` if no other holds any. Otherwise NO_SHARD. */
  fattest(spared: number): number {
    if (this.total(NO_SHARD, 0) <= this.ceiling) return NO_SHARD;
    let fattest = spared;
    for (let id = this.firstId, most = 0; id <= this.lastId; id++) {
      if (id === spared || this.costOf(id) <= most) continue;
      most = this.costOf(id);
      fattest = id;
    }
    return fattest;
  }

  private get ceiling(): number {
    return this.max * (1 + TOLERANCE);
  }

  /**
   * The sum of all shards, with `cost` in place of what the shard `id` has published. It is always added up in one way:
   * if fattest() and isPassed() could disagree, a shard would be asked for ever to evict, and never do so.
   */
  private total(id: number, cost: number): number {
    let sum = 0;
    // The new shards first, so that an entry which moves meanwhile may be missed, but is not counted twice.
    for (let i = this.lastId; i >= this.firstId; i--) sum += i === id ? cost : this.costOf(i);
    return sum;
  }

  private costOf(id: number): number {
    const { oldCosts } = this;
    const index = id - this.firstId;
    return index < oldCosts.length ? oldCosts[index]! : this.costs[index - oldCosts.length]!;
  }

  private get lastId(): number {
    return this.firstId + this.oldCosts.length + this.costs.length - 1;
  }
}
