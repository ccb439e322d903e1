/**
 * Moves the entries of a named cache from one set of shards to the next, while it is in use.
 *
 * The low bits of a hash choose the shard in both sets, so the shards fall into groups that hold the same keys: one
 * shard of the smaller set, and one or more of the larger. The groups move in turn, and the settings say whose turn it
 * is. A key of an earlier group is served by its new shard, and one of a later group by its old one.
 *
 * In the group whose turn it is, the old shards are retired: nothing is added to them. Whoever uses a key of that group
 * first moves its entry and its lease, if they are still there, and then goes on in the new shard. So the only thing
 * that ever happens to an entry in a retired shard is that it moves or is removed.
 *
 * An entry joins the new shard before it leaves the old one. A kill in between leaves two equal copies, and the next to
 * move it drops the old one, before any call can have changed the new one.
 */
import { frequency } from '../policy/block.js';
import { moveBudgetFor } from '../policy/policy.js';
import * as layout from '../shard/entry.js';
import { ADDED } from '../shard/header.js';
import { INTERNAL_HASH_BIT, Key } from '../shard/key.js';
import { holderOf } from '../shard/lock.js';
import { PREFETCHED, prefetcher } from '../shard/prefetch.js';
import { RemoveReason } from '../shard/reason.js';
import type { Ring } from '../shard/ring.js';
import { NO_TIME, type Shard, SPARE_PAGES } from '../shard/shard.js';
import { BUCKET_BYTES } from '../shard/table.js';
import { BUSY, unlessBusy } from '../shard/waiting.js';
import { LOCK_WANTED } from '../threads/control.js';
import { type Allocator, FULL_LOAD } from './allocator.js';
import { collectGarbage, evictElsewhere } from './reclaim.js';
import type { ShardSet } from './shard-set.js';

/** Other writers may take the pages that were freed for an entry. After so many tries, it is evicted instead. */
const MAX_TRIES = 100;
/** How often a call, or the background work, looks whether the other is through. It takes some microseconds. */
export const YIELD_SPINS = 1000;
/** The most that an index grows by in one step. */
const INDEX_GROWTH = 8;

/** A new shard, and the free pages that it needs for the next entry. */
interface Lack {
  readonly target: Allocator;
  readonly pages: number;
}

const key = new Key();

export class Move {
  readonly groups: number;
  /** When the cache shrinks, an entry that the new config would not take is evicted. When it grows, none is. */
  readonly #maxEntryWords: number;

  constructor(
    readonly from: ShardSet,
    readonly to: ShardSet,
    /** The group whose old shards are retired, or -1 before the first. */
    readonly group: number,
  ) {
    this.groups = Math.min(from.shards.length, to.shards.length);
    const [before, after] = [from.geometry, to.geometry];
    const shrinks = after.shardBytes * after.shards < before.shardBytes * before.shards;
    this.#maxEntryWords = shrinks ? after.maxEntryWords : Infinity;
  }

  /** The group of a hash, or of a shard's index in its set. */
  groupOf(hash: number): number {
    return hash & (this.groups - 1);
  }

  /** The shard that serves the keys with this hash. Their entries are there when it returns. */
  shardOf(hash: number): Shard {
    if (this.groupOf(hash) === this.group) {
      const source = this.from.allocatorOf(hash);
      const { lock, table } = source.shard;
      const next = (): number => table.findHash(hash) || table.findHash(hash ^ INTERNAL_HASH_BIT);
      const { words } = source.shard.control;
      // The background work holds this lock nearly all the time. Sleeping on it would take far longer than this.
      words[LOCK_WANTED] = 1;
      for (let spin = 0; spin < YIELD_SPINS && holderOf(source.shard.header) !== 0; spin++);
      const isGone = lock.beginRead() && source.shard.hasViews && next() === 0 && lock.validate();
      if (!isGone) this.moveEach(source, NO_TIME, next);
      words[LOCK_WANTED] = 0;
    }
    return this.#serving(hash);
  }

  /** The same for the hashes from `start` to below `end` in one part of a walk, which must lie in one shard of each set. */
  shardOfRange(part: number, start: number, end: number): Shard {
    if (this.groupOf(part) === this.group) {
      const source = this.from.allocatorOf(part);
      const { table } = source.shard;
      let hashes: number[] | undefined;
      this.moveEach(source, NO_TIME, () => {
        if (hashes === undefined) {
          hashes = [];
          table.forEachBetween(start, end, (_entry, hash) => hashes!.push(hash));
        }
        // The lock may be let go between two entries, so they are remembered by their hashes.
        while (hashes.length > 0 && table.findHash(hashes.at(-1)!) === 0) hashes.pop();
        return hashes.length === 0 ? 0 : table.findHash(hashes.at(-1)!);
      });
    }
    return this.#serving(part);
  }

  /** Moves each entry that `next` gives out of a retired shard, until it gives 0. `next` runs under that shard's lock. */
  moveEach(source: Allocator, now: number, next: () => number): void {
    for (let tries = 0; ; ) {
      const lack = source.shard.write(now, () => {
        for (let entry = next(); entry !== 0; entry = next(), tries = 0) {
          const outcome = this.#moveEntry(source, entry, tries >= MAX_TRIES);
          if (outcome !== undefined) return outcome;
        }
        return undefined;
      });
      if (lack === undefined) return;
      // Only background work gives up at a lock. It does so out here, where that leaves nothing to repair.
      if (lack === BUSY) throw BUSY;
      tries = freePages(lack, now) ? tries + 1 : MAX_TRIES;
    }
  }

  /** Asks for the buckets of a retired shard's next entries, in both sets, so that the waits for them overlap. */
  prefetch({ shard }: Allocator, ring: Ring): void {
    const { words } = shard.arena;
    const end = ring.endOf(ring.head);
    let entry = ring.oldest();
    for (
      let left = PREFETCHED / 2;
      left > 0 && entry < end && words[entry + layout.META] !== layout.END_OF_PAGE;
      left--
    ) {
      const hash = shard.hashOf(entry);
      const target = this.to.allocatorOf(hash).shard;
      prefetcher.add(words, shard.table.homeAddress(hash));
      prefetcher.add(target.arena.words, target.table.homeAddress(hash));
      entry += layout.sizeOf(words, entry);
    }
    prefetcher.loadBuckets();
  }

  #serving(hash: number): Shard {
    return (this.groupOf(hash) <= this.group ? this.to : this.from).allocatorOf(hash).shard;
  }

  /** The old shard's lock is held, and this takes the new one's. No thread takes them in the other order. */
  #moveEntry(source: Allocator, entry: number, hasNoRoom: boolean): Lack | typeof BUSY | undefined {
    const { shard } = source;
    const { words } = shard.arena;
    // An invalidated entry must not move: it could slip behind the purge, and outlive the record that hides it.
    const isGone = layout.dueOf(words, entry) <= shard.now || shard.isInvalid(entry);
    if (isGone || hasNoRoom || layout.sizeOf(words, entry) > this.#maxEntryWords) {
      shard.removeAs(entry, RemoveReason.NoSpace);
      return undefined;
    }
    const hash = shard.hashOf(entry);
    const target = this.to.allocatorOf(hash);
    const lack = unlessBusy(() => target.shard.write(shard.now, () => copyEntry(source, entry, hash, target)));
    if (lack !== undefined) return lack;
    // The value stays what it was, so no version is raised, and neither callbacks nor accounts are told.
    const isListed = (words[entry + layout.META]! & layout.UNLISTED) === 0;
    shard.discard(entry, hash);
    if (isListed) shard.totals[ADDED]!--;
    return undefined;
  }
}

/** Adds a copy of an entry to its new shard, unless that has it already. Both locks are held. */
function copyEntry(source: Allocator, entry: number, hash: number, target: Allocator): Lack | undefined {
  const { arena } = source.shard;
  const { shard } = target;
  if (shard.table.findHash(hash) !== 0) {
    key.loadEntry(arena, entry);
    key.hash = hash;
    if (shard.table.find(key) !== 0) return undefined;
  }
  const meta = arena.words[entry + layout.META]!;
  const hasSketch = target.geometry.sketchPages !== 0;
  const ring = hasSketch || layout.ringOf(meta) !== layout.WINDOW_RING ? shard.rings[layout.ringOf(meta)]! : shard.main;
  if (hasSketch) target.growSketch();
  const indexPages = target.indexPagesNeeded() && indexPagesFor(source, target);
  const ownPages = ring.pagesFor(layout.sizeOf(arena.words, entry), layout.prefixOf(arena.words, entry)) + indexPages;
  if (ownPages > 0 && !shard.free.reserve(ownPages + SPARE_PAGES)) return { target, pages: ownPages + SPARE_PAGES };
  if (indexPages > 0) shard.table.resize(shard.table.array.pageCount + indexPages);
  // The entry takes its count along, so that each shard's accounting balances, and their sum stays what it was.
  if ((meta & layout.UNLISTED) === 0) shard.totals[ADDED]!++;
  shard.insertCopy(ring, arena, entry, hash);
  if (hasSketch) copyFrequency(source, target, hash);
  return undefined;
}

/** The pages that a full index should gain. It grows faster than it would for writes, as it knows what is coming. */
function indexPagesFor(source: Allocator, target: Allocator): number {
  const expected = target.entries + (source.entries * source.geometry.shards) / target.geometry.shards;
  const { pageCount } = target.shard.table.array;
  const pages = Math.ceil((expected * BUCKET_BYTES) / FULL_LOAD / target.geometry.pageBytes);
  return Math.max(target.indexPagesNeeded(), Math.min(pages, pageCount * INDEX_GROWTH) - pageCount);
}

/** Tells the new shard's policy of the reads that the old one's has counted. */
function copyFrequency(source: Allocator, target: Allocator, hash: number): void {
  const oldPlace = source.policy.sketch?.prefetch(hash) ?? 0;
  const reads = oldPlace === 0 ? 0 : frequency(source.shard.arena.words, oldPlace, hash);
  const place = reads === 0 ? 0 : target.policy.sketch!.prefetch(hash);
  for (let left = place === 0 ? 0 : reads; left > 0; left--) target.policy.recordRead!(place, hash, true);
}

/** Makes room in the new shards as a write would, while no lock is held. False if nothing more can be freed. */
function freePages({ target, pages }: Lack, now: number): boolean {
  const { shard, siblings } = target;
  const shortage = { pages, replaces: false, isSmall: false };
  if (pages > shard.arena.pageCount) return false;
  if (collectGarbage(siblings, shard, shortage, now) || evictElsewhere(siblings, shard, shortage, now)) return true;
  return shard.write(now, () => {
    for (let left = moveBudgetFor(0); target.entries > 0 && shard.free.count < pages; )
      left = target.evictForPage(left);
    return shard.free.reserve(pages);
  });
}
