import { checkKey } from '../arguments.js';
import { Engine } from '../cache/engine.js';
import { get } from '../cache/reader.js';
import type { Store } from '../cache/store.js';
import { currentKey } from '../shard/key.js';
import type { Shard } from '../shard/shard.js';

const WORD_BYTES = 4;

/**
 * Reads the key `prefix + key` of another engine without making that string, which would add a quarter to the time of
 * a hit. It stands in for that engine on the read path, and is good for nothing else.
 */
export class PrefixedReader extends Engine {
  /** What it was given, padded with "\0" to whole words. */
  readonly prefix: string;
  readonly #engine: Engine;
  /** `undefined` where the string is needed after all: for the user's hasher, or because it is not Latin-1. */
  readonly #words: Int32Array | undefined;

  constructor(engine: Engine, prefix: string) {
    super(engine.store, { clock: engine.clock });
    // It holds no store of its own, so that closing the other engine closes this one and frees the memory.
    this.close();
    this.#engine = engine;
    this.prefix = prefix.padEnd(Math.ceil(prefix.length / WORD_BYTES) * WORD_BYTES, '\0');
    this.#words = engine.hasCustomHasher ? undefined : currentKey.packPrefix(this.prefix);
  }

  get(key: string): Buffer | undefined {
    return get(this, key);
  }

  override get store(): Store {
    return this.#engine.store;
  }

  override locate(key: string): Shard {
    const { shards, seed } = this.store;
    if (this.#words !== undefined && currentKey.encodeAfter(this.#words, key, seed)) {
      return shards[currentKey.hash & (shards.length - 1)]!;
    }
    const whole = this.prefix + key;
    checkKey(whole);
    return this.#engine.locate(whole);
  }

  override settle(): void {
    this.#engine.settle();
  }
}
