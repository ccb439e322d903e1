import { META, POLICY_BIT, REWRITTEN, sizeOf } from '../shard/entry.js';
import type { Ring } from '../shard/ring.js';
import { ALIVE, type Shard } from '../shard/shard.js';
import { Balance } from './balance.js';
import * as block from './block.js';
import { type Ghost, MAIN_GHOST, MAX_FREQUENCY, WINDOW_GHOST } from './block.js';
import { moveCost, type Policy, type Pressure } from './policy.js';
import { Sketch } from './sketch.js';

/** The entry was in use on its last lap of the main ring, which earns it one idle lap. */
const SPARE_LAP = POLICY_BIT;

/** The entries that one eviction may move before it makes do with those that it has come to. */
const MOVES_PER_EVICTION = 8;

/** A candidate that was used in the window is credited with these reads, times the window's share of the shard. */
const RECENCY_CREDIT = 16;
/** One that was not needs this much of a lead, as the sketch is often wrong by as much. */
const NOISE = 1;
/** Reads count for their entry's weight, up to this ratio: the counters are too coarse for more. */
const MAX_WEIGHT_RATIO = 4;
/** An entry pushes out several if it is this many times as heavy as the average one. */
const SEVERAL = 2;
/** From this many times on it ages the sketch by its weight. Below, that would only let a scan of mixed sizes in. */
const MANY = 8;
/** How often a victim that has won goes to the young end, so that the next candidate meets another. */
const ROTATION = 1 / 8;

/** A number in [0, 1) that has nothing to do with a key's shard or block. */
const dieOf = (hash: number): number => (Math.imul(hash, 0x2c1b3c6d) >>> 0) * 2 ** -32;

/**
 * Keeps what is used. A new key enters the window, a FIFO queue. The window's oldest entry, the candidate, may then
 * take the place of the main ring's oldest unused entry, the victim, if the sketch says that it is read more often.
 *
 * A key that leaves is remembered for a while as a ghost. A miss for a ghost is a hit that its ring would have had
 * with a little more room, so it moves the border between the two: towards LRU where recency pays, towards LFU where not.
 */
export class TinyLfu implements Policy {
  private readonly shard: Shard;
  private readonly pressure: Pressure;
  private readonly sketch: Sketch;
  private readonly balance: Balance;
  /** The entries and the words that the eviction in progress may still move. */
  private movesLeft = 0;
  private wordsLeft = 0;

  /** `counters` is this shard's share of numCounters, or 0. */
  constructor(shard: Shard, pressure: Pressure, counters: number) {
    this.shard = shard;
    this.pressure = pressure;
    this.sketch = new Sketch(shard, counters);
    this.balance = new Balance(shard, pressure);
  }

  expectRead(hash: number): number {
    return this.sketch.prefetch(hash);
  }

  recordRead(place: number, hash: number, hit: boolean): void {
    const { words } = this.shard.arena;
    block.tally(words, place, hash, true);
    if (hit) block.mark(words, place, hash);
    else block.miss(words, this.sketch.ghostBlockOf(hash), hash);
  }

  sketchPages(): number {
    return this.sketch.pages;
  }

  sketchGrew(): void {
    this.sketch.grew();
  }

  admit(hash: number, size: number, cost: number): Ring | undefined {
    const { shard, sketch, balance } = this;
    if (!sketch.exists) return shard.main;
    balance.measure();
    const ghosts = sketch.ghostBlockOf(hash);
    // A key that was asked for just after the window let it go has shown its worth.
    const ring = block.isMissed(shard.arena.words, ghosts, WINDOW_GHOST, hash) ? shard.main : shard.window;
    this.countVotes(ghosts);
    const weight = balance.weigh(size, cost);
    const isLarge = weight * shard.count > SEVERAL * balance.load && weight > balance.window;
    // An entry that takes the room of many counts as many, or small ones that nobody reads any more would stay for long.
    // A large one may be refused, and must not wear down the very count that it needs to get in.
    const isMany = weight * shard.count > MANY * balance.load;
    sketch.age(isMany && !isLarge ? Math.min((weight * shard.count) / balance.load, shard.count) : 1);
    if (weight <= balance.mainRoom) return shard.main;
    return isLarge && this.pressure.isFull(size, cost) ? this.admitLarge(hash, weight) : ring;
  }

  evict(allowance: number): number {
    const { shard, sketch, balance } = this;
    if (!sketch.exists) {
      shard.evict(shard.main.oldest() || shard.window.oldest());
      return allowance;
    }
    this.movesLeft = MOVES_PER_EVICTION;
    this.wordsLeft = allowance;
    sketch.fit();
    balance.measure();
    balance.noteFull();
    if (this.fillMain() && this.passUsed()) this.choose(shard.window.oldest(), shard.main.oldest());
    return this.wordsLeft;
  }

  reprieves(entry: number): boolean {
    return this.sketch.exists && this.takeUse(entry);
  }

  /** An entry too large for the window cannot wait there. It would push out several, so it has to be worth it now. */
  private admitLarge(hash: number, weight: number): Ring | undefined {
    const { shard } = this;
    const victim = shard.main.oldest() || shard.window.oldest();
    if (shard.fate(victim) !== ALIVE || this.beats(hash, weight, 0, victim)) return shard.main;
    this.remember(hash, WINDOW_GHOST);
    return undefined;
  }

  /** Moves candidates to the main ring while it has room for them. False if one of them left the shard instead. */
  private fillMain(): boolean {
    const { shard, balance } = this;
    while (this.mayMove()) {
      const candidate = shard.window.oldest();
      if (candidate === 0 || balance.weightOf(candidate) > balance.mainRoom) break;
      if (!this.move(candidate, 0)) return false;
    }
    return true;
  }

  /** Sends the main ring's oldest entries round again while they are in use. False if one left the shard instead. */
  private passUsed(): boolean {
    const { main, arena } = this.shard;
    while (this.mayMove()) {
      const entry = main.oldest();
      if (entry === 0) break;
      const used = this.takeUse(entry);
      if (!used && (arena.words[entry + META]! & SPARE_LAP) === 0) break;
      if (!this.move(entry, used ? SPARE_LAP : 0)) return false;
    }
    return true;
  }

  /** Evicts the window's oldest entry or the main ring's. Either may be 0. */
  private choose(candidate: number, victim: number): void {
    const { balance } = this;
    if (victim === 0) this.evictAsGhost(candidate, WINDOW_GHOST);
    else if (candidate === 0) this.evictAsGhost(victim, MAIN_GHOST);
    // A main ring that holds too much gives up its victim, unless the moves ran out before an unused one was found.
    else if (this.mayMove() && -balance.mainRoom > balance.weightOf(victim)) this.evictAsGhost(victim, MAIN_GHOST);
    else this.duel(candidate, victim);
  }

  private duel(candidate: number, victim: number): void {
    const { shard, balance } = this;
    const hash = shard.hashOf(candidate);
    const credit = this.takeUse(candidate) ? (balance.window * RECENCY_CREDIT) | 0 : -NOISE;
    if (this.beats(hash, balance.weightOf(candidate), credit, victim)) {
      this.evictAsGhost(victim, MAIN_GHOST);
      if (this.wordsLeft > 0) this.move(candidate, 0);
      return;
    }
    // A large victim moves less often, so that small writes do not pay for copying it.
    const rotates = dieOf(hash) * sizeOf(shard.arena.words, victim) < ROTATION * sizeOf(shard.arena.words, candidate);
    this.evictAsGhost(candidate, WINDOW_GHOST);
    if (rotates && this.wordsLeft > 0) this.move(victim, 0);
  }

  /** Whether a key, with `credit` added to its reads, is worth more for its weight than the victim. */
  private beats(hash: number, weight: number, credit: number, victim: number): boolean {
    const theirs = this.frequency(this.shard.hashOf(victim));
    // Where nothing is read, the oldest entry leaves.
    if (theirs === 0) return true;
    const ours = this.frequency(hash);
    const other = this.balance.weightOf(victim);
    if (weight === other) return ours + credit > theirs;
    // A full counter stands for any number of reads, so no entry is too heavy to get in.
    if (ours === MAX_FREQUENCY && (theirs < MAX_FREQUENCY || weight > SEVERAL * other)) return true;
    return ours + credit > theirs * Math.max(1 / MAX_WEIGHT_RATIO, Math.min(MAX_WEIGHT_RATIO, weight / other));
  }

  private frequency(hash: number): number {
    return block.frequency(this.shard.arena.words, this.sketch.blockOf(hash), hash);
  }

  /** Whether the entry was read or overwritten since the last time that this was asked. */
  private takeUse(entry: number): boolean {
    const { words } = this.shard.arena;
    const hash = this.shard.hashOf(entry);
    return block.takeMark(words, this.sketch.blockOf(hash), hash) || (words[entry + META]! & REWRITTEN) !== 0;
  }

  private evictAsGhost(entry: number, ghost: Ghost): void {
    this.remember(this.shard.hashOf(entry), ghost);
    this.shard.evict(entry);
  }

  private remember(hash: number, ghost: Ghost): void {
    const ghosts = this.sketch.ghostBlockOf(hash);
    this.countVotes(ghosts);
    block.remember(this.shard.arena.words, ghosts, ghost, hash);
  }

  /** Readers cannot move the border, so they flag the ghost, and the next writer that comes to its block does it. */
  private countVotes(ghosts: number): void {
    const { words } = this.shard.arena;
    const votes = block.takeMiss(words, ghosts, WINDOW_GHOST) - block.takeMiss(words, ghosts, MAIN_GHOST);
    if (votes !== 0) this.balance.shift(votes);
  }

  private mayMove(): boolean {
    return this.movesLeft > 0 && this.wordsLeft > 0;
  }

  /** Moves a ring's oldest entry to the young end of the main ring. False if it left the shard instead. */
  private move(entry: number, bits: number): boolean {
    const { shard } = this;
    this.movesLeft--;
    this.wordsLeft -= moveCost(sizeOf(shard.arena.words, entry));
    if (shard.move(entry, shard.main, bits)) return true;
    shard.evict(entry);
    return false;
  }
}
