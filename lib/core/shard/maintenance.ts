/**
 * The three passes through a shard's rings: the sweep removes expired entries, the purge removes invalidated ones, and
 * compaction frees pages that are partly dead. Each reads the pages' descriptors, opens only the pages that may hold
 * something for it, and can stop after any page. A work budget limits one turn; its unit is one entry visited.
 */
import { dueOf, META, POLICY_BIT, sizeOf } from './entry.js';
import { NEXT_DUE, PURGED_TO, SWEEP_BUDGET, SWEEPING } from './header.js';
import { RemoveReason } from './reason.js';
import { COMPACTION_CURSOR, PURGE_CURSOR, type Ring, SWEEP_CURSOR } from './ring.js';
import { ALIVE, type Shard } from './shard.js';

const DESCRIPTOR_WORK = 1 / 8;
/** A removal takes this much, and more for a large entry, which frees many pages and may be copied for the callbacks. */
const REMOVAL_WORK = 4;
const WORDS_PER_WORK = 256;

// Writes sweep too. The shard's SWEEP_BUDGET is their work budget: each write adds to it, and each sweep takes from it.

/** What a write adds. It also adds twice the work that its own entry will take to remove. */
const WORK_PER_WRITE = 8;
/** A full shard may sweep ahead of that budget, in steps of this size. */
const SWEEP_AHEAD_STEP = 128;
/** It may go this far below zero, and further by the work of reading all its descriptors twice. */
const MAX_DEBT = 2048;
/** Such a sweep is forgiven one unit of work for so many words that it frees. */
const FRUITFUL_WORDS = 2;

/** Compaction takes a page that has at least this much of its ring's mean share of dead words. */
const SPARSE = 0.8;
/** Moving an entry of more pages than this is not worth the page that it would free. */
const MAX_MOVED_PAGES = 32;
/** So many words at the end of a page may be unusable, which no compaction can change. */
const UNUSABLE_WORDS = 12;

/** Whether a sweep at this time has anything to do. Without the lock the answer is a hint. */
export const isDue = (shard: Shard, now: number): boolean =>
  shard.totals[NEXT_DUE]! <= now || (shard.header[SWEEPING] !== 0 && !Number.isNaN(now));

/** Goes on with the sweep, or starts one. Returns the work done, which may pass the budget by one page's. */
export function sweep(shard: Shard, budget: number): number {
  const { header, totals, now } = shard;
  if (header[SWEEPING] === 0) {
    header[SWEEPING] = 1;
    // The sweep works this time out anew from the pages that it passes, and writes lower it meanwhile.
    totals[NEXT_DUE] = Infinity;
    for (const ring of shard.rings) ring.rewind(SWEEP_CURSOR);
  }
  let spent = 0;
  for (const ring of shard.rings) {
    for (let page = ring.step(SWEEP_CURSOR); page !== 0; page = ring.step(SWEEP_CURSOR)) {
      const due = ring.dueIn(page);
      if (due <= now) spent += cleanPage(shard, ring, page, false);
      else if (due < totals[NEXT_DUE]!) totals[NEXT_DUE] = due;
      spent += DESCRIPTOR_WORK;
      if (spent >= budget) return spent;
    }
  }
  header[SWEEPING] = 0;
  return spent;
}

/** Does a write's share of the sweep while something is due, so that expiry does not depend on a timer. */
export function sweepForWrite(shard: Shard, size: number): void {
  const budget = shard.header[SWEEP_BUDGET]! + WORK_PER_WRITE + (((2 * size) / WORDS_PER_WORK) | 0);
  shard.header[SWEEP_BUDGET] = budget > 0 ? Math.min(0, budget - sweep(shard, budget)) : budget;
}

/**
 * Whether a shard that would otherwise evict should sweep first. Sweeps that find little run up a debt, which later
 * writes pay, so that a full cache does not look through all its pages again and again.
 */
export const maySweepAhead = (shard: Shard, now: number): boolean =>
  isDue(shard, now) && -shard.header[SWEEP_BUDGET]! < MAX_DEBT + 2 * shard.pageCount * DESCRIPTOR_WORK;

export function sweepAhead(shard: Shard): void {
  const liveWords = (): number => shard.main.liveWords + shard.window.liveWords;
  const before = liveWords();
  const spent = 1 + sweep(shard, SWEEP_AHEAD_STEP);
  const debt = spent - (before - liveWords()) / FRUITFUL_WORDS - shard.header[SWEEP_BUDGET]!;
  shard.header[SWEEP_BUDGET] = -Math.max(0, debt);
}

/** Goes on removing what was invalidated up to the tag version `goal`. Returns true when nothing of that is left. */
export function purge(shard: Shard, goal: number, budget: number): boolean {
  if (shard.totals[PURGED_TO]! < goal) {
    shard.totals[PURGED_TO] = goal;
    for (const ring of shard.rings) ring.rewind(PURGE_CURSOR);
  }
  let spent = 0;
  for (const ring of shard.rings) {
    for (let page = ring.step(PURGE_CURSOR); page !== 0; page = ring.step(PURGE_CURSOR)) {
      spent += DESCRIPTOR_WORK + (ring.hasTagsIn(page) ? cleanPage(shard, ring, page, true) : 0);
      if (spent >= budget) return false;
    }
  }
  return true;
}

/** Removes what is due from the entries that start in a page, and brings its descriptor up to date. */
function cleanPage(shard: Shard, ring: Ring, page: number, purging: boolean): number {
  const entries = ring.entriesIn(page);
  let spent = entries.length;
  ring.forget(page);
  for (const entry of entries) {
    if (dueOf(shard.arena.words, entry) <= shard.now || (purging && shard.isInvalid(entry))) {
      spent += REMOVAL_WORK + sizeOf(shard.arena.words, entry) / WORDS_PER_WORK;
      shard.removeAs(entry, RemoveReason.Deleted);
    } else {
      ring.announce(entry);
    }
  }
  return spent;
}

/** Whether more than this share of a ring's pages could be freed by compaction. Without the lock it is a hint. */
export function isWasteful(ring: Ring, share: number): boolean {
  const { pageWords } = ring.arena;
  return ring.deadWords > ring.pageCount * (pageWords * share + UNUSABLE_WORDS) + 2 * pageWords;
}

/** Moves the entries of the next sparse page to the young end, which frees it. False if it finds none that can move. */
export function compact(shard: Shard, ring: Ring): boolean {
  const mostLive = ring.arena.pageWords - (SPARSE * ring.deadWords) / ring.pageCount;
  for (let left = ring.pageCount; left >= 0; left--) {
    const page = ring.step(COMPACTION_CURSOR);
    if (page === 0 || page === ring.tailPage) ring.rewind(COMPACTION_CURSOR);
    else if (ring.liveIn(page) <= mostLive && evacuate(shard, ring, page)) return true;
  }
  return false;
}

function evacuate(shard: Shard, ring: Ring, page: number): boolean {
  const { arena } = shard;
  const entries = ring.entriesIn(page);
  const ownWords = entries.reduce(
    (sum, entry) => sum + Math.min(sizeOf(arena.words, entry), arena.pageWords - (entry & arena.mask)),
    0,
  );
  // Any other live words belong to the last entry of an earlier page.
  for (let earlier = page, left = ownWords < ring.liveIn(page) ? MAX_MOVED_PAGES : -1; left >= 0; left--) {
    earlier = ring.previous(earlier);
    const last = ring.entriesIn(earlier).at(-1);
    if (last !== undefined) {
      entries.unshift(last);
      break;
    }
    if (left === 0) return false;
  }
  if (entries.some((entry) => sizeOf(arena.words, entry) > MAX_MOVED_PAGES * arena.pageWords)) return false;
  for (const entry of entries) {
    if (shard.move(entry, ring, arena.words[entry + META]! & POLICY_BIT)) continue;
    const cause = shard.removalCause(entry);
    if (cause === ALIVE) return false;
    shard.remove(entry, cause);
  }
  return true;
}
