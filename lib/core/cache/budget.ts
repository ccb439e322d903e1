import type { Shard } from '../shard/shard.js';
import { type Control, MAX_COST } from '../threads/control.js';

/** Sums of fractions are a little off. A total may pass the budget by this share of it. */
const TOLERANCE = 1e-12;
/** A shard that holds more than this much of its even share makes room itself. A leaner one leaves that to the fattest. */
const OWN_SHARE = 0.9;
export const NO_SHARD = -1;

/**
 * The one cost budget of all shards. Each publishes its cost before it unlocks, so a writer adds them up without their
 * locks, and never holds two.
 */
export class Budget {
  private readonly floats: Float64Array;
  private readonly costs: Float64Array;
  private readonly first: number;

  /** `first` is the budget until someone sets another. */
  constructor(control: Control, shards: number, first: number) {
    this.floats = control.floats;
    this.costs = control.costs.subarray(0, shards);
    this.first = first;
  }

  get max(): number {
    const set = this.floats[MAX_COST]!;
    return set === 0 ? this.first : set;
  }

  set max(value: number) {
    this.floats[MAX_COST] = value;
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
    const { costs } = this;
    if (this.total(NO_SHARD, 0) <= this.ceiling) return NO_SHARD;
    let fattest = spared;
    for (let i = 0, most = 0; i < costs.length; i++) {
      if (i === spared || costs[i]! <= most) continue;
      most = costs[i]!;
      fattest = i;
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
    const { costs } = this;
    let sum = 0;
    for (let i = 0; i < costs.length; i++) sum += i === id ? cost : costs[i]!;
    return sum;
  }
}
