/**
 * The rings are a shard's truth: an entry joins one, and leaves it, by a single store. The index, the free list and
 * the counts are derived, so whatever a write left half done, they can be made again. So can a recovery's own work.
 */
import type { Arena } from './arena.js';
import { ABSENT, META } from './entry.js';
import * as field from './header.js';
import { Key } from './key.js';
import type { Outbox } from './outbox.js';
import type { FreePages, PagedArray } from './pages.js';
import type { Ring } from './ring.js';
import type { Table } from './table.js';

/** The parts of a shard. */
interface Parts {
  readonly header: Int32Array;
  readonly totals: Float64Array;
  readonly arena: Arena;
  readonly free: FreePages;
  readonly table: Table;
  readonly sketch: PagedArray;
  readonly rings: readonly Ring[];
  readonly outbox: Outbox;
  readonly length: number;
  hashOf(entry: number): number;
  ringOf(entry: number): Ring;
}

/** Repairs a shard whose last writer was cut short. Returns how many entries are neither held nor reported. */
export function recover(shard: Parts): number {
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
function reindex(shard: Parts): number[] {
  const { header, arena, table } = shard;
  const key = new Key();
  const copies: number[] = [];
  const index = (entry: number): void => {
    key.hash = shard.hashOf(entry);
    const mayBeTwice = table.findHash(key.hash) !== 0;
    if (mayBeTwice) key.loadEntry(arena, entry);
    if (mayBeTwice && table.find(key) !== 0) {
      // Either may go. An entry that was moving is the same twice, and a tag's new record had not yet been seen.
      copies.push(entry);
      return;
    }
    table.insert(key.hash, entry);
    if ((arena.words[entry + META]! & ABSENT) !== 0) header[field.ABSENCES]!++;
  };
  table.array.clear();
  header[field.ABSENCES] = 0;
  for (const ring of shard.rings) ring.recover(index);
  return copies;
}
