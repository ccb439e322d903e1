/**
 * A hash table that gives each key a slot: a small number, by which other arrays hold what belongs to the key. A `Map`
 * would do, but for a string that it has not seen it calls into V8's runtime, and a view would have to join its prefix
 * to each key first. Together those take longer than all the rest of a hit.
 */

export const NO_SLOT = -1;
const FIRST_BUCKETS = 32;
/** Unknown outside the thread, so that nobody can pick keys that collide. */
const SEED = (Math.random() * 2 ** 32) | 0;

/** Goes on from the hash of what stands before `text`. So a key has one hash, wherever its prefix ends. */
function hashOn(hash: number, text: string): number {
  let mixed = hash;
  for (let i = 0; i < text.length; i++) {
    mixed = Math.imul(mixed ^ text.charCodeAt(i), 0x9e3779b1);
    mixed ^= mixed >>> 15;
  }
  return mixed;
}

/** A string that was cut from a long one keeps all of that alive, and a copy does not. */
const copyOf = (text: string): string => JSON.parse(JSON.stringify(text));

/** A view's prefix, which may be empty, with its hash. */
export class Prefix {
  readonly hash: number;

  constructor(readonly text: string) {
    this.hash = hashOn(SEED, text);
  }
}

/** A key is given as a prefix and the rest. */
export class Slots {
  /** The first slot of each bucket. */
  #buckets = new Int32Array(FIRST_BUCKETS).fill(NO_SLOT);
  // These are by slot. Each key stays split as it was when it was added.
  readonly #next: number[] = [];
  readonly #hashes: number[] = [];
  readonly #prefixes: string[] = [];
  readonly #rests: string[] = [];
  readonly #free: number[] = [];

  /** All slots are below this. */
  get end(): number {
    return this.#next.length;
  }

  get size(): number {
    return this.end - this.#free.length;
  }

  find({ text: prefix, hash: start }: Prefix, rest: string): number {
    const hash = smallHash(start, rest);
    for (let slot = this.#buckets[this.#bucketOf(hash)]!; slot !== NO_SLOT; slot = this.#next[slot]!) {
      if (this.#hashes[slot] !== hash) continue;
      if (this.#rests[slot] === rest && this.#prefixes[slot] === prefix) return slot;
      if (this.#prefixes[slot]! + this.#rests[slot]! === prefix + rest) return slot;
    }
    return NO_SLOT;
  }

  /** The key must have no slot yet. */
  add(prefix: Prefix, rest: string): number {
    // Free slots are used first, so none is free when the table grows.
    if (this.size * 2 > this.#buckets.length && this.#free.length === 0) {
      this.#buckets = new Int32Array(this.#buckets.length * 2).fill(NO_SLOT);
      for (let slot = 0; slot < this.end; slot++) this.#link(slot);
    }
    const slot = this.#free.pop() ?? this.end;
    this.#hashes[slot] = smallHash(prefix.hash, rest);
    this.#prefixes[slot] = prefix.text && copyOf(prefix.text);
    this.#rests[slot] = copyOf(rest);
    this.#link(slot);
    return slot;
  }

  remove(slot: number): void {
    const bucket = this.#bucketOf(this.#hashes[slot]!);
    let before = this.#buckets[bucket]!;
    if (before === slot) {
      this.#buckets[bucket] = this.#next[slot]!;
    } else {
      while (this.#next[before] !== slot) before = this.#next[before]!;
      this.#next[before] = this.#next[slot]!;
    }
    this.#prefixes[slot] = '';
    this.#rests[slot] = '';
    this.#free.push(slot);
  }

  #bucketOf(hash: number): number {
    return hash & (this.#buckets.length - 1);
  }

  #link(slot: number): void {
    const bucket = this.#bucketOf(this.#hashes[slot]!);
    this.#next[slot] = this.#buckets[bucket]!;
    this.#buckets[bucket] = slot;
  }
}

/** 30 bits, which every build of V8 keeps in an array as they are. */
const smallHash = (start: number, rest: string): number => hashOn(start, rest) & 0x3fffffff;
