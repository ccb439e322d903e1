// What must hold of a cache's shared memory whenever no write is under way.
import assert from 'node:assert/strict';
import * as entries from '../../lib/core/shard/entry.ts';
import * as field from '../../lib/core/shard/header.ts';
import { keyOf } from '../../lib/core/shard/key.ts';
import { storeOf } from './insides.js';

const { ABSENT, costOf, dueOf, HAS_TAGS, hasExtra, META, ringOf, sizeOf } = entries;
/** In an arena's header. */
const [FREE_PAGE, FREE_COUNT] = [2, 3];

function chain(arena, first, length) {
  const pages = [];
  for (let page = first; pages.length < length; page = arena.next(page)) pages.push(page);
  return pages;
}

const freePages = ({ arena, header, field, count }) => chain(arena, header[field], count);

/** Checks a ring's links and counts against its entries, and returns those. */
function checkRing(ring) {
  const { arena } = ring;
  const { words, shift, mask, pageWords } = arena;
  const pages = ring.pages();
  const held = pages.flatMap((page) => ring.entriesIn(page));
  const live = new Map(pages.map((page) => [page, 0]));
  let [size, cost] = [0, 0];
  for (const entry of held) {
    size += sizeOf(words, entry);
    cost += costOf(words, entry);
    for (let page = entry >> shift, offset = entry & mask, left = sizeOf(words, entry); left > 0; offset = 0) {
      live.set(page, live.get(page) + Math.min(left, pageWords - offset));
      left -= pageWords - offset;
      page = arena.next(page);
    }
  }
  assert.equal(live.size, pages.length, 'every entry lies in pages of its ring');
  pages.forEach((page, index) => {
    assert.equal(ring.previous(page), pages[index - 1] ?? 0, 'a page links back');
    assert.equal(ring.liveIn(page), live.get(page), "a page's live words are counted");
    assert.ok(live.get(page) > 0 || (page === ring.tailPage && held.length > 0), 'no ring keeps a dead page');
  });
  assert.equal(ring.pageCount, pages.length, "a ring's pages are counted");
  assert.equal(ring.count, held.length, "a ring's entries are counted");
  assert.equal(ring.liveWords, size, "a ring's words are counted");
  assert.ok(Math.abs(ring.cost - cost) <= 1e-6, "a ring's cost is counted");
  return held;
}

function checkShard(shard) {
  const { arena, table, header, totals } = shard;
  const { words, shift } = arena;
  const indexed = new Map();
  if (table.buckets > 0) table.forEachBetween(0, 2 ** 32, (entry, hash) => indexed.set(entry, hash));
  let [count, absences] = [0, 0];
  for (const ring of shard.rings) {
    for (const entry of checkRing(ring)) {
      const hash = shard.hashOf(entry);
      const due = dueOf(words, entry);
      assert.equal(ringOf(words[entry + META]), ring.id, 'an entry names its ring');
      assert.ok(indexed.get(entry) === hash && table.findHash(hash) !== 0, 'every entry is in the index');
      assert.ok(ring.dueIn(entry >> shift) <= due, 'the sweep will open the page of an entry that is due');
      assert.ok(totals[field.NEXT_DUE] <= due || header[field.SWEEPING], 'the sweep will start in time');
      assert.ok(ring.hasTagsIn(entry >> shift) || !hasExtra(words, entry, HAS_TAGS), 'the purge will find each tag');
      count++;
      if (words[entry + META] & ABSENT) absences++;
    }
  }
  if (new Set(indexed.values()).size < indexed.size) {
    const keys = [...indexed].map(([entry, hash]) => `${hash} ${keyOf(arena, entry)}`);
    assert.equal(new Set(keys).size, keys.length, 'no key is held twice');
  }
  assert.ok(totals[field.LOST] >= 0, 'no entry is held that was not counted');
  assert.equal(indexed.size, count, 'the index holds nothing else');
  assert.ok(count <= table.capacity, 'the index is not too full');
  assert.equal(header[field.NEGATIVE_ENTRIES], absences, 'absences are counted');
  const stored = totals[field.ADDED] + totals[field.UPDATED];
  assert.equal(totals[field.REMOVED] + totals[field.LOST] + shard.length, stored, 'the books balance');
  shard.outbox.ring.arena.refresh();
  checkRing(shard.outbox.ring);
}

/** Throws unless all that is derived agrees with the rings, and each page is in exactly one place. */
export function checkInvariants(cache) {
  const store = storeOf(cache);
  const used = new Map(store.arenas.map((arena) => [arena, []]));
  const checkLoan = (free, parts) => {
    const pages = [...freePages(free), ...parts.flatMap((part) => [...part.pages()])].sort((a, b) => b - a);
    assert.equal(pages.join(), free.arena.pagesOf(free.shard).join(), 'each borrowed page is used once');
    used.get(free.arena).push(...pages);
  };
  for (const shard of [...store.shards, store.invalidations.shard, store.messages.shard]) {
    shard.inspect(Number.NaN, checkShard);
    checkLoan(shard.free, [shard.table.array, shard.sketch, ...shard.rings]);
    checkLoan(shard.outbox.ring.free, [shard.outbox.ring]);
  }
  for (const [arena, pages] of used) {
    // An arena whose last writer was cut short is repaired only when it is next used.
    if (!arena.lock.beginRead()) continue;
    const all = [...pages, ...chain(arena, arena.header[FREE_PAGE], arena.header[FREE_COUNT])];
    const descriptors = Math.ceil(arena.pageCount / (arena.groupMask + 1));
    assert.equal(new Set(all).size, all.length, 'no page is in two places');
    assert.equal(all.length, arena.pageCount - descriptors, 'no page has leaked');
  }
}
