/** A seeded generator of numbers in [0, 1): Marsaglia's 32-bit xorshift. */
export function seededRandom(seed: number): () => number {
  // The state lives in a typed array because a 32-bit number in a closure may be boxed on the heap.
  const state = Int32Array.of(Math.imul(seed + 1, 0x9e3779b1) || 1);
  return () => {
    let x = state[0]!;
    x ^= x << 13;
    x ^= x >>> 17;
    x ^= x << 5;
    state[0] = x;
    return (x >>> 0) / 2 ** 32;
  };
}

/** `count` ids below `range`, all equally likely. Drawn ahead, so that drawing them is not timed. */
export function uniformIds(count: number, range: number, seed = 1): Uint32Array {
  const random = seededRandom(seed);
  return new Uint32Array(count).map(() => random() * range);
}

/** A prime above any range in use, so that multiplying by it permutes the ids. */
const SCATTER = 179_424_673;

/**
 * `count` ids below `range` (at most 50 million), where the id of rank r is drawn in proportion to 1 / r^exponent.
 * The popular ids are scattered over the range, so that they are not neighbours in a cache filled in order.
 */
export function zipfIds(count: number, range: number, seed = 1, exponent = 0.99): Uint32Array {
  const cumulative = new Float64Array(range);
  let total = 0;
  for (let rank = 0; rank < range; rank++) {
    total += (rank + 1) ** -exponent;
    cumulative[rank] = total;
  }
  const random = seededRandom(seed);
  return new Uint32Array(count).map(() => {
    const point = random() * total;
    let low = 0;
    let high = range - 1;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (cumulative[middle]! < point) low = middle + 1;
      else high = middle;
    }
    return (low * SCATTER) % range;
  });
}

/** The length of the keys of {@link keyOf}. */
export const KEY_LENGTH = 16;

const LETTER_A = 0x61;

/**
 * The 16-character key of a 32-bit id: `user:id:` and a letter for each four bits. It is a new, flat string each time,
 * as a key parsed from a request is. A key that is kept and reused would carry V8's cached hash, which only a Map uses.
 */
export function keyOf(id: number): string {
  // biome-ignore format: one line for the prefix, one for each half of the id
  return String.fromCharCode(
    0x75, 0x73, 0x65, 0x72, 0x3a, 0x69, 0x64, 0x3a,
    LETTER_A + (id >>> 28), LETTER_A + ((id >>> 24) & 15), LETTER_A + ((id >>> 20) & 15), LETTER_A + ((id >>> 16) & 15),
    LETTER_A + ((id >>> 12) & 15), LETTER_A + ((id >>> 8) & 15), LETTER_A + ((id >>> 4) & 15), LETTER_A + (id & 15),
  );
}

/** The id that {@link keyOf} made a key from. */
export function idOf(key: string): number {
  let id = 0;
  for (let at = KEY_LENGTH / 2; at < KEY_LENGTH; at++) id = (id << 4) | (key.charCodeAt(at) - LETTER_A);
  return id >>> 0;
}
