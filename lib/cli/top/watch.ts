import { setTimeout } from 'node:timers/promises';
import type { Stats } from '../../index.js';
import type { Inspector } from '../../internal.js';
import { HotKeys } from './hot-keys.js';
import { Survey } from './survey.js';

/** The samples of reads are collected this often. In between, a survey works for a part of the time. */
const TICK_MS = 10;
const FIRST_SURVEY_MS = 7;
const LATER_SURVEY_MS = 2;
/** A survey is repeated after so many times its own work, so that it takes a small share of a core. */
const SURVEY_REST = 30;
/** It is repeated sooner if the cache has grown or shrunk by this share, as after `del`. */
const LARGE_CHANGE = 0.1;
const SHORT_SURVEY_REST = 5;
const MAX_HISTORY = 120;

/** What a cache has done in a second. `ratio` is NaN if nothing was read. */
export type Rates = Record<'reads' | 'ratio' | 'misses' | 'writes' | 'evictions' | 'expiries', number>;

interface Reading {
  readonly stats: Stats;
  readonly at: number;
}

/** Gathers all that `top` shows. */
export class Watch {
  readonly hotKeys: HotKeys;
  /** The rates of each period, the latest last. */
  readonly history: Rates[] = [];
  /** The last whole survey, or else the first as far as it has come. */
  survey: Survey;
  #running: Survey;
  readonly #first: Reading;
  #last: Reading;

  constructor(readonly inspector: Inspector) {
    this.hotKeys = new HotKeys(inspector);
    this.survey = this.#running = new Survey(inspector);
    this.#first = this.#last = this.#read();
  }

  /** The rates over all periods. */
  get meanRates(): Rates {
    return ratesBetween(this.#first, this.#last);
  }

  /** Watches for one more period. */
  async run(milliseconds: number): Promise<void> {
    const end = this.#last.at + milliseconds;
    for (let now = performance.now(); now < end; now = performance.now()) {
      this.hotKeys.collect();
      this.#advanceSurvey(now);
      await setTimeout(Math.max(1, Math.min(now + TICK_MS, end) - performance.now()));
    }
    this.hotKeys.collect();
    const reading = this.#read();
    if (this.history.push(ratesBetween(this.#last, reading)) > MAX_HISTORY) this.history.shift();
    this.#last = reading;
  }

  #advanceSurvey(now: number): void {
    const { survey } = this;
    if (this.#running.done === 1) {
      const change = Math.abs(this.#last.stats.usedBytes - survey.usedBytes);
      const rest = change > LARGE_CHANGE * survey.usedBytes ? SHORT_SURVEY_REST : SURVEY_REST;
      if (now < survey.startedAt + Math.max(1000, rest * survey.workedMs)) return;
      this.#running = new Survey(this.inspector);
    }
    this.#running.advance(this.#running === survey ? FIRST_SURVEY_MS : LATER_SURVEY_MS);
    if (this.#running.done === 1) this.survey = this.#running;
  }

  #read(): Reading {
    return { stats: this.inspector.cache.stats(), at: performance.now() };
  }
}

function ratesBetween(before: Reading, after: Reading): Rates {
  // A count goes down when somebody calls resetStats().
  const rate = (name: Exclude<keyof Stats, 'evictedLifetimes'>): number =>
    (Math.max(0, after.stats[name] - before.stats[name]) * 1000) / (after.at - before.at);
  const reads = rate('hits') + rate('misses');
  return {
    reads,
    ratio: rate('hits') / reads,
    misses: rate('misses'),
    writes: rate('keysAdded') + rate('keysUpdated'),
    evictions: rate('keysEvicted'),
    expiries: rate('keysExpired'),
  };
}
