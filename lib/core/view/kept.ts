/**
 * The decoded values that a thread keeps for `keepDecoded`. A read of such a value takes up to three steps:
 *
 * 1. If the key's version is what it was and the deadline has not come, the value is right. Most hits end here.
 * 2. Otherwise the key is read from the cache. Keys share versions, so the change was often another key's. If the bytes
 *    are those that the value was decoded from, it is still right, and takes the new version.
 * 3. Otherwise the new bytes are decoded, and take its place.
 */
import { checkKey } from '../arguments.js';
import type { Engine } from '../cache/engine.js';
import type { Store } from '../cache/store.js';
import { countHit, getVersioned, isUnchanged, UNTAGGED, type VersionedValue } from '../cache/versioned.js';
import type { Codec } from './codec.js';
import type { Coder } from './coder.js';
import { grown, MOST_READS, RecentReads } from './recent-reads.js';
import { NO_SLOT, type Prefix, Slots } from './slots.js';

/** What a read gives on a miss, since a codec may decode to `undefined`. */
export const MISSING = Symbol('missing');

/** The bytes that a value counts for beyond its key and its encoded size. */
const CHARGE = 128;
/** V8 limits the lengths of arrays and strings. These stay well below. */
const MOST_VALUES = 2 ** 24;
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
const TAG_VERSION = 3;
const FIRST_SLOTS = 16;

const keptByStore = new WeakMap<Store, WeakMap<object, unknown>>();

/** What all views of one cache and one codec keep in this thread. Eviction is by the CLOCK algorithm. */
export class KeptValues<T> {
  readonly #coder: Coder<T>;
  readonly #slots = new Slots();
  // These are by slot.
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
    kept.#budget = Math.max(kept.#budget, budget);
    return kept;
  }

  /** What `get` and a decode would give for the key `prefix + rest`. */
  read(engine: Engine, prefix: Prefix, rest: string): T | typeof MISSING {
    checkKey(rest);
    const slot = this.#slots.find(prefix, rest);
    if (slot === NO_SLOT) return this.#readNew(engine, prefix, rest);
    // The slot is read before the clock, since a user's clock may use the view.
    const words = this.#words;
    const record = slot * RECORD_WORDS;
    const value = this.#values[slot] as T;
    const hash = words[record + HASH]!;
    const version = words[record + VERSION]!;
    const deadline = this.#floats[slot * RECORD_FLOATS + DEADLINE]!;
    const tagVersion = this.#floats[slot * RECORD_FLOATS + TAG_VERSION]!;
    if (words[record + USES]! < MOST_USES) words[record + USES]!++;
    const isLive = deadline === Infinity || engine.now() < deadline;
    if (!isLive || !isUnchanged(engine, hash, version, tagVersion))
      return this.#readAgain(engine, prefix, rest, tagVersion);
    countHit(engine, prefix.text + rest, hash);
    return value;
  }

  #readNew(engine: Engine, prefix: Prefix, rest: string): T | typeof MISSING {
    const key = prefix.text + rest;
    const found = getVersioned(engine, key, true, false);
    if (found === undefined) return MISSING;
    const size = sizeOf(key, found);
    const reads = this.#hasRoom(size) ? READS_TO_ENTER : READS_TO_REPLACE;
    const isHot = this.#canHold(size) && this.#recentReads.reaches(found.hash, reads, this.#budget / size);
    return isHot ? this.#keep(prefix, rest, found) : this.#coder.decode(key, found.value);
  }

  /** Steps 2 and 3. */
  #readAgain(engine: Engine, prefix: Prefix, rest: string, tagVersion: number): T | typeof MISSING {
    const key = prefix.text + rest;
    const found = getVersioned(engine, key, true, tagVersion !== UNTAGGED);
    const slot = this.#slots.find(prefix, rest);
    if (found === undefined || !this.#canHold(sizeOf(key, found))) {
      if (slot !== NO_SLOT) this.#forget(slot);
      return found === undefined ? MISSING : this.#coder.decode(key, found.value);
    }
    if (slot === NO_SLOT || this.#sources[slot] !== sourceOf(found)) return this.#keep(prefix, rest, found);
    this.#noteVersion(slot, found);
    return this.#values[slot] as T;
  }

  #keep(prefix: Prefix, rest: string, found: VersionedValue): T {
    const key = prefix.text + rest;
    const size = sizeOf(key, found);
    // The codec may use the view, so the slots are left alone until it has returned.
    const value = this.#coder.decodeCopy(key, found.value);
    const old = this.#slots.find(prefix, rest);
    const uses = old === NO_SLOT ? 1 : this.#words[old * RECORD_WORDS + USES]!;
    if (old !== NO_SLOT) this.#forget(old);
    while (!this.#hasRoom(size)) this.#moveHand();
    const slot = this.#slots.add(prefix, rest);
    if (slot * RECORD_WORDS === this.#words.length) {
      this.#words = grown(this.#words, 2 * this.#words.length);
      this.#floats = new Float64Array(this.#words.buffer);
    }
    this.#used += size;
    this.#words[slot * RECORD_WORDS + SIZE] = size;
    this.#words[slot * RECORD_WORDS + USES] = uses;
    this.#values[slot] = value;
    this.#sources[slot] = sourceOf(found);
    this.#noteVersion(slot, found);
    return value;
  }

  #noteVersion(slot: number, { hash, version, deadline, tagVersion }: VersionedValue): void {
    this.#words[slot * RECORD_WORDS + HASH] = hash;
    this.#words[slot * RECORD_WORDS + VERSION] = version;
    this.#floats[slot * RECORD_FLOATS + DEADLINE] = deadline;
    this.#floats[slot * RECORD_FLOATS + TAG_VERSION] = tagVersion;
  }

  #canHold(size: number): boolean {
    return size <= this.#budget && size <= MOST_VALUE_BYTES;
  }

  #hasRoom(size: number): boolean {
    return this.#used + size <= this.#budget && this.#slots.size < MOST_VALUES;
  }

  /** Takes a use from the next value, or evicts it if it has none left. */
  #moveHand(): void {
    const slot = this.#hand;
    const record = slot * RECORD_WORDS;
    this.#hand = (slot + 1) % this.#slots.end;
    if (this.#words[record + SIZE] === 0) return;
    if (this.#words[record + USES]! > 0) this.#words[record + USES]!--;
    else this.#forget(slot);
  }

  #forget(slot: number): void {
    this.#slots.remove(slot);
    this.#used -= this.#words[slot * RECORD_WORDS + SIZE]!;
    this.#words[slot * RECORD_WORDS + SIZE] = 0;
    this.#values[slot] = undefined;
    this.#sources[slot] = '';
  }
}

const sourceOf = (found: VersionedValue): string => found.value.toString('latin1');
const sizeOf = (key: string, found: VersionedValue): number => CHARGE + key.length + found.value.length;
