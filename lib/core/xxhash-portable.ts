/** XXH64 in JavaScript, for where the native code cannot be loaded. It follows the xxHash specification. */

const TWO_TO_32 = 2 ** 32;

/** A 64-bit integer as two 32-bit halves, changed in place. A BigInt would be allocated anew for each step. */
class Uint64 {
  high = 0;
  low = 0;

  static from(value: bigint): Uint64 {
    return new Uint64().set(Number(BigInt.asIntN(32, value >> 32n)), Number(BigInt.asIntN(32, value)));
  }

  set(high: number, low: number): this {
    this.high = high | 0;
    this.low = low | 0;
    return this;
  }

  copy(other: Uint64): this {
    return this.set(other.high, other.low);
  }

  add({ high, low }: Uint64): this {
    const sum = (this.low + low) | 0;
    const carry = ((this.low & low) | ((this.low | low) & ~sum)) >>> 31;
    return this.set(this.high + high + carry, sum);
  }

  multiply({ high, low }: Uint64): this {
    const product = Math.imul(this.low, low);
    // As a double, the whole product is off by less than 2^12. Without its low half it is a multiple of 2^32, so
    // rounding gives its high half exactly.
    const carry = (((this.low >>> 0) * (low >>> 0) - (product >>> 0)) / TWO_TO_32 + 0.5) | 0;
    return this.set(carry + Math.imul(this.low, high) + Math.imul(this.high, low), product);
  }

  xor({ high, low }: Uint64): this {
    return this.set(this.high ^ high, this.low ^ low);
  }

  /** Rotates left by 1 to 31 bits. */
  rotate(bits: number): this {
    const { high, low } = this;
    return this.set((high << bits) | (low >>> (32 - bits)), (low << bits) | (high >>> (32 - bits)));
  }

  toBigInt(): bigint {
    return (BigInt(this.high >>> 0) << 32n) | BigInt(this.low >>> 0);
  }
}

const PRIME_1 = Uint64.from(0x9e3779b185ebca87n);
const PRIME_2 = Uint64.from(0xc2b2ae3d27d4eb4fn);
const PRIME_3 = Uint64.from(0x165667b19e3779f9n);
const PRIME_4 = Uint64.from(0x85ebca77c2b2ae63n);
const PRIME_5 = Uint64.from(0x27d4eb2f165667c5n);

/** The input is taken in stripes, each of which has one lane for each of the four accumulators. */
const LANE_BYTES = 8;
const STRIPE_BYTES = 32;
/** What each accumulator adds to the seed at the start, and how far it is rotated at the end. */
const STARTS = [new Uint64().copy(PRIME_1).add(PRIME_2), PRIME_2, new Uint64(), Uint64.from(-PRIME_1.toBigInt())];
const ROTATIONS = [1, 7, 12, 18];

function readInt32(bytes: Uint8Array, at: number): number {
  return bytes[at]! | (bytes[at + 1]! << 8) | (bytes[at + 2]! << 16) | (bytes[at + 3]! << 24);
}

function readLane(bytes: Uint8Array, at: number, into: Uint64): Uint64 {
  return into.set(readInt32(bytes, at + 4), readInt32(bytes, at));
}

/** The specification's round, for an accumulator of zero. It changes `lane`. */
function scramble(lane: Uint64): Uint64 {
  return lane.multiply(PRIME_2).rotate(31).multiply(PRIME_1);
}

/** One sum. Give it the input in pieces of any size. */
export class PortableXxh64 {
  readonly #seed: Uint64;
  readonly #accumulators: Uint64[];
  /** The bytes after the last whole stripe. */
  readonly #rest = new Uint8Array(STRIPE_BYTES);
  #length = 0;

  constructor(seed: bigint) {
    this.#seed = Uint64.from(seed);
    this.#accumulators = STARTS.map((start) => new Uint64().copy(start).add(this.#seed));
  }

  update(bytes: Uint8Array): this {
    let at = 0;
    while (at < bytes.length) {
      const held = (this.#length + at) % STRIPE_BYTES;
      if (held === 0 && bytes.length - at >= STRIPE_BYTES) {
        at = this.#takeStripes(bytes, at);
      } else {
        this.#rest[held] = bytes[at++]!;
        if (held === STRIPE_BYTES - 1) this.#takeStripes(this.#rest, 0);
      }
    }
    this.#length += bytes.length;
    return this;
  }

  digest(): bigint {
    const word = new Uint64();
    const sum = this.#length < STRIPE_BYTES ? new Uint64().copy(this.#seed).add(PRIME_5) : this.#mergeAccumulators();
    sum.add(word.set(this.#length / TWO_TO_32, this.#length));

    const rest = this.#rest;
    const end = this.#length % STRIPE_BYTES;
    let at = 0;
    for (; at + LANE_BYTES <= end; at += LANE_BYTES) {
      sum.xor(scramble(readLane(rest, at, word)));
      sum.rotate(27).multiply(PRIME_1).add(PRIME_4);
    }
    for (; at + 4 <= end; at += 4) {
      sum.xor(word.set(0, readInt32(rest, at)).multiply(PRIME_1));
      sum.rotate(23).multiply(PRIME_2).add(PRIME_3);
    }
    for (; at < end; at++) {
      sum.xor(word.set(0, rest[at]!).multiply(PRIME_5));
      sum.rotate(11).multiply(PRIME_1);
    }

    // The final mix folds in the sum shifted right by 33, 29 and 32 bits.
    sum.xor(word.set(0, sum.high >>> 1)).multiply(PRIME_2);
    sum.xor(word.set(sum.high >>> 29, (sum.high << 3) | (sum.low >>> 29))).multiply(PRIME_3);
    return sum.xor(word.set(0, sum.high)).toBigInt();
  }

  /** Takes all the whole stripes from an offset on, and gives the offset after them. */
  #takeStripes(bytes: Uint8Array, from: number): number {
    const end = bytes.length - ((bytes.length - from) % STRIPE_BYTES);
    const lane = new Uint64();
    for (let at = from, index = 0; at < end; at += LANE_BYTES, index = (index + 1) & 3) {
      this.#accumulators[index]!.add(readLane(bytes, at, lane).multiply(PRIME_2))
        .rotate(31)
        .multiply(PRIME_1);
    }
    return end;
  }

  #mergeAccumulators(): Uint64 {
    const sum = new Uint64();
    const word = new Uint64();
    for (const [index, each] of this.#accumulators.entries()) sum.add(word.copy(each).rotate(ROTATIONS[index]!));
    for (const each of this.#accumulators) {
      sum.xor(scramble(word.copy(each)));
      sum.multiply(PRIME_1).add(PRIME_4);
    }
    return sum;
  }
}
