import { Fifo } from '../policy/fifo.js';
import { moveBudgetFor, type Policy, type Pressure } from '../policy/policy.js';
import { TinyLfu } from '../policy/tinylfu.js';
import { usablePages } from '../shard/arena.js';
import type { Draft } from '../shard/draft.js';
import { compact, isWasteful, maySweepAhead, sweepAhead } from '../shard/maintenance.js';
import { evictPlain } from '../shard/plain.js';
import type { Ring } from '../shard/ring.js';
import { type Shard, SPARE_PAGES } from '../shard/shard.js';
import { BUCKET_BYTES } from '../shard/table.js';
import type { Budget } from './budget.js';
import type { Geometry } from './geometry.js';

/** Each step of growth rehashes all of the index, so it grows by at least the second factor. */
const INDEX_GROWTH = 1.5;
const LEAST_INDEX_GROWTH = 1.125;
/** The load that the index should have when the cache is full. */
export const FULL_LOAD = 0.74;
/** When pages are short, an index that is emptier than the first load shrinks to the second. */
const SPARSE_LOAD = 0.25;
const SHRUNK_LOAD = 0.6;

/** A ring is compacted when this share of it is dead: while the arena has pages, and before anything is evicted. */
const WASTE = 1 / 3;
const WASTE_WHEN_FULL = 1 / 8;
/** The pages that a write compacts for each that it takes. */
const COMPACTION_PACE = 4;

/** FIFO does not mind shards that drift apart in size. TinyLFU loses hits by it, as each shard's window is fitted to its size. */
const LEAN_SHARE = { fifo: 0.25, tinylfu: 0.98 };

/** Finds room for entries within one shard. Its members need that shard's lock, unless their comment says not. */
export class Allocator implements Pressure {
  readonly policy: Policy;
  /** The shard's even share of its arena's pages. */
  private readonly pageShare: number;

  constructor(
    readonly shard: Shard,
    /** The allocators of all shards in its arena, itself included. */
    readonly siblings: readonly Allocator[],
    private readonly budget: Budget,
    readonly geometry: Geometry,
  ) {
    this.pageShare = usablePages(geometry.shardBytes / geometry.pageBytes, geometry.pageBytes);
    this.policy =
      geometry.policy === 'fifo'
        ? new Fifo(shard)
        : new TinyLfu(shard, this, Math.ceil(geometry.numCounters / geometry.shards));
  }

  get costShare(): number {
    return this.budget.max / this.geometry.shards;
  }

  get wordShare(): number {
    const { arena, table, sketch } = this.shard;
    return Math.max(1, this.pageShare - table.array.pageCount - sketch.pageCount - SPARE_PAGES - 1) * arena.pageWords;
  }

  /** Whether the shard has so much less than its share that others should evict for it. */
  get isLean(): boolean {
    const { pageCount, table, sketch, free } = this.shard;
    const held = pageCount + table.array.pageCount + sketch.pageCount + free.count;
    return held < this.pageShare * LEAN_SHARE[this.geometry.policy];
  }

  isFull(size: number, cost: number): boolean {
    const { arena, free } = this.shard;
    const pages = (size >> arena.shift) + 2 + SPARE_PAGES;
    return arena.obtainable + free.count < pages || this.budget.isPassed(this.shard, cost);
  }

  /** Whether an entry can join a ring with no new page and no eviction. Most can. */
  isReady(ring: Ring, draft: Draft): boolean {
    const { shard, budget } = this;
    return (
      ring.pagesFor(draft.size, draft.prefix) === 0 &&
      this.entries < shard.table.capacity &&
      !(budget.limited && budget.wantsEviction(shard, draft.cost))
    );
  }

  /** The pages that the index must gain before it takes one more entry. It aims at the size that the full cache needs. */
  indexPagesNeeded(): number {
    const { shard, entries, geometry } = this;
    const before = shard.table.array.pageCount;
    if (entries < shard.table.capacity) return 0;
    if (before === 0) return 1;
    const bucketBytes = BUCKET_BYTES / FULL_LOAD;
    const entryBytes = ((shard.pageCount + shard.sketch.pageCount) * geometry.pageBytes) / entries + bucketBytes;
    const whenFull = Math.min(
      (this.pageShare * geometry.pageBytes) / entryBytes,
      (entries * this.costShare) / shard.cost,
    );
    const pagesWhenFull = (whenFull * bucketBytes) / geometry.pageBytes;
    const wanted = pagesWhenFull < before * INDEX_GROWTH * LEAST_INDEX_GROWTH ? pagesWhenFull : before * INDEX_GROWTH;
    return Math.ceil(Math.max(wanted, before * LEAST_INDEX_GROWTH)) - before;
  }

  /** The free pages that the shard must have for an entry and for so many more pages of index. */
  pagesNeeded(ring: Ring, draft: Draft, indexPages: number): number {
    const pages = ring.pagesFor(draft.size, draft.prefix) + indexPages;
    return pages === 0 ? 0 : pages + SPARE_PAGES;
  }

  /** Makes sure that an entry would fit if the shard evicted all it has. False if it cannot borrow enough for that. */
  reserveForEviction(draft: Draft): boolean {
    const { shard } = this;
    const needed = Math.ceil(draft.size / shard.arena.pageWords) + SPARE_PAGES + 1;
    return shard.free.reserve(needed - shard.pageCount - shard.table.array.pageCount);
  }

  /** Evicts until an entry fits in the shard's own pages and in the budget, and lets the index grow. */
  makeRoom(ring: Ring, draft: Draft, indexPages: number): void {
    const { shard, budget } = this;
    const { free, table } = shard;
    const waiting = shard.outbox.ring.liveWords;
    let indexSize = table.array.pageCount + indexPages;
    for (let moveBudget = moveBudgetFor(draft.size); ; ) {
      const lacksPages = free.count < this.pagesNeeded(ring, draft, indexSize - table.array.pageCount);
      // What the budget still asks for after that is evicted when the write is done, with turns for the callbacks.
      if (!lacksPages && (!budget.wantsEviction(shard, draft.cost) || shard.outbox.hasSwollenSince(waiting))) break;
      if (this.entries === 0) {
        indexSize = 1;
        table.resize(indexSize);
        break;
      }
      if (!lacksPages && maySweepAhead(shard, shard.now)) sweepAhead(shard);
      else moveBudget = lacksPages ? this.evictForPage(moveBudget) : this.evict(moveBudget);
    }
    if (indexSize > table.array.pageCount) table.resize(indexSize);
  }

  /** Compacts a ring that has just grown by so many pages, if much of it is dead. */
  compactAfterGrowth(ring: Ring, pages: number): void {
    for (let left = pages * COMPACTION_PACE; left > 0 && isWasteful(ring, WASTE) && compact(this.shard, ring); left--);
  }

  /** Whether the shard could free pages without evicting. It needs no lock, and is then only a hint. */
  hasGarbage(now: number): boolean {
    return maySweepAhead(this.shard, now) || this.wastefulRing() !== undefined || this.indexIsSparse;
  }

  /** Does one step of freeing pages without evicting. False if there was nothing to do. */
  collectGarbage(): boolean {
    const { shard } = this;
    const ring = this.wastefulRing();
    if (maySweepAhead(shard, shard.now)) sweepAhead(shard);
    else if (this.indexIsSparse) shard.table.resize(this.shrunkIndexPages);
    else return ring !== undefined && compact(shard, ring);
    return true;
  }

  /** Gives the sketch the pages that the policy asks for: all that can be had, or else one of the spare ones. */
  growSketch(): void {
    const { arena, free, sketch } = this.shard;
    const missing = Math.min(this.policy.sketch?.pages ?? 0, this.geometry.sketchPages) - sketch.pageCount;
    if (missing <= 0) return;
    free.reserve(Math.min(missing + SPARE_PAGES, free.count + arena.obtainable));
    // Taking a spare page refuses nobody and evicts nothing now. The next eviction makes up for it.
    const granted = Math.min(missing, free.count - (arena.obtainable === 0 ? SPARE_PAGES - 1 : SPARE_PAGES));
    if (granted <= 0) return;
    sketch.resize(sketch.pageCount + granted);
    this.policy.sketch!.grew();
  }

  /** As Policy.evict. Leases go last, since the result of a load whose lease is gone is not stored. */
  evict(moveBudget: number): number {
    const { shard } = this;
    if (shard.count > 0) return this.policy.evict(moveBudget);
    shard.evict(shard.internal.oldest());
    return moveBudget;
  }

  /** The same where a whole page is wanted, so FIFO may take several entries at once. */
  evictForPage(moveBudget: number): number {
    const isFifo = this.geometry.policy === 'fifo' && this.shard.count > 0;
    return isFifo && evictPlain(this.shard) > 0 ? moveBudget : this.evict(moveBudget);
  }

  get entries(): number {
    return this.shard.count + this.shard.internal.count;
  }

  private get shrunkIndexPages(): number {
    return Math.ceil(((this.entries + 1) * BUCKET_BYTES) / SHRUNK_LOAD / this.geometry.pageBytes);
  }

  private get indexIsSparse(): boolean {
    const { table } = this.shard;
    return this.entries < table.buckets * SPARSE_LOAD && this.shrunkIndexPages < table.array.pageCount;
  }

  private wastefulRing(): Ring | undefined {
    for (const ring of this.shard.rings) if (isWasteful(ring, WASTE_WHEN_FULL)) return ring;
    return undefined;
  }
}
