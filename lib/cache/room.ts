import { Fifo } from '../policy/fifo.js';
import { MOVE_ALLOWANCE, type Policy, type Pressure } from '../policy/policy.js';
import { TinyLfu } from '../policy/tinylfu.js';
import { META, POLICY_BITS, sizeOf } from '../shard/entry.js';
import { SWEEP_CREDIT } from '../shard/header.js';
import { usablePages } from '../shard/pages.js';
import type { Ring } from '../shard/ring.js';
import type { Shard } from '../shard/shard.js';
import { isDue, sweep } from '../shard/sweep.js';
import { SLOT_BYTES } from '../shard/table.js';
import type { Budget } from './budget.js';
import { SPARE_PAGES } from './geometry.js';
import type { Settings } from './handle.js';

const INDEX_GROWTH = 1.4;
/** Near the cap the index grows by what is free, but not by less than this share: each step rehashes all of it. */
const LEAST_INDEX_GROWTH = 1 / 8;
/** At the cap, an index that is emptier than the first load shrinks to the second. */
const SPARSE_LOAD = 0.25;
const SHRUNK_LOAD = 0.6;

/** A ring is compacted when it has more dead words than this for each live one: with pages to spare, and without. */
const DEAD_RATIO = 1 / 2;
const DEAD_RATIO_NEAR_CAP = 1 / 4;
/** The words that a write compacts for each that it appends. */
const COMPACTION_PACE = 8;
/** The words that a write may compact beyond that, if it would otherwise evict. */
const URGENT_COMPACTION = 256 * 1024;

/** The words that the policy may move for each that a write appends. */
const MOVE_PACE = 8;

/** The effort of sweeping that a write pays for, and what it may spend beyond that if it would otherwise evict. */
const SWEEP_PACE = 8;
const URGENT_SWEEP = 1024;

/** Finds room in one shard: by growth, then from dead and expired entries, and only then by eviction. */
export class Room implements Pressure {
  readonly shard: Shard;
  readonly policy: Policy;
  private readonly budget: Budget;
  private readonly settings: Settings;

  constructor(shard: Shard, budget: Budget, settings: Settings) {
    this.shard = shard;
    this.budget = budget;
    this.settings = settings;
    this.policy =
      settings.policy === 'fifo'
        ? new Fifo(shard)
        : new TinyLfu(shard, this, Math.ceil(settings.numCounters / settings.shards));
  }

  get costShare(): number {
    return this.budget.share;
  }

  get wordShare(): number {
    const { pages, table, sketch } = this.shard;
    const all = usablePages(pages.limit, this.settings.pageBytes);
    return (all - table.array.pageCount - sketch.pageCount - SPARE_PAGES - 1) * pages.size;
  }

  isFull(size: number, cost: number): boolean {
    const { shard } = this;
    const pages = (size >> shard.pages.shift) + 2 + SPARE_PAGES;
    return this.obtainable() < pages || this.budget.isPassed(shard, cost);
  }

  /** Whether an entry of this size and cost can be inserted as things are. Most can. */
  isReady(ring: Ring, size: number, cost: number): boolean {
    const { shard, budget } = this;
    return (
      ring.pagesFor(size) + SPARE_PAGES <= shard.pages.free &&
      this.entries() < shard.table.capacity &&
      !(budget.limited && budget.wantsEviction(shard, cost))
    );
  }

  /**
   * Gets from the system what an entry of this size needs, and removes nothing.
   * False if the memory cannot be had and eviction is no way out.
   */
  grow(ring: Ring, size: number): boolean {
    const { pages, table } = this.shard;
    const needed = ring.pagesFor(size) + SPARE_PAGES;
    const mayEvict = (): boolean => pages.count === pages.limit && (this.settings.capped || this.budget.limited);
    if (this.entries() >= table.capacity && !this.growIndex(needed) && !mayEvict()) return false;
    return pages.reserve(needed) || mayEvict();
  }

  /** Removes what it must, so that an entry of this size and cost can be inserted. False if it may not. */
  clear(ring: Ring, size: number, cost: number, mayEvict = true): boolean {
    const { shard, budget } = this;
    const { pages, table } = shard;
    let sweeping = URGENT_SWEEP;
    let compacting = URGENT_COMPACTION;
    let moving = MOVE_ALLOWANCE + size * MOVE_PACE;
    for (;;) {
      const lacksPages = !pages.reserve(ring.pagesFor(size) + SPARE_PAGES);
      if (!lacksPages && this.entries() < table.capacity && !budget.wantsEviction(shard, cost)) return true;
      if (lacksPages && (this.trim() || this.shrinkIndex())) continue;
      if (sweeping > 0 && isDue(shard, shard.now)) {
        sweeping -= 1 + sweep(shard, SWEEP_PACE);
        continue;
      }
      const compacted = lacksPages && compacting > 0 ? this.compactAny() : 0;
      compacting -= compacted;
      if (compacted > 0) continue;
      if (!mayEvict) return false;
      moving = this.evict(moving);
    }
  }

  /** The upkeep that a write of this size owes, once it is done. */
  tidy(ring: Ring, size: number): void {
    const { shard } = this;
    const { header } = shard;
    if (isDue(shard, shard.now)) {
      const credit = header[SWEEP_CREDIT]! + SWEEP_PACE + Math.min(size >> 4, URGENT_SWEEP);
      header[SWEEP_CREDIT] = credit > 0 ? Math.min(0, credit - sweep(shard, credit)) : credit;
    } else if (header[SWEEP_CREDIT] !== 0) {
      header[SWEEP_CREDIT] = 0;
    }
    if (ring.deadWords === 0) return;
    const effort = size * COMPACTION_PACE;
    for (let done = ring.trim(effort); done < effort && this.isRiddled(ring); ) done += this.compact(ring);
  }

  /** Gives the sketch the pages that the policy asks for: all that are free, or else one that is made free. */
  feedSketch(): void {
    const { pages, sketch } = this.shard;
    const missing = Math.min(this.policy.sketchPages(), this.settings.sketchPages) - sketch.pageCount;
    if (missing <= 0) return;
    pages.reserve(missing + SPARE_PAGES);
    // A full shard has a page free only for a moment after an eviction. Taking it refuses nobody and evicts nothing now.
    const granted = Math.min(missing, pages.free - (pages.count === pages.limit ? SPARE_PAGES - 1 : SPARE_PAGES));
    if (granted <= 0) return;
    sketch.resize(sketch.pageCount + granted);
    this.policy.sketchGrew();
  }

  /** As Policy.evict. Leases go last: the result of a load whose lease is gone is not stored. */
  evict(allowance: number): number {
    const { shard } = this;
    if (shard.count > 0) return this.policy.evict(allowance);
    if (shard.leases.count > 0) shard.evict(shard.leases.oldest());
    else throw new Error('bigcache: an empty shard has no room');
    return allowance;
  }

  private entries(): number {
    const { main, window, leases } = this.shard;
    return main.count + window.count + leases.count;
  }

  /** The pages that are free, or that the buffer can still grow by. */
  private obtainable(): number {
    const { pages } = this.shard;
    return pages.free + pages.limit - pages.count;
  }

  /** At the cap this fails until evictions, one for each new key, have freed enough pages. */
  private growIndex(keptFree: number): boolean {
    const { pages, table } = this.shard;
    const before = table.array.pageCount;
    const wanted = Math.max(1, Math.floor(before * (INDEX_GROWTH - 1)));
    pages.reserve(wanted + keptFree);
    const more = Math.min(wanted, pages.free - keptFree);
    if (more < before * LEAST_INDEX_GROWTH) return false;
    table.resize(before + more);
    return true;
  }

  private shrinkIndex(): boolean {
    const { table } = this.shard;
    const entries = this.entries();
    if (entries >= table.slots * SPARSE_LOAD) return false;
    const pageCount = Math.ceil(((entries + 1) * SLOT_BYTES) / SHRUNK_LOAD / this.settings.pageBytes);
    if (pageCount >= table.array.pageCount) return false;
    table.resize(pageCount);
    return true;
  }

  private trim(): boolean {
    const { main, window, leases, pages } = this.shard;
    return main.trim(pages.size) + window.trim(pages.size) + leases.trim(pages.size) > 0;
  }

  private isRiddled(ring: Ring): boolean {
    const { deadWords, liveWords } = ring;
    if (deadWords <= liveWords * DEAD_RATIO_NEAR_CAP || deadWords < this.shard.pages.size) return false;
    const nearCap = this.obtainable() * this.shard.pages.size < liveWords / 4;
    return nearCap || deadWords > liveWords * DEAD_RATIO + this.shard.pages.size;
  }

  /** Passes the ring's oldest entry, by moving it if it is live. Returns the words passed. */
  private compact(ring: Ring): number {
    const { shard } = this;
    const trimmed = ring.trim(shard.pages.size);
    if (trimmed > 0) return trimmed;
    const size = sizeOf(shard.pages, ring.head);
    shard.move(ring.head, ring, shard.pages.words[ring.head + META]! & POLICY_BITS);
    return size;
  }

  private compactAny(): number {
    for (const ring of this.shard.rings) if (this.isRiddled(ring)) return this.compact(ring);
    return 0;
  }
}
