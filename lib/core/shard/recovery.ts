/**
 * Only a shard's rings say what it holds: an entry joins one, and leaves it, by a single store. The index, the free
 * list and the counts are derived from them, so they can be rebuilt whatever a write, or a recovery, left half done.
 */
import { ABSENT, META } from './entry.js';
import * as field from './header.js';
import { Key } from './key.js';
import { PREFETCHED, prefetcher } from './prefetch.js';
import type { Shard } from './shard.js';

/** Repairs a shard whose last writer was cut short. Returns how many entries are neither held nor reported. */
export function recover(shard: Shard): number {
  const { totals, table, sketch, rings } = shard;
  for (const copy of reindex(shard)) shard.ringOf(copy).discard(copy);
  shard.free.rebuild(new Set([table.array, sketch, ...rings].flatMap((part) => [...part.pages()])));
  // The purge has lost its place, and starts again.
  totals[field.PURGED_TO] = 0;

  totals[field.REMOVED] = Math.max(totals[field.REMOVED]!, shard.outbox.recover());
  const lost =
    totals[field.ADDED]! + totals[field.UPDATED]! - totals[field.REMOVED]! - totals[field.LOST]! - shard.length;
  totals[field.LOST]! += lost;
  totals[field.RECOVERIES]!++;
  return lost;
}

/** Indexes all live entries anew. Returns those that are left over because their key was there twice. */
function reindex(shard: Shard): number[] {
  const { header, arena, table } = shard;
  const key = new Key();
  const copies: number[] = [];
  // Most of the time would go into waiting for each bucket, so they are fetched in batches.
  const entries = new Int32Array(PREFETCHED);
  const hashes = new Int32Array(PREFETCHED);
  let count = 0;

  const indexBatch = (): void => {
    prefetcher.loadBuckets();
    for (let i = 0; i < count; i++) {
      const entry = entries[i]!;
      key.hash = hashes[i]!;
      const mayBeTwice = table.findHash(key.hash) !== 0;
      if (mayBeTwice) key.loadEntry(arena, entry);
      // Either may go. An entry that was moving is the same twice, and a tag's new record had not yet been seen.
      if (mayBeTwice && table.find(key) !== 0) {
        copies.push(entry);
        continue;
      }
      table.insert(key.hash, entry);
      if ((arena.words[entry + META]! & ABSENT) !== 0) header[field.NEGATIVE_ENTRIES]!++;
    }
    count = 0;
  };
  const add = (entry: number): void => {
    entries[count] = entry;
    hashes[count] = shard.hashOf(entry);
    prefetcher.add(arena.words, table.homeAddress(hashes[count]!));
    if (++count === PREFETCHED) indexBatch();
  };

  table.array.clear();
  header[field.NEGATIVE_ENTRIES] = 0;
  for (const ring of shard.rings) ring.recover(add);
  indexBatch();
  return copies;
}
