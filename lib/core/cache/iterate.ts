/**
 * Walks a shard in the order of its hashes, a batch for each turn of the lock. Entries move and the index is resized
 * between batches, but a key's hash stays: so a key that is there throughout is met exactly once, and the walk ends.
 */
import type { Arena } from '../shard/arena.js';
import { readBytes } from '../shard/copy.js';
import * as layout from '../shard/entry.js';
import { keyOf } from '../shard/key.js';
import { ALIVE, type Shard } from '../shard/shard.js';
import { HASHES } from '../shard/table.js';
import { tagsOf } from '../tags/tag-list.js';
import type { Engine } from './engine.js';
import { has, peek } from './reader.js';

/** The cursor after the last batch. */
const END = -1;
/** A batch covers this many buckets, or fewer where their entries would take more words than the second figure. */
const BATCH_BUCKETS = 512;
const BATCH_WORDS = 64 * 1024;

function visitBatch(shard: Shard, cursor: number, visit: (entry: number) => void): number {
  const { table, arena, count } = shard;
  if (count === 0) return END;
  const words = shard.main.liveWords + shard.window.liveWords;
  const share = Math.min(BATCH_BUCKETS / table.buckets, Math.max(BATCH_WORDS / words, 1 / count));
  const end = Math.min(HASHES, cursor + Math.ceil(share * HASHES));
  table.forEachBetween(cursor, end, (entry) => {
    if ((arena.words[entry + layout.META]! & layout.UNLISTED) === 0) visit(entry);
  });
  return end === HASHES ? END : end;
}

/** Every key that has an entry, live or not. */
function* allKeys(engine: Engine): Generator<string, void> {
  for (let index = 0; index < engine.shardCount; index++) {
    for (let cursor = 0; cursor !== END; ) {
      const batch: string[] = [];
      const collect = (shard: Shard): number =>
        visitBatch(shard, cursor, (entry) => batch.push(keyOf(shard.arena, entry)));
      cursor = engine.store.shards[index]!.inspect(Number.NaN, collect);
      engine.finish();
      yield* batch;
    }
  }
}

export function* keys(engine: Engine): Generator<string, void> {
  for (const key of allKeys(engine)) if (has(engine, key)) yield key;
}

export function* entries(engine: Engine): Generator<[string, Buffer], void> {
  for (const key of allKeys(engine)) {
    const value = peek(engine, key);
    if (value !== undefined) yield [key, value];
  }
}

export function* values(engine: Engine): Generator<Buffer, void> {
  for (const [, value] of entries(engine)) yield value;
}

/** An entry in shared memory. It is valid only while the visit lasts. */
export class ScannedEntry {
  address = 0;
  private readonly arena: Arena;

  constructor(arena: Arena) {
    this.arena = arena;
  }

  get valueLength(): number {
    return layout.valueLength(this.arena.words, this.address);
  }

  get deadline(): number {
    return layout.deadlineOf(this.arena.words, this.address);
  }

  get renewable(): boolean {
    return (this.arena.words[this.address + layout.META]! & layout.OWN_DEADLINE) === 0;
  }

  get grace(): number {
    return layout.extraFloat(this.arena.words, this.address, layout.HAS_GRACE);
  }

  get staleWhileRevalidate(): number | undefined {
    return layout.stalePeriodOf(this.arena.words, this.address, layout.STALE_WHILE_REVALIDATE);
  }

  get staleIfError(): number | undefined {
    return layout.stalePeriodOf(this.arena.words, this.address, layout.STALE_IF_ERROR);
  }

  get cost(): number {
    return layout.costOf(this.arena.words, this.address);
  }

  key(): string {
    return keyOf(this.arena, this.address);
  }

  tags(): string[] {
    return tagsOf(this.arena, this.address);
  }

  copyValue(target: Uint8Array, offset: number): void {
    const { arena, address } = this;
    readBytes(
      arena,
      arena.advance(address, layout.valueOffset(arena.words, address)),
      target,
      offset,
      this.valueLength,
    );
  }
}

/**
 * Visits one batch of the entries that are not transient, and at `now` are alive or in their stale period. `visit` runs
 * under the shard's lock and must only copy. Start with cursor 0; returns the next cursor, or -1 after the last batch.
 */
export function scan(
  engine: Engine,
  shardIndex: number,
  cursor: number,
  now: number,
  visit: (entry: ScannedEntry) => void,
): number {
  const shard = engine.store.shards[shardIndex]!;
  const scanned = new ScannedEntry(shard.arena);
  const visitLive = (entry: number): void => {
    const { words } = shard.arena;
    const isStale = layout.deadlineOf(words, entry) <= now && now < layout.dueOf(words, entry);
    const isGone = isStale ? shard.isInvalid(entry) : shard.fate(entry) !== ALIVE;
    if (isGone || layout.hasExtra(words, entry, layout.TRANSIENT)) return;
    scanned.address = entry;
    visit(scanned);
  };
  const next = shard.inspect(now, () => visitBatch(shard, cursor, visitLive));
  engine.finish();
  return next;
}
