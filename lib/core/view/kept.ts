/**
 * The decoded values that a thread keeps for `keepDecoded`. A read of such a value takes up to three steps:
 *
 * 1. If the key's version is what it was and the deadline has not come, the value is still right. Nearly all hits end here.
 * 2. Otherwise the key is read from the cache. Keys share versions, so the change was often another key's. If the bytes
 *    are those that the value was decoded from, it is still right, and takes the new version.
 * 3. Otherwise the new bytes are decoded, and take its place.
 */
import type { Engine } from '../cache/engine.js';
import type { Store } from '../cache/store.js';
import { countHit, getVersioned, isUnchanged, type VersionedValue } from '../cache/versioned.js';
import type { Codec } from './codec.js';
import type { Coder } from './coder.js';
import { MOST_READS, RecentReads } from './recent-reads.js';

/** What a read gives on a miss, since a codec may decode to `undefined`. */
export const MISSING = Symbol('missing');

/** The bytes that a value counts for beyond its key and its encoded size. */
const CHARGE = 128;
/** V8 limits the size of a Map and the length of a string. These stay well below. */
const MOST_VALUES = 2 ** 23;
const MOST_VALUE_BYTES = 2 ** 28;

/** The recent reads after which a value is kept: while there is room, and when others have to leave for it. */
const READS_TO_ENTER = 2;
const READS_TO_REPLACE = MOST_READS;
/** A value that is in use outlasts at most this many passes of the eviction's hand without another hit. */
const MOST_USES = 3;

// Each kept value has a slot, and each slot a record of 32 bytes. The records lie in one buffer and not in objects, so
// that a hit follows no pointer but that to the value.
const RECORD_WORDS = 8;
const HASH = 0;
const VERSION = 1;
const USES = 2;
/** What it takes of the budget; 0 in a free slot. */
const SIZE = 3;
const RECORD_FLOATS = 4;
const DEADLINE = 2;
const STAMP = 3;
const FIRST_SLOTS = 16;

const keptByStore = new WeakMap<Store, WeakMap<object, unknown>>();

/** What all views of one cache and one codec keep in this thread. Eviction is by the CLOCK algorithm. */
export class KeptValues<T> {
  readonly #coder: Coder<T>;
  readonly #slots = new Map<string, number>();
  readonly #freeSlots: number[] = [];
  // These are by slot.
  readonly #keys: string[] = [];
  readonly #values: (T | undefined)[] = [];
  /** The bytes that each value was decoded from, as Latin-1. A string is far smaller and cheaper than a Buffer. */
  readonly #sources: string[] = [];
  #words = new Int32Array(FIRST_SLOTS * RECORD_WORDS);
  #floats = new Float64Array(this.#words.buffer);

  readonly #recentReads = new RecentReads();
  #budget = 0;
  #used = 0;
  /** The slot that eviction looks at next. */
  #hand = 0;

  private constructor(coder: Coder<T>) {
    this.#coder = coder;
  }

  /** Those of this cache and codec, with a budget of at least so many bytes. */
  static of<T>(store: Store, codec: Codec<T>, coder: Coder<T>, budget: number): KeptValues<T> {
    const byCodec = keptByStore.get(store) ?? new WeakMap();
    const kept = (byCodec.get(codec) as KeptValues<T> | undefined) ?? new KeptValues(coder);
    keptByStore.set(store, byCodec.set(codec, kept));
    if (budget > kept.#budget) {
      kept.#budget = budget;
      kept.#recentReads.growFor(budget / CHARGE);
    }
    return kept;
  }

  /** What `get` and a decode would give. */
  read(engine: Engine, key: string): T | typeof MISSING {
    const slot = this.#slots.get(key);
    if (slot === undefined) return this.#readNew(engine, key);
    // All is taken from the slot before the clock is read, since a user's clock may use the view.
    const words = this.#words;
    const record = slot * RECORD_WORDS;
    const value = this.#values[slot] as T;
    const hash = words[record + HASH]!;
    const version = words[record + VERSION]!;
    const deadline = this.#floats[slot * RECORD_FLOATS + DEADLINE]!;
    const stamp = this.#floats[slot * RECORD_FLOATS + STAMP]!;
    if (words[record + USES]! < MOST_USES) words[record + USES]!++;
    const isLive = deadline === Infinity || engine.now() < deadline;
    if (!isLive || !isUnchanged(engine, hash, version, stamp)) return this.#readAgain(engine, key);
    countHit(engine, key, hash);
    return value;
  }

  #readNew(engine: Engine, key: string): T | typeof MISSING {
    const found = getVersioned(engine, key);
    if (found === undefined) return MISSING;
    const size = sizeOf(key, found);
    const reads = this.#hasRoom(size) ? READS_TO_ENTER : READS_TO_REPLACE;
    const isHot = this.#canHold(size) && this.#recentReads.reaches(found.hash, reads, this.#budget / size);
    return isHot ? this.#keep(key, found, found.value.toString('latin1')) : this.#coder.decode(key, found.value);
  }

  /** Steps 2 and 3. */
  #readAgain(engine: Engine, key: string): T | typeof MISSING {
    const found = getVersioned(engine, key);
    if (found === undefined || !this.#canHold(sizeOf(key, found))) {
      this.#forget(key);
      return found === undefined ? MISSING : this.#coder.decode(key, found.value);
    }
    const source = found.value.toString('latin1');
    const slot = this.#slots.get(key);
    if (slot === undefined || this.#sources[slot] !== source) return this.#keep(key, found, source);
    this.#noteVersion(slot, found);
    return this.#values[slot] as T;
  }

  #keep(key: string, found: VersionedValue, source: string): T {
    const size = sizeOf(key, found);
    // The codec may use the view, so the slots are left alone until it has returned.
    const value = this.#coder.decode(key, withOwnMemory(found.value));
    const slot = this.#slots.get(key) ?? this.#takeSlot(key);
    const record = slot * RECORD_WORDS;
    // With a size of 0 the slot looks free, so the hand passes over it.
    this.#used -= this.#words[record + SIZE]!;
    this.#words[record + SIZE] = 0;
    while (!this.#hasRoom(size)) this.#moveHand();
    this.#used += size;
    this.#words[record + SIZE] = size;
    this.#values[slot] = value;
    this.#sources[slot] = source;
    this.#noteVersion(slot, found);
    return value;
  }

  #noteVersion(slot: number, { hash, version, deadline, stamp }: VersionedValue): void {
    this.#words[slot * RECORD_WORDS + HASH] = hash;
    this.#words[slot * RECORD_WORDS + VERSION] = version;
    this.#floats[slot * RECORD_FLOATS + DEADLINE] = deadline;
    this.#floats[slot * RECORD_FLOATS + STAMP] = stamp;
  }

  #canHold(size: number): boolean {
    return size <= this.#budget && size <= MOST_VALUE_BYTES;
  }

  #hasRoom(size: number): boolean {
    return this.#used + size <= this.#budget && this.#slots.size <= MOST_VALUES;
  }

  #takeSlot(key: string): number {
    const slot = this.#freeSlots.pop() ?? this.#keys.length;
    if (slot * RECORD_WORDS === this.#words.length) {
      const words = new Int32Array(this.#words.length * 2);
      words.set(this.#words);
      this.#words = words;
      this.#floats = new Float64Array(words.buffer);
    }
    // A key that was cut from a long string would keep all of that string alive, and a copy does not.
    const copy: string = JSON.parse(JSON.stringify(key));
    this.#keys[slot] = copy;
    this.#slots.set(copy, slot);
    this.#words[slot * RECORD_WORDS + USES] = 1;
    return slot;
  }

  /** Takes a use from the next value, or evicts it if it has none left. */
  #moveHand(): void {
    const slot = this.#hand;
    const record = slot * RECORD_WORDS;
    this.#hand = (slot + 1) % this.#keys.length;
    if (this.#words[record + SIZE] === 0) return;
    if (this.#words[record + USES]! > 0) this.#words[record + USES]!--;
    else this.#forget(this.#keys[slot]!);
  }

  #forget(key: string): void {
    const slot = this.#slots.get(key);
    if (slot === undefined) return;
    this.#slots.delete(key);
    this.#freeSlots.push(slot);
    this.#used -= this.#words[slot * RECORD_WORDS + SIZE]!;
    this.#words[slot * RECORD_WORDS + SIZE] = 0;
    this.#keys[slot] = '';
    this.#values[slot] = undefined;
    this.#sources[slot] = '';
  }
}

const sizeOf = (key: string, found: VersionedValue): number => CHARGE + key.length + found.value.length;

/** A decoded value may point into its bytes. Small ones are cut from a shared buffer, which it would then keep alive. */
function withOwnMemory(bytes: Buffer): Buffer {
  if (bytes.length === bytes.buffer.byteLength) return bytes;
  const copy = Buffer.allocUnsafeSlow(bytes.length);
  copy.set(bytes);
  return copy;
}
