/**
 * The two passes that find entries to remove: the sweep for expired ones, and the purge for invalidated ones. Both go
 * by the pages' descriptors and open only pages that may hold something, and both can stop after any page.
 * Their effort is counted in entries visited.
 */
import { DEAD, dueOf, HAS_TAGS, HEADER_WORDS, META, sizeOf } from './entry.js';
import { NEXT_DUE, PURGE_CURSOR, PURGE_GOAL, SWEEP_CURSOR } from './header.js';
import { DUE, FIRST, TAGGED } from './pages.js';
import { RemoveReason } from './reason.js';
import type { Shard } from './shard.js';

const DESCRIPTOR_EFFORT = 1 / 8;
const REMOVAL_EFFORT = 4;
/** The pages of dead entries that a ring may give back after each page that is opened. */
const TRIMMED_PAGES = 4;

/** Whether a sweep at this time has anything to do. Without the lock the answer is a hint. */
export const isDue = (shard: Shard, now: number): boolean =>
  shard.totals[NEXT_DUE]! <= now || (shard.header[SWEEP_CURSOR] !== 0 && !Number.isNaN(now));

/** Goes on with the sweep, or starts one. Returns the effort spent, which may pass `effort` by one page. */
export function sweep(shard: Shard, effort: number): number {
  const { header, totals, pages, now } = shard;
  let page = header[SWEEP_CURSOR]!;
  if (page === 0) {
    header[SWEEP_CURSOR] = ++page;
    // From here on, this sweep and the writes lower it again.
    totals[NEXT_DUE] = Infinity;
  }
  let spent = 0;
  for (; page < pages.count && spent < effort; page++, spent += DESCRIPTOR_EFFORT) {
    const descriptor = pages.descriptor(page);
    if (pages.words[descriptor + FIRST] === 0) continue;
    const due = (descriptor + DUE) >> 1;
    if (pages.floats[due]! <= now) spent += cleanPage(shard, page, false);
    if (pages.floats[due]! < totals[NEXT_DUE]!) totals[NEXT_DUE] = pages.floats[due]!;
  }
  header[SWEEP_CURSOR] = page < pages.count ? page : 0;
  return spent;
}

/** Goes on removing what was invalidated up to the stamp `goal`. Returns true when nothing of that is left. */
export function purge(shard: Shard, goal: number, effort: number): boolean {
  const { header, totals, pages } = shard;
  if (totals[PURGE_GOAL]! < goal) {
    header[PURGE_CURSOR] = 1;
    totals[PURGE_GOAL] = goal;
  }
  let page = header[PURGE_CURSOR]!;
  for (let spent = 0; page < pages.count && spent < effort; page++, spent += DESCRIPTOR_EFFORT) {
    if ((pages.words[pages.descriptor(page) + FIRST]! & TAGGED) !== 0) spent += cleanPage(shard, page, true);
  }
  header[PURGE_CURSOR] = page;
  return page === pages.count;
}

/** Removes what is due from the entries that start in a page, and brings its descriptor up to date. */
function cleanPage(shard: Shard, page: number, purging: boolean): number {
  const { pages, now } = shard;
  const { words } = pages;
  const descriptor = pages.descriptor(page);
  let end = (page + 1) * pages.size - HEADER_WORDS + 1;
  for (const { tail } of shard.rings) if (tail >> pages.shift === page) end = tail;

  const first = words[descriptor + FIRST]! & ~TAGGED;
  let tagged = 0;
  let nextDue = Infinity;
  let spent = 0;
  for (let entry = first; entry < end; entry += sizeOf(pages, entry), spent++) {
    const meta = words[entry + META]!;
    if ((meta & DEAD) !== 0) continue;
    const due = dueOf(pages, entry);
    const isVoid = purging && (meta & HAS_TAGS) !== 0 && shard.host.isVoid(shard, entry);
    if (isVoid || due <= now) {
      shard.remove(entry, shard.fate(entry) || RemoveReason.Deleted);
      spent += REMOVAL_EFFORT;
    } else {
      if (due < nextDue) nextDue = due;
      if ((meta & HAS_TAGS) !== 0) tagged = TAGGED;
    }
  }
  words[descriptor + FIRST] = first | tagged;
  pages.floats[(descriptor + DUE) >> 1] = nextDue;
  for (const ring of shard.rings) ring.trim(TRIMMED_PAGES * pages.size);
  return spent;
}
