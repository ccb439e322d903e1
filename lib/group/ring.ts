import { BigCacheError } from '../index.js';
import { encodeText } from '../wtf8.js';

/** Maps bytes to an unsigned 32-bit integer. Every member of a fleet must use the same function. */
export type HashFn = (bytes: Buffer) => number;

/** groupcache's consistent hash: a key belongs to the member with the first point at or after the key's hash. */
export class HashRing {
  readonly #hashFn: HashFn;
  readonly #points: Uint32Array;
  readonly #owners: readonly string[];

  constructor(members: readonly string[], replicas: number, hashFn: HashFn) {
    this.#hashFn = hashFn;
    // Where two points are equal, the later member overwrites the earlier, as in Go.
    const ownerAt = new Map<number, string>();
    for (const member of members) {
      for (let replica = 0; replica < replicas; replica++) ownerAt.set(this.#hash(`${replica}${member}`), member);
    }
    this.#points = Uint32Array.from(ownerAt.keys()).sort();
    this.#owners = Array.from(this.#points, (point) => ownerAt.get(point)!);
  }

  /** The member that owns a key, or `undefined` if there are no members. */
  ownerOf(key: string): string | undefined {
    const points = this.#points;
    if (points.length === 0) return undefined;
    const hash = this.#hash(key);
    let low = 0;
    let high = points.length;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (points[middle]! < hash) low = middle + 1;
      else high = middle;
    }
    return this.#owners[low % points.length];
  }

  #hash(text: string): number {
    const hash = this.#hashFn(encodeText(text));
    if (typeof hash === 'number' && hash >>> 0 === hash) return hash;
    throw new BigCacheError(
      'ERR_CONFIG',
      `hashFn returned ${String(hash)}; it must return an integer from 0 to 2^32 - 1, as "hash >>> 0" gives`,
    );
  }
}
