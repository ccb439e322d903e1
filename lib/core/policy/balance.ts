import { costOf, sizeOf } from '../shard/entry.js';
import type { Shard } from '../shard/shard.js';
import { type Pressure, SHORTFALL, WINDOW_SHIFT } from './policy.js';

const FIRST_WINDOW = 0.03;
const LEAST_WINDOW = 0.01;
const MOST_WINDOW = 0.8;
/** The entries by which the window grows or shrinks for each ghost that is missed. */
const STEP = 2;
/** The part of the running mean that one eviction decides. */
const SMOOTHING = 1 / 64;
/** A higher load means that the budget was just cut, or that one entry dwarfs it. The mean should soon forget that. */
const MAX_LOAD = 32;

/**
 * How a shard is divided between its window and its main ring. Amounts are weights: shares of the shard's part of
 * whichever budget is the scarcer, cost or bytes.
 */
export class Balance {
  private readonly shard: Shard;
  private readonly pressure: Pressure;
  /** The weight of a unit of cost and of a word, as of the last measure(). One of them is 0. */
  private perCost = 0.5;
  private perWord = 0.5;

  constructor(shard: Shard, pressure: Pressure) {
    this.shard = shard;
    this.pressure = pressure;
  }

  /** The share of the shard that the window should have. */
  get window(): number {
    return FIRST_WINDOW + this.shard.totals[WINDOW_SHIFT]!;
  }

  /** The weight that the main ring may still take on; negative if it holds too much. */
  get mainRoom(): number {
    const { main, totals } = this.shard;
    return (1 - this.window) * (1 - totals[SHORTFALL]!) - this.weigh(main.liveWords, main.cost);
  }

  /** The weight of all entries. */
  get load(): number {
    const { main, window, cost } = this.shard;
    return this.weigh(main.liveWords + window.liveWords, cost);
  }

  /** Finds out which budget is the scarcer. Weights hold until the lock is released. */
  measure(): void {
    const { main, window, cost } = this.shard;
    const perCost = 1 / this.pressure.costShare;
    const perWord = 1 / this.pressure.wordShare;
    const byCost = cost * perCost > (main.liveWords + window.liveWords) * perWord;
    this.perCost = byCost ? perCost : 0;
    this.perWord = byCost ? 0 : perWord;
  }

  weigh(size: number, cost: number): number {
    return this.perWord === 0 ? cost * this.perCost : size * this.perWord;
  }

  weightOf(entry: number): number {
    const { words } = this.shard.arena;
    return this.perWord === 0 ? costOf(words, entry) * this.perCost : sizeOf(words, entry) * this.perWord;
  }

  /**
   * Learns what the shard holds when it is full, which dead bytes and the other shards have a say in. The mean is
   * steady where the load is not: a quota that swung with each large entry would pump a scan through the main ring.
   */
  noteFull(): void {
    const { totals } = this.shard;
    totals[SHORTFALL]! += (1 - Math.min(this.load, MAX_LOAD) - totals[SHORTFALL]!) * SMOOTHING;
  }

  /** Gives the window more for positive `votes`, and the main ring more for negative ones. */
  shift(votes: number): void {
    const wanted = this.window + (votes * STEP) / Math.max(1, this.shard.count);
    this.shard.totals[WINDOW_SHIFT] = Math.max(LEAST_WINDOW, Math.min(MOST_WINDOW, wanted)) - FIRST_WINDOW;
  }
}
