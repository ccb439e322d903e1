/**
 * The fast paths for writing and evicting plain entries. Each does in one function what put.ts and Shard do in several,
 * since V8 spends more on going through the layers than on the work itself. They give up, with nothing changed, on
 * whatever is out of the ordinary.
 */
import type { Draft } from './draft.js';
import * as layout from './entry.js';
import { ADDED, COST_ADDED, REMOVED, UPDATED, WRITES } from './header.js';
import type { Key } from './key.js';
import { LOCK, OWNER, SEQUENCE } from './lock.js';
import { isDue } from './maintenance.js';
import { PREFETCHED, prefetcher, prefetchRest } from './prefetch.js';
import { RemoveReason } from './reason.js';
import { INTERNAL_COUNT } from './ring.js';
import type { Shard } from './shard.js';
import { raiseVersion } from './versions.js';

/** The part of an operation that the fast path needs. V8 would allocate the time if it were passed on its own. */
interface PlainWrite {
  readonly key: Key;
  readonly draft: Draft;
  readonly now: number;
}

/**
 * Stores a measured draft, if it is plain and takes no new page. The caller knows that there is no budget, and that
 * nobody listens for Replaced. A new key is taken only if `admits` says that there is no policy to ask, and one that
 * has an entry only if it `replaces`.
 */
export function writePlain(shard: Shard, write: PlainWrite, admits: boolean, replaces: boolean): boolean {
  const { header, lock } = shard;
  const { key, draft } = write;
  // A write that owes some sweeping takes the slow path. Without the lock this is a hint, which is enough.
  if ((draft.meta & (layout.EXTENDED | layout.ABSENT)) !== 0 || isDue(shard, write.now)) return false;
  try {
    if (!lock.tryAcquire()) return false;
    let isStored = false;
    // With no lease in the shard, this write has none to end.
    if (shard.isViewed && header[INTERNAL_COUNT] === 0) {
      const bucket = shard.table.probe(key.hash);
      const entry = shard.table.entryIn(bucket);
      isStored =
        entry === 0 ? admits && insertPlain(shard, bucket, write) : replaces && overwritePlain(shard, entry, write);
    }
    lock.release();
    return isStored;
  } catch (error) {
    // The stack may have no room for a call, so the lock is broken right here.
    if ((Atomics.load(header, LOCK) & OWNER) === lock.threads.slot) Atomics.and(header, LOCK, SEQUENCE);
    throw error;
  }
}

function overwritePlain(shard: Shard, entry: number, { key, draft, now }: PlainWrite): boolean {
  const { totals, arena } = shard;
  const { words } = arena;
  prefetchRest(words, entry);
  const old = words[entry + layout.META]!;
  const deadline = layout.deadlineOf(words, entry);
  if (!key.isInPlainEntry(words, entry, old) || !draft.fitsPlain(old) || layout.isExpired(old, deadline, now)) {
    return false;
  }
  totals[WRITES]!++;
  totals[UPDATED]!++;
  totals[COST_ADDED]!++;
  raiseVersion(shard.control, key.hash);
  // The two commits of Shard.overwrite: the entry is DEAD while it is half written.
  Atomics.store(words, entry + layout.META, old | layout.DEAD);
  totals[REMOVED]!++;
  if (draft.isShortAt(arena, entry)) {
    draft.writeTimes(words, entry);
    draft.writeShortValue(words, entry);
  } else {
    draft.writeBody(arena, entry);
  }
  Atomics.store(words, entry + layout.META, draft.metaOver(old));
  if (draft.deadline < deadline) shard.ringOf(entry).announce(entry);
  return true;
}

function insertPlain({ totals, arena, table, main }: Shard, bucket: number, { key, draft }: PlainWrite): boolean {
  const entry = main.count < table.capacity ? main.openInPage(draft.size) : 0;
  if (entry === 0) return false;
  totals[WRITES]!++;
  totals[ADDED]!++;
  totals[COST_ADDED]!++;
  draft.write(arena, entry, key, 0);
  table.fill(bucket, key.hash, entry);
  main.commitPlain(entry, draft.size, draft.deadline);
  return true;
}

/** An entry with any of these flags ends a run. */
const ENDS_RUN = layout.EXTENDED | layout.REWRITTEN | layout.DEAD | layout.ABSENT;
const runHashes = new Int32Array(PREFETCHED);
const runEntries = new Int32Array(PREFETCHED);

/**
 * Evicts a run of plain entries from the start of the main ring's oldest page, and fetches their buckets together. It
 * leaves the last entry of the page, whose removal frees that. Returns how many it evicted.
 */
export function evictPlain(shard: Shard): number {
  const { arena, table, main, accounting, now } = shard;
  const { words } = arena;
  const first = main.oldest();
  if (accounting.isReported(RemoveReason.NoSpace)) return 0;
  const end = first + main.liveIn(main.head);
  let count = 0;
  for (let entry = first; count < PREFETCHED; count++) {
    const meta = words[entry + layout.META]!;
    const next = entry + layout.plainSize(meta);
    if ((meta & ENDS_RUN) !== 0 || next >= end || layout.isExpired(meta, layout.deadlineOf(words, entry), now)) break;
    runEntries[count] = entry;
    runHashes[count] = shard.hashOf(entry);
    prefetcher.add(words, table.homeAddress(runHashes[count]!));
    entry = next;
  }
  prefetcher.loadBuckets();
  for (let i = 0; i < count; i++) {
    raiseVersion(shard.control, runHashes[i]!);
    table.remove(runHashes[i]!, runEntries[i]!);
    main.dropOldestPlain(runEntries[i]!);
    accounting.countUnreportedEviction(runEntries[i]!);
  }
  return count;
}
