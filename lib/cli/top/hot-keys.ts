import type { Inspector } from '../../internal.js';

/** When more hashes than this have been seen, the colder half is forgotten. */
const MAX_HASHES = 20_000;

export interface HotKey {
  /** Undefined for a key that is read and has no entry. Only the hash of such a key is known. */
  readonly key: string | undefined;
  readonly reads: number;
  /** Its share of all reads. */
  readonly share: number;
}

/** Estimates from samples how often each key is read. */
export class HotKeys {
  readonly #inspector: Inspector;
  readonly #sampler: ReturnType<Inspector['sampleReads']>;
  #byHash = new Map<number, { reads: number; key?: string | undefined }>();
  #total = 0;

  constructor(inspector: Inspector) {
    this.#inspector = inspector;
    this.#sampler = inspector.sampleReads();
  }

  /** Takes in the samples since the last call. */
  collect(): void {
    this.#sampler?.drain((hash, reads) => {
      const known = this.#byHash.get(hash);
      if (known === undefined) this.#byHash.set(hash, { reads });
      else known.reads += reads;
      this.#total += reads;
    });
    if (this.#byHash.size > MAX_HASHES) this.#byHash = new Map(this.#ranked().slice(0, MAX_HASHES / 2));
  }

  /** The hottest first. It looks their keys up, and remembers them in case that their entries go. */
  hottest(count: number): HotKey[] {
    return this.#ranked()
      .slice(0, count)
      .map(([hash, known]) => {
        known.key ??= this.#inspector.keyOfHash(hash);
        return { key: known.key, reads: Math.round(known.reads), share: known.reads / this.#total };
      });
  }

  /** Halves the weight of all reads so far, so that the list follows the traffic. */
  fade(): void {
    this.#total /= 2;
    for (const [hash, known] of this.#byHash) {
      known.reads /= 2;
      if (known.reads < 1 / 2) this.#byHash.delete(hash);
    }
  }

  stop(): void {
    this.#sampler?.stop();
  }

  #ranked() {
    return [...this.#byHash].sort(([, a], [, b]) => b.reads - a.reads);
  }
}
