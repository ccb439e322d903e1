import { HASH } from '../shard/entry.js';
import { POLICY_STATE } from '../shard/header.js';
import type { Ring } from '../shard/ring.js';
import type { Shard } from '../shard/shard.js';
import type { Policy, Pressure } from './policy.js';

const WINDOW_SHARE = 0.1;
const ROWS = 4;
/** A key's counters lie in one block of 16 words, four words to a row. */
const BLOCK_WORDS = 16;
const COUNTER_MAX = 15;
const COUNTERS_PER_ENTRY = 8;
/** Admissions since the counters were last halved. */
const ADMISSIONS = POLICY_STATE;

/** New entries pass a window; to enter the main ring they must be more frequent than its oldest entry. */
export class TinyLfu implements Policy {
  private readonly shard: Shard;
  private readonly pressure: Pressure;
  private readonly counters: number;

  /** `counters` is this shard's share of numCounters, or 0. */
  constructor(shard: Shard, pressure: Pressure, counters: number) {
    this.shard = shard;
    this.pressure = pressure;
    this.counters = counters;
  }

  recordRead(hash: number): void {
    if (this.shard.sketch.pageCount === 0) return;
    const { words } = this.shard.pages;
    const block = this.block(hash);
    const bits = Math.imul(hash, 0x9e3779b1) >>> 12;
    for (let row = 0; row < ROWS; row++) {
      const word = block + row * 4 + ((bits >> (row * 5)) & 3);
      const shift = ((bits >> (row * 5 + 2)) & 7) * 4;
      const value = words[word]!;
      if (((value >>> shift) & COUNTER_MAX) < COUNTER_MAX) words[word] = value + (1 << shift);
    }
  }

  sketchPages(): number {
    const counters = this.counters || (this.shard.count + 1) * COUNTERS_PER_ENTRY;
    return Math.ceil(counters / 8 / this.shard.pages.size);
  }

  admit(_hash: number, size: number, cost: number): Ring {
    const { shard } = this;
    if (++shard.totals[ADMISSIONS]! > 4 * shard.count + 64) this.age();
    return this.pressure.isFull(size, cost) || shard.window.count < WINDOW_SHARE * shard.count
      ? shard.window
      : shard.main;
  }

  evict(): void {
    const { shard } = this;
    const candidate = shard.window.count > WINDOW_SHARE * shard.count ? shard.window.oldest() : 0;
    const victim = shard.main.oldest();
    if (candidate === 0 || victim === 0) {
      shard.evict(victim || shard.window.oldest());
    } else if (this.frequency(candidate) > this.frequency(victim)) {
      shard.evict(victim);
      shard.move(candidate, shard.main, 0);
    } else {
      shard.evict(candidate);
      shard.move(victim, shard.main, 0);
    }
  }

  private block(hash: number): number {
    const { sketch, pages } = this.shard;
    const blocks = (sketch.pageCount * pages.size) / BLOCK_WORDS;
    return sketch.address(Math.floor(((hash >>> 0) / 2 ** 32) * blocks) * BLOCK_WORDS);
  }

  private frequency(entry: number): number {
    if (this.shard.sketch.pageCount === 0) return 0;
    const { words } = this.shard.pages;
    const block = this.block(words[entry + HASH]!);
    const bits = Math.imul(words[entry + HASH]!, 0x9e3779b1) >>> 12;
    let least = COUNTER_MAX;
    for (let row = 0; row < ROWS; row++) {
      const value = words[block + row * 4 + ((bits >> (row * 5)) & 3)]!;
      least = Math.min(least, (value >>> (((bits >> (row * 5 + 2)) & 7) * 4)) & COUNTER_MAX);
    }
    return least;
  }

  private age(): void {
    const { sketch, pages, totals } = this.shard;
    totals[ADMISSIONS] = 0;
    for (const start of sketch.directory) {
      for (let i = start; i < start + pages.size; i++) pages.words[i] = (pages.words[i]! >>> 1) & 0x77777777;
    }
  }
}
