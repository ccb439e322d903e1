import { costOf, sizeOf } from '../shard/entry.js';
import type { Shard } from '../shard/shard.js';
import { type Pressure, SHORTFALL, WINDOW_SHIFT } from './policy.js';

/** The window's share of the shard: at the start, and its limits. */
const FIRST_WINDOW = 0.03;
const LEAST_WINDOW = 0.01;
const MOST_WINDOW = 0.8;
/** The entries by which the window grows or shrinks for each ghost that is missed. */
const STEP = 2;
/** The main ring may pass its quota by this many pages, but by no more than this share of the shard. */
const SLACK_PAGES = 2;
const MAX_SLACK = 0.01;
/** The weight of one eviction in the running mean of the load. */
const SMOOTHING = 1 / 64;
/** A higher load means that the budget was just cut, or that one entry dwarfs it. It would distort the mean for long. */
const MAX_LOAD = 32;

/**
 * How a shard is divided between its window and its main ring. Amounts are weights. A weight of 1 is the shard's even
 * share of the cache's cost or of its bytes, whichever is the scarcer.
 */
export class Balance {
  readonly #shard: Shard;
  readonly #pressure: Pressure;
  /** The weight of a unit of cost and of a word, as of the last measure(). One of them is 0. */
  #perCost = 0.5;
  #perWord = 0.5;

  constructor(shard: Shard, pressure: Pressure) {
    this.#shard = shard;
    this.#pressure = pressure;
  }

  /** The share of the shard that the window should have. */
  get window(): number {
    return FIRST_WINDOW + this.#shard.totals[WINDOW_SHIFT]!;
  }

  /** The weight that the main ring may still take on; negative if it holds too much. */
  get mainRoom(): number {
    const { main, totals } = this.#shard;
    return (1 - this.window) * (1 - totals[SHORTFALL]!) - this.weigh(main.liveWords, main.cost);
  }

  /** The weight of all entries. */
  get load(): number {
    const { main, window, cost } = this.#shard;
    return this.weigh(main.liveWords + window.liveWords, cost);
  }

  /** Finds out which budget is the scarcer. Weights hold until the lock is released. */
  measure(): void {
    const { main, window, cost } = this.#shard;
    const perCost = 1 / this.#pressure.costShare;
    const perWord = 1 / this.#pressure.wordShare;
    const byCost = cost * perCost > (main.liveWords + window.liveWords) * perWord;
    this.#perCost = byCost ? perCost : 0;
    this.#perWord = byCost ? 0 : perWord;
  }

  weigh(size: number, cost: number): number {
    return this.#perWord === 0 ? cost * this.#perCost : size * this.#perWord;
  }

  weightOf(entry: number): number {
    const { words } = this.#shard.arena;
    return this.#perWord === 0 ? costOf(words, entry) * this.#perCost : sizeOf(words, entry) * this.#perWord;
  }

  /**
   * Whether the main ring would be over its quota even without this entry. Bytes are freed and taken a page at a time,
   * so the quota swings, and the ring is given some slack. Without that it would give up good entries at each low, and
   * take in any candidate at each high, until a scan had replaced them all.
   */
  isMainOverfull(victim: number): boolean {
    const slack = Math.min(SLACK_PAGES * this.#shard.arena.pageWords * this.#perWord, MAX_SLACK);
    return -this.mainRoom > this.weightOf(victim) + slack;
  }

  /**
   * Learns what the shard holds when it is full, which depends on its dead bytes and on the other shards. It keeps a
   * running mean, so that the main ring's quota does not swing with each large entry.
   */
  noteFull(): void {
    const { totals } = this.#shard;
    totals[SHORTFALL]! += (1 - Math.min(this.load, MAX_LOAD) - totals[SHORTFALL]!) * SMOOTHING;
  }

  /** Gives the window more for positive `votes`, and the main ring more for negative ones. */
  shift(votes: number): void {
    const wanted = this.window + (votes * STEP) / Math.max(1, this.#shard.count);
    this.#shard.totals[WINDOW_SHIFT] = Math.max(LEAST_WINDOW, Math.min(MOST_WINDOW, wanted)) - FIRST_WINDOW;
  }
}
