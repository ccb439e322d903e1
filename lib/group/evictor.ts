import type { Account, Engine } from '../internal.js';
import { ACCOUNT, originOf } from '../shard/entry.js';
import type { Shard } from '../shard/shard.js';
import { HASHES } from '../shard/table.js';

/** About how many entries are looked at in one turn of a shard's lock. */
const STEP_ENTRIES = 32;
/** One call ends after this many steps, or after the second figure of them in a row that found nothing to evict. */
const MAX_STEPS = 512;
const MAX_IDLE_STEPS = 32;

/**
 * Evicts the entries of one account. Nothing lists them, so a hand goes round the cache in the order of the hashes and
 * takes those that it meets.
 */
export class Evictor {
  readonly #engine: Engine;
  readonly #account: Account;
  #shard = 0;
  #hash = 0;

  constructor(engine: Engine, account: Account) {
    this.#engine = engine;
    this.#account = account;
  }

  /** Works, for a bounded time, towards an account of at most `bytes`, and says whether it got there. */
  shrinkTo(bytes: number): boolean {
    const engine = this.#engine;
    for (let steps = 0, idle = 0; this.#account.bytes > bytes; steps++) {
      if (steps === MAX_STEPS || idle === MAX_IDLE_STEPS) return false;
      const now = engine.now();
      const shard = engine.store.shards[this.#shard]!;
      shard.now = now;
      idle = shard.write(() => this.#step(shard, bytes), undefined) ? 0 : idle + 1;
      engine.settle();
    }
    return true;
  }

  /** Under the lock. Says whether it met an entry of the account. */
  #step(shard: Shard, bytes: number): boolean {
    const account = this.#account;
    const end = Math.min(HASHES, this.#hash + Math.ceil((HASHES * STEP_ENTRIES) / shard.count));
    const met: number[] = [];
    // Collected first, because a removal rearranges the index.
    shard.table.forEachBetween(this.#hash, end, (entry) => {
      if (originOf(shard.pages, entry, ACCOUNT) === account.id) met.push(entry);
    });
    for (const entry of met) if (account.bytes > bytes) shard.evict(entry);
    this.#hash = end % HASHES;
    if (end === HASHES) this.#shard = (this.#shard + 1) % this.#engine.shardCount;
    return met.length > 0;
  }
}
