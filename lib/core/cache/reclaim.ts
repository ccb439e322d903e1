/**
 * Finds pages for a write when its arena has none. The shards of an arena share its pages, so a large value does not
 * have to push out all that its own shard holds. A write holds only its own shard's lock, so this runs between two tries of
 * the write: dead and expired bytes go first, wherever they are, and then the oldest entries.
 */
import { moveBudgetFor } from '../policy/policy.js';
import { sizeOf } from '../shard/entry.js';
import type { Ring } from '../shard/ring.js';
import { type Shard, SPARE_PAGES } from '../shard/shard.js';
import type { Allocator } from './allocator.js';

/** The steps of collecting garbage that a write may take, and those for each page that it lacks. */
const GARBAGE_STEPS = 64;
const GARBAGE_STEPS_PER_PAGE = 16;
/** A shard evicts for itself if it need not give up more than this share of its pages. */
const SMALL_SHARE = 1 / 16;

/** What a write lacks. */
export interface Shortage {
  /** The free pages that its shard must have. */
  readonly pages: number;
  /** The key has an entry, which must not be evicted to make room for its own successor. */
  readonly replaces: boolean;
  /** Its own shard can spare that much, and need not ask the others. */
  readonly isSmall: boolean;
}

const missingFor = (shard: Shard, { pages }: Shortage): number => pages - shard.free.count;

function isMet(shard: Shard, shortage: Shortage): boolean {
  const missing = missingFor(shard, shortage);
  return missing <= 0 || shard.arena.hasFree(missing);
}

/** The ring whose oldest page is the older. */
const olderRing = ({ main, window }: Shard): Ring =>
  window.count === 0 || (main.count > 0 && main.age > window.age) ? main : window;

/** Describes, under the lock, the shortage of a shard that needs so many free pages. */
export function shortageOf({ shard, isLean }: Allocator, pages: number, replaces: boolean): Shortage {
  const oldest = olderRing(shard).oldest();
  const oldestPages = oldest === 0 ? Infinity : sizeOf(shard.arena.words, oldest) >> shard.arena.shift;
  const given = Math.max(pages - shard.free.count, oldestPages);
  return {
    pages,
    replaces,
    isSmall: given <= shard.pageCount * SMALL_SHARE && !isLean,
  };
}

function collect(shard: Shard, allocator: Allocator): boolean {
  const hasWorked = allocator.collectGarbage();
  shard.free.keep(SPARE_PAGES);
  return hasWorked;
}

/** Frees pages without evicting. `siblings` are all shards of the arena. Returns whether that was enough. */
export function collectGarbage(siblings: readonly Allocator[], shard: Shard, shortage: Shortage, now: number): boolean {
  shard.arena.repair();
  let steps = GARBAGE_STEPS + missingFor(shard, shortage) * GARBAGE_STEPS_PER_PAGE;
  for (let i = 0; i < siblings.length; i++) {
    const donor = siblings[(shard.id + i) % siblings.length]!;
    for (; steps > 0 && donor.hasGarbage(now) && donor.shard.write(now, collect, donor); steps--) {
      if (isMet(shard, shortage)) return true;
    }
  }
  return isMet(shard, shortage);
}

/** Has the shards with the oldest entries evict. False if the write's own shard must do the rest. */
export function evictElsewhere(siblings: readonly Allocator[], shard: Shard, shortage: Shortage, now: number): boolean {
  if (shortage.isSmall || siblings.length === 1) return false;
  const { arena } = shard;
  const donors = siblings.filter((each) => !(shortage.replaces && each.shard === shard));
  // Each donor gives at least a page. None may seem missing just now, but another thread can take the free ones again,
  // and a donor that gave none would be asked for ever.
  const pagesEach = Math.max(1, Math.ceil(missingFor(shard, shortage) / donors.length));
  let moveBudget = moveBudgetFor(shortage.pages * arena.pageWords);
  let secondChances = 2 * donors.length;

  const give = (giver: Shard, donor: Allocator): void => {
    const ring = olderRing(giver);
    const oldest = ring.oldest();
    const isLarge = oldest !== 0 && sizeOf(arena.words, oldest) > arena.pageWords;
    if (isLarge && secondChances > 0 && donor.policy.grantsSecondChance(oldest)) {
      secondChances--;
      ring.resetAge();
      return;
    }
    while (donor.entries > 0 && giver.free.count < SPARE_PAGES + pagesEach) moveBudget = donor.evictForPage(moveBudget);
    giver.free.keep(SPARE_PAGES);
  };

  for (;;) {
    const isEnough = isMet(shard, shortage);
    const donor = isEnough ? undefined : oldestOf(donors);
    arena.want(donor === undefined ? 0 : missingFor(shard, shortage));
    if (isEnough) return true;
    if (donor === undefined) break;
    donor.shard.write(now, give, donor);
  }
  // The others look empty. One whose writer has died, or whose index is large, may have pages all the same.
  for (const donor of donors) donor.shard.write(now, collect, donor);
  return false;
}

function oldestOf(donors: readonly Allocator[]): Allocator | undefined {
  let oldest: Allocator | undefined;
  let greatestAge = -1;
  for (const donor of donors) {
    // A shard that holds only leases counts as the youngest.
    const age = donor.shard.count > 0 ? 1 + olderRing(donor.shard).age : 0;
    if (donor.entries === 0 || age <= greatestAge) continue;
    oldest = donor;
    greatestAge = age;
  }
  return oldest;
}
