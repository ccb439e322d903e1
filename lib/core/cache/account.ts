import { extraWord, HAS_ACCOUNT } from '../shard/entry.js';
import type { Shard } from '../shard/shard.js';
import { HASHES } from '../shard/table.js';
import { BUSY, withoutWaiting } from '../shard/waiting.js';
import { BYTES, type Counters, EVICTIONS, ITEMS } from './blocks.js';
import type { Engine } from './engine.js';

/** About how many entries are looked at in one turn of a shard's lock. */
const STEP_ENTRIES = 32;
/** One call ends after this many steps. */
const MAX_STEPS = 512;
/** It also ends after this many in a row that found nothing to evict. */
const MAX_IDLE_STEPS = 32;

/**
 * Figures on the entries that are written with this account, over all threads. Such an entry stores the account's id,
 * and its shard calls `CounterBlocks.addToAccount` when it comes and goes. An entry that is lost in a recovery stays
 * counted.
 */
export class Account {
  /** Never 0, which in an entry means "no account". */
  readonly id: number;
  readonly #engine: Engine;
  readonly #counters: Counters;
  /** Where the search for entries to evict goes on. */
  #shard = 0;
  #hash = 0;

  constructor(engine: Engine, name: string) {
    this.#engine = engine;
    this.#counters = engine.store.blocks.claim(`account ${name}`);
    this.id = this.#counters.id + 1;
  }

  get items(): number {
    return this.#read(ITEMS);
  }

  /** The lengths of the keys and the values. */
  get bytes(): number {
    return this.#read(BYTES);
  }

  get evictions(): number {
    return this.#read(EVICTIONS);
  }

  /**
   * Evicts until the entries take at most `bytes`, or for a bounded time, and says whether it got there. Nothing lists
   * an account's entries, so it goes round the cache in the order of the hashes, and evicts those that it meets.
   */
  shrinkTo(bytes: number): boolean {
    const engine = this.#engine;
    for (let steps = 0, idle = 0; this.bytes > bytes; steps++) {
      if (steps === MAX_STEPS || idle === MAX_IDLE_STEPS) return false;
      const now = engine.now();
      const { shards } = engine.store;
      const shard = shards[this.#shard % shards.length]!;
      // The caller has asked nothing of this shard, so it must not be held up by it.
      const met = engine.run(() => withoutWaiting(() => shard.write(now, () => this.#evictSome(shard, bytes))));
      if (met === BUSY) this.#shard++;
      idle = met === true ? 0 : idle + 1;
    }
    return true;
  }

  /** Under the lock. Says whether it met an entry of the account. */
  #evictSome(shard: Shard, bytes: number): boolean | typeof BUSY {
    // The cache is being reconfigured, and this shard's entries are moving to another.
    if (!shard.isServing) return BUSY;
    const end = Math.min(HASHES, this.#hash + Math.ceil((HASHES * STEP_ENTRIES) / shard.count));
    const met: number[] = [];
    // Collected first, because a removal rearranges the index.
    shard.table.forEachBetween(this.#hash, end, (entry) => {
      if (extraWord(shard.arena.words, entry, HAS_ACCOUNT) === this.id) met.push(entry);
    });
    for (const entry of met) if (this.bytes > bytes) shard.evict(entry);
    this.#hash = end % HASHES;
    if (end === HASHES) this.#shard++;
    return met.length > 0;
  }

  #read(count: number): number {
    return Math.max(0, this.#counters.get(count));
  }
}
