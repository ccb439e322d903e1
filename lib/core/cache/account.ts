import { extraWord, HAS_ACCOUNT } from '../shard/entry.js';
import type { Shard } from '../shard/shard.js';
import { HASHES } from '../shard/table.js';
import { type Block, BYTES, EVICTIONS, ITEMS } from './blocks.js';
import type { Engine } from './engine.js';

/** About how many entries are looked at in one turn of a shard's lock. */
const STEP_ENTRIES = 32;
/** One call ends after this many steps, or after the second figure of them in a row that found nothing to evict. */
const MAX_STEPS = 512;
const MAX_IDLE_STEPS = 32;

/** Figures on the entries that are written with it, over all threads. An entry lost in a recovery stays counted. */
export class Account {
  /** What its entries hold; never 0. */
  readonly id: number;
  private readonly engine: Engine;
  private readonly block: Block;
  /** Where the search for entries to evict goes on. */
  private shard = 0;
  private hash = 0;

  constructor(engine: Engine, name: string) {
    this.engine = engine;
    this.block = engine.blocks.claim(`account ${name}`);
    this.id = this.block.index + 1;
  }

  get items(): number {
    return this.read(ITEMS);
  }

  /** The lengths of the keys and the values. */
  get bytes(): number {
    return this.read(BYTES);
  }

  get evictions(): number {
    return this.read(EVICTIONS);
  }

  /**
   * Works, for a bounded time, towards at most `bytes`, and says whether it got there. Nothing lists an account's
   * entries, so a hand goes round the cache in the order of the hashes, and evicts those that it meets.
   */
  shrinkTo(bytes: number): boolean {
    const { engine } = this;
    for (let steps = 0, idle = 0; this.bytes > bytes; steps++) {
      if (steps === MAX_STEPS || idle === MAX_IDLE_STEPS) return false;
      const now = engine.now();
      idle = engine.store.shards[this.shard]!.write(now, (shard) => this.evictSome(shard, bytes)) ? 0 : idle + 1;
      engine.finish();
    }
    return true;
  }

  /** Under the lock. Says whether it met an entry of the account. */
  private evictSome(shard: Shard, bytes: number): boolean {
    const end = Math.min(HASHES, this.hash + Math.ceil((HASHES * STEP_ENTRIES) / shard.count));
    const met: number[] = [];
    // Collected first, because a removal rearranges the index.
    shard.table.forEachBetween(this.hash, end, (entry) => {
      if (extraWord(shard.arena.words, entry, HAS_ACCOUNT) === this.id) met.push(entry);
    });
    for (const entry of met) if (this.bytes > bytes) shard.evict(entry);
    this.hash = end % HASHES;
    if (end === HASHES) this.shard = (this.shard + 1) % this.engine.shardCount;
    return met.length > 0;
  }

  private read(count: number): number {
    return Math.max(0, Number(Atomics.load(this.block.counts, count)));
  }
}
