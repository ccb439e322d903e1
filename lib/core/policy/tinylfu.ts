import { META, POLICY_BIT, REWRITTEN, sizeOf } from '../shard/entry.js';
import { PREFETCHED, prefetcher } from '../shard/prefetch.js';
import type { Ring } from '../shard/ring.js';
import { ALIVE, type Shard } from '../shard/shard.js';
import { Balance } from './balance.js';
import * as block from './block.js';
import { type Ghost, MAIN_GHOST, MAX_FREQUENCY, WINDOW_GHOST } from './block.js';
import { moveCost, type Policy, type Pressure } from './policy.js';
import { Sketch } from './sketch.js';

/** The entry was used during its last lap of the main ring, so it may stay for one lap without being used. */
const SPARE_LAP = POLICY_BIT;

/** The entries that one eviction may move. After that it chooses between the two that are oldest by then. */
const MOVES_PER_EVICTION = 8;
/** With an empty window the main ring must give up an entry, so it searches longer for an unused one. */
const MOVES_WITHOUT_CANDIDATE = 32;

/** A candidate that was used in the window gets a bonus of these reads, times the window's share of the shard. */
const RECENCY_BONUS = 16;
/** One that was not needs this much of a lead, as the sketch is often wrong by as much. */
const NOISE = 1;
/** Reads are set against their entry's weight, up to this ratio of weights. The counters are too coarse for more. */
const MAX_WEIGHT_RATIO = 4;
/** An entry counts as pushing out several if it is this many times as heavy as the average one. */
const SEVERAL = 2;
/** From this many times on, it ages the sketch by its weight. A lower limit would let a scan of mixed sizes in. */
const MANY = 8;
/** How often a victim that has won goes to the young end, so that the next candidate meets another. */
const ROTATION = 1 / 8;
/** An entry with this many reads gets a second chance with this probability, where it would leave without a duel. */
const POPULAR = 4;
const SECOND_CHANCE = 3 / 4;

/** A pseudo-random number in [0, 1) that has nothing to do with a key's shard or block. */
const randomOf = (hash: number): number => (Math.imul(hash, 0x2c1b3c6d) >>> 0) * 2 ** -32;

/**
 * Keeps what is used. A new key enters the window, a FIFO queue. The window's oldest entry, the candidate, may then
 * take the place of the main ring's oldest unused entry, the victim, if the sketch says that it is read more often.
 * That comparison is a duel.
 *
 * A key that leaves is remembered for a while as a ghost. A miss for a ghost is a hit that its ring would have had
 * with a little more room, so it moves the border between the two: towards LRU where recency pays, towards LFU where not.
 */
export class TinyLfu implements Policy {
  readonly sketch: Sketch;
  readonly #shard: Shard;
  readonly #pressure: Pressure;
  readonly #balance: Balance;
  /** The entries and the words that the eviction in progress may still move. */
  #movesLeft = 0;
  #wordsLeft = 0;
  /** By the ring's id, the last page that #prefetch() has loaded. */
  readonly #prefetched = [0, 0, 0];

  /** `counters` is this shard's share of numCounters, or 0. */
  constructor(shard: Shard, pressure: Pressure, counters: number) {
    this.#shard = shard;
    this.#pressure = pressure;
    this.sketch = new Sketch(shard, counters);
    this.#balance = new Balance(shard, pressure);
  }

  recordRead(place: number, hash: number, hit: boolean): void {
    const { words } = this.#shard.arena;
    block.tally(words, place, hash, true);
    if (hit) block.mark(words, place, hash);
    else block.miss(words, this.sketch.ghostBlockOf(hash), hash);
  }

  admit(hash: number, size: number, cost: number): Ring | undefined {
    const shard = this.#shard;
    const sketch = this.sketch;
    const balance = this.#balance;
    if (!sketch.exists) return shard.main;
    balance.measure();
    const ghosts = sketch.ghostBlockOf(hash);
    // A key that was asked for just after it had left the window skips the window this time.
    const ring = block.isMissed(shard.arena.words, ghosts, WINDOW_GHOST, hash) ? shard.main : shard.window;
    this.#countVotes(ghosts);
    const weight = balance.weigh(size, cost);
    // The shard's load if all its entries were as heavy as this one, and its real load.
    const scaled = weight * shard.count;
    const { load } = balance;
    const isLarge = scaled > SEVERAL * load && weight > balance.window;
    // An entry that takes the room of many ages the sketch as many would, or small ones that nobody reads any more would
    // stay for long. A large one does not: it may be refused, and would only lower the count that it needs to get in.
    sketch.age(scaled > MANY * load && !isLarge ? Math.min(scaled / load, shard.count) : 1);
    if (weight <= balance.mainRoom) return shard.main;
    return isLarge && this.#pressure.isFull(size, cost) ? this.#admitLarge(hash, weight) : ring;
  }

  evict(moveBudget: number): number {
    const shard = this.#shard;
    const { main, window } = shard;
    if (!this.sketch.exists) {
      shard.evict(main.oldest() || window.oldest());
      return moveBudget;
    }
    this.sketch.fit();
    this.#balance.measure();
    this.#balance.noteFull();
    // Without a cost budget, the caller wants a whole page.
    if (this.#pressure.costShare === Infinity) {
      this.#prefetch(main);
      this.#prefetch(window);
      if (this.#evictUnread()) return moveBudget;
    }
    this.#movesLeft = window.count === 0 ? MOVES_WITHOUT_CANDIDATE : MOVES_PER_EVICTION;
    this.#wordsLeft = moveBudget;
    if (this.#fillMain() && this.#passUsed()) this.#choose(window.oldest(), main.oldest());
    return this.#wordsLeft;
  }

  grantsSecondChance(entry: number): boolean {
    return this.sketch.exists && this.#takeUse(entry, this.#shard.hashOf(entry));
  }

  /** An entry that is too large for the window cannot wait there, so its duel takes place at once. */
  #admitLarge(hash: number, weight: number): Ring | undefined {
    const shard = this.#shard;
    const victim = shard.main.oldest() || shard.window.oldest();
    const isGone = shard.removalCause(victim) !== ALIVE;
    if (isGone || this.#beats(hash, weight, 0, victim, shard.hashOf(victim))) return shard.main;
    this.#remember(hash, WINDOW_GHOST);
    return undefined;
  }

  /**
   * Freeing a page takes many evictions in a row, and each would wait for memory twice: for the entry's bucket, and for
   * its block of the sketch. So those of a ring's oldest page are loaded together.
   */
  #prefetch(ring: Ring): void {
    const shard = this.#shard;
    const page = ring.head;
    if (page === 0 || page === this.#prefetched[ring.id]) return;
    this.#prefetched[ring.id] = page;
    let listed = 0;
    for (const entry of ring.entriesIn(page)) {
      const hash = shard.hashOf(entry);
      prefetcher.add(shard.arena.words, shard.table.homeAddress(hash));
      prefetcher.add(shard.arena.words, this.sketch.blockOf(hash));
      listed += 2;
      if (listed % PREFETCHED === 0) prefetcher.loadBuckets();
    }
    prefetcher.loadBuckets();
  }

  /**
   * While not even the candidate has been read, duels would only find the oldest entry, and copy each candidate to its
   * place. So the unread entries of the oldest page leave in one go, for new keys to take their room. False if none did.
   */
  #evictUnread(): boolean {
    const shard = this.#shard;
    const { main, window } = shard;
    const candidate = window.oldest();
    if (candidate !== 0 && !this.#isUnread(candidate, shard.hashOf(candidate))) return false;
    const ring = main.count === 0 || (candidate !== 0 && window.age > main.age) ? window : main;
    const { head, count } = ring;
    while (ring.head === head) {
      const entry = ring.oldest();
      const hash = shard.hashOf(entry);
      if (!this.#isUnread(entry, hash)) break;
      this.#evictAsGhost(entry, hash, ring === main ? MAIN_GHOST : WINDOW_GHOST);
    }
    return ring.count < count;
  }

  #isUnread(entry: number, hash: number): boolean {
    const { words } = this.#shard.arena;
    const address = this.sketch.blockOf(hash);
    const hasBits = (words[entry + META]! & (REWRITTEN | SPARE_LAP)) !== 0;
    return !hasBits && block.frequency(words, address, hash) === 0 && !block.isMarked(words, address, hash);
  }

  /** Moves candidates to the main ring while it has room for them. False if one of them left the shard instead. */
  #fillMain(): boolean {
    while (this.#mayMove()) {
      const candidate = this.#shard.window.oldest();
      if (candidate === 0 || this.#balance.weightOf(candidate) > this.#balance.mainRoom) break;
      if (!this.#move(candidate, 0)) return false;
    }
    return true;
  }

  /** Sends the main ring's oldest entries round again while they are in use. False if one left the shard instead. */
  #passUsed(): boolean {
    const shard = this.#shard;
    while (this.#mayMove()) {
      const entry = shard.main.oldest();
      if (entry === 0) break;
      const hash = shard.hashOf(entry);
      const isUsed = this.#takeUse(entry, hash);
      const hasSpareLap = (shard.arena.words[entry + META]! & SPARE_LAP) !== 0;
      if (!isUsed && !hasSpareLap && !this.#getsSecondChance(entry, hash)) break;
      if (!this.#move(entry, isUsed ? SPARE_LAP : 0)) return false;
    }
    return true;
  }

  /**
   * Keys share the bits of their marks, so about one used entry in seven looks unused. A duel would save it, and where
   * there will be none, this does. It is left to chance, so that a main ring full of once popular entries can shrink.
   */
  #getsSecondChance(entry: number, hash: number): boolean {
    const willDuel = this.#shard.window.count > 0 && !this.#balance.isMainOverfull(entry);
    return !willDuel && this.#frequency(hash) >= POPULAR && randomOf(hash ^ entry) < SECOND_CHANCE;
  }

  /** Evicts the window's oldest entry or the main ring's. Either may be 0. */
  #choose(candidate: number, victim: number): void {
    const shard = this.#shard;
    if (victim === 0) {
      this.#evictAsGhost(candidate, shard.hashOf(candidate), WINDOW_GHOST);
    } else if (candidate === 0 || (this.#mayMove() && this.#balance.isMainOverfull(victim))) {
      // A main ring that holds too much gives up its victim, unless the moves ran out before an unused one was found.
      this.#evictAsGhost(victim, shard.hashOf(victim), MAIN_GHOST);
    } else {
      this.#duel(candidate, victim);
    }
  }

  #duel(candidate: number, victim: number): void {
    const shard = this.#shard;
    const { words } = shard.arena;
    const hash = shard.hashOf(candidate);
    const victimHash = shard.hashOf(victim);
    const bonus = this.#takeUse(candidate, hash) ? (this.#balance.window * RECENCY_BONUS) | 0 : -NOISE;
    if (this.#beats(hash, this.#balance.weightOf(candidate), bonus, victim, victimHash)) {
      this.#evictAsGhost(victim, victimHash, MAIN_GHOST);
      if (this.#wordsLeft > 0) this.#move(candidate, 0);
      return;
    }
    // A large victim moves less often, so that small writes do not pay for copying it.
    const rotates = randomOf(hash) * sizeOf(words, victim) < ROTATION * sizeOf(words, candidate);
    this.#evictAsGhost(candidate, hash, WINDOW_GHOST);
    if (rotates && this.#wordsLeft > 0) this.#move(victim, 0);
  }

  /** Whether a key, with `bonus` added to its reads, is worth more for its weight than the victim. */
  #beats(hash: number, weight: number, bonus: number, victim: number, victimHash: number): boolean {
    const theirs = this.#frequency(victimHash);
    // Where nothing is read, the oldest entry leaves.
    if (theirs === 0) return true;
    const ours = this.#frequency(hash);
    const other = this.#balance.weightOf(victim);
    if (weight === other) return ours + bonus > theirs;
    // A full counter stands for any number of reads, so no entry is too heavy to get in.
    if (ours === MAX_FREQUENCY && (theirs < MAX_FREQUENCY || weight > SEVERAL * other)) return true;
    return ours + bonus > theirs * Math.max(1 / MAX_WEIGHT_RATIO, Math.min(MAX_WEIGHT_RATIO, weight / other));
  }

  #frequency(hash: number): number {
    return block.frequency(this.#shard.arena.words, this.sketch.blockOf(hash), hash);
  }

  /** Whether the entry was read or overwritten since the last time that this was asked. */
  #takeUse(entry: number, hash: number): boolean {
    const { words } = this.#shard.arena;
    return block.takeMark(words, this.sketch.blockOf(hash), hash) || (words[entry + META]! & REWRITTEN) !== 0;
  }

  #evictAsGhost(entry: number, hash: number, ghost: Ghost): void {
    this.#remember(hash, ghost);
    this.#shard.evict(entry);
  }

  #remember(hash: number, ghost: Ghost): void {
    const ghosts = this.sketch.ghostBlockOf(hash);
    this.#countVotes(ghosts);
    block.remember(this.#shard.arena.words, ghosts, ghost, hash);
  }

  /** Readers cannot move the border, so they flag the ghost, and the next writer that comes to its block does it. */
  #countVotes(ghosts: number): void {
    const { words } = this.#shard.arena;
    const votes = block.takeMiss(words, ghosts, WINDOW_GHOST) - block.takeMiss(words, ghosts, MAIN_GHOST);
    if (votes !== 0) this.#balance.shift(votes);
  }

  #mayMove(): boolean {
    return this.#movesLeft > 0 && this.#wordsLeft > 0;
  }

  /** Moves a ring's oldest entry to the young end of the main ring. False if it left the shard instead. */
  #move(entry: number, bits: number): boolean {
    const shard = this.#shard;
    this.#movesLeft--;
    this.#wordsLeft -= moveCost(sizeOf(shard.arena.words, entry));
    if (shard.move(entry, shard.main, bits)) return true;
    shard.evict(entry);
    return false;
  }
}
