import type { Arena } from './arena.js';
import { LOOP_BYTES, loopWords, readWords, writeBytes, writeWords } from './copy.js';
import * as layout from './entry.js';
import type { Key } from './key.js';

/** Lengths are kept in 31 bits. */
const MAX_LENGTH = 2 ** 31 - 1;
const STAGE_BYTES = 65_536;
/** A code unit takes at most three bytes of UTF-8. */
const MAX_STAGED_STRING = Math.floor(STAGE_BYTES / 3);

/** Where a short value waits for its write. It is a constant, and not a field, so that V8 knows where it lies. */
const stage = Buffer.alloc(STAGE_BYTES);
const stageWords = new Int32Array(stage.buffer);

const NO_BYTES = new Uint8Array(0);
const NO_TAGS = new Int32Array(0);

/** An entry that is about to be written, but for its key. One instance serves write after write. */
export class Draft {
  /** The value's length in bytes. */
  length = 0;
  /** OWN_DEADLINE and ABSENT. */
  flags = 0;
  deadline = Infinity;
  birth = 0;
  /** The EXTRAS word. Of the fields below, each counts only if its flag is set here, but `cost` is always right. */
  extras = 0;
  cost = 1;
  grace = 0;
  staleWhileRevalidate = 0;
  staleIfError = 0;
  requests = 0;
  account = 0;
  tagVersion = 0;
  capacity = 0;
  // What measure() works out.
  meta = 0;
  prefix = 0;
  valueOffset = 0;
  size = 0;
  private tags: Int32Array = NO_TAGS;
  /** The value, unless it is short and was copied to the stage, where it is aligned and can be copied by the word. */
  private unstaged: Uint8Array | undefined = undefined;

  /** The value. It lasts until any draft is given another. */
  get bytes(): Uint8Array {
    return this.unstaged ?? stage.subarray(0, this.length);
  }

  /** Starts an entry that has no extras and never expires. */
  reset(value: Uint8Array | string): void {
    this.setValue(value);
    this.flags = 0;
    this.deadline = Infinity;
    this.extras = 0;
    this.cost = 1;
  }

  setValue(value: Uint8Array | string): void {
    const { length } = value;
    if (typeof value === 'string' || length > LOOP_BYTES || length === 0) {
      this.setOtherValue(value, length);
      return;
    }
    // The padding goes to the entry too, and must not hold what was written to another cache.
    stageWords[length >> 2] = 0;
    stage.set(value);
    this.length = length;
    this.unstaged = undefined;
  }

  /** Keeps no reference to the caller's value. */
  release(): void {
    this.unstaged = undefined;
  }

  setCost(cost: number): void {
    this.cost = cost;
    this.extras = cost === 1 ? this.extras & ~layout.HAS_COST : this.extras | layout.HAS_COST;
  }

  /** The sweep spares the entry for the longest of these three times after its deadline. */
  setGrace(grace: number, whileRevalidate: number | undefined, ifError: number | undefined): void {
    this.grace = Math.max(grace, whileRevalidate ?? 0, ifError ?? 0);
    this.staleWhileRevalidate = whileRevalidate ?? Number.NaN;
    this.staleIfError = ifError ?? Number.NaN;
    this.extras |= layout.HAS_GRACE;
  }

  setAccount(account: number): void {
    this.account = account;
    if (account !== 0) this.extras |= layout.HAS_ACCOUNT;
  }

  setTags(tags: Int32Array): void {
    this.tags = tags;
    this.extras |= layout.HAS_TAGS | (tags.length << layout.TAG_WORDS_SHIFT);
  }

  /** Gives the value room to grow to so many bytes. */
  setCapacity(capacity: number): void {
    this.capacity = capacity;
    this.extras |= layout.HAS_CAPACITY;
  }

  /** Takes an entry's extras in place of its own, but for the capacity. */
  inherit(arena: Arena, entry: number): void {
    const { words } = arena;
    this.extras = layout.extrasOf(words, entry) & ~layout.HAS_CAPACITY;
    this.cost = layout.costOf(words, entry);
    if (this.extras === 0) return;
    this.grace = layout.extraFloat(words, entry, layout.HAS_GRACE);
    this.staleWhileRevalidate = layout.extraFloat(words, entry, layout.HAS_GRACE, layout.STALE_WHILE_REVALIDATE);
    this.staleIfError = layout.extraFloat(words, entry, layout.HAS_GRACE, layout.STALE_IF_ERROR);
    this.account = layout.extraWord(words, entry, layout.HAS_ACCOUNT);
    this.tagVersion = layout.extraFloat(words, entry, layout.HAS_TAGS);
    this.tags = new Int32Array(layout.tagWords(this.extras));
    readWords(arena, arena.advance(entry, layout.tagsOffset(words, entry)), this.tags, 0, this.tags.length);
  }

  /**
   * Chooses the entry's form, and works out its sizes in words. Returns the size that it would have in the extended
   * form, which is what limits go by; or Infinity if no entry could be so long.
   */
  measure(key: Key, plainKeyWords: number): number {
    const { extras, length } = this;
    if (extras !== 0 || length > layout.MAX_PLAIN_VALUE || key.length > plainKeyWords) return this.measureExtended(key);
    this.meta = key.shape | this.flags | (length << layout.PLAIN_VALUE_SHIFT);
    this.prefix = this.valueOffset = layout.PLAIN_WORDS + key.length;
    this.size = this.valueOffset + ((length + 3) >> 2);
    return this.size + layout.EXTENDED_WORDS - layout.PLAIN_WORDS;
  }

  measureExtended(key: Key): number {
    const { extras } = this;
    const bytes = (extras & layout.HAS_CAPACITY) === 0 ? this.length : this.capacity;
    this.meta = key.shape | this.flags | layout.EXTENDED;
    this.prefix = layout.extendedPrefix(extras);
    this.valueOffset = this.prefix + key.length + layout.tagWords(extras);
    if (bytes > MAX_LENGTH) return Infinity;
    this.size = this.valueOffset + layout.wordsFor(bytes);
    return this.size;
  }

  /** Whether the draft can take the place of an entry with its key, without moving any of the parts. */
  fits(words: Int32Array, entry: number): boolean {
    const meta = words[entry + layout.META]!;
    if (((meta | this.meta) & layout.EXTENDED) === 0) return this.fitsPlain(meta);
    const isAlike = (meta & this.meta & layout.EXTENDED) !== 0 && words[entry + layout.EXTRAS] === this.extras;
    return isAlike && layout.sizeOf(words, entry) === this.size;
  }

  /** The same, where both the draft and the entry with this META are plain. */
  fitsPlain(meta: number): boolean {
    return (layout.plainValueLength(meta) + 3) >> 2 === (this.length + 3) >> 2;
  }

  /** The META that it has in the place of an entry with this one, which keeps its ring and its standing with the policy. */
  metaOver(old: number): number {
    return this.meta | (old & (layout.RING | layout.POLICY_BIT)) | layout.REWRITTEN;
  }

  /** Writes the whole entry. `bits` are added to its META. */
  write(arena: Arena, entry: number, key: Key, bits: number): void {
    const { words } = arena;
    words[entry + layout.META] = this.meta | bits;
    if ((this.meta & layout.EXTENDED) === 0) {
      loopWords(key.words, 0, words, entry + layout.PLAIN_WORDS, key.length);
    } else {
      words[entry + layout.HASH] = key.hash;
      writeWords(arena, arena.advance(entry, this.prefix), key.words, key.length);
    }
    this.writeBody(arena, entry);
  }

  /** Writes all but META, hash and key. */
  writeBody(arena: Arena, entry: number): void {
    if ((this.meta & layout.EXTENDED) !== 0) this.writeExtras(arena, entry);
    this.writeTimes(arena.words, entry);
    if (this.isShortAt(arena, entry)) this.writeShortValue(arena.words, entry);
    else writeBytes(arena, arena.advance(entry, this.valueOffset), this.bytes);
  }

  writeTimes(words: Int32Array, entry: number): void {
    words[entry + layout.BIRTH] = this.birth;
    layout.setFloatAt(words, entry + layout.DEADLINE, this.deadline);
  }

  /** Whether the value is on the stage, and an entry at this address lies in one page. */
  isShortAt(arena: Arena, entry: number): boolean {
    return this.unstaged === undefined && arena.isInPage(entry, this.size);
  }

  writeShortValue(words: Int32Array, entry: number): void {
    loopWords(stageWords, 0, words, entry + this.valueOffset, (this.length + 3) >> 2);
  }

  private setOtherValue(value: Uint8Array | string, length: number): void {
    if (typeof value !== 'string') {
      // A view may track a shared buffer that another thread grows, and would then overrun its entry.
      const buffer = value.buffer as SharedArrayBuffer;
      this.unstaged =
        length === 0 ? NO_BYTES : buffer.growable ? new Uint8Array(buffer, value.byteOffset, length) : value;
      this.length = length;
    } else if (length > MAX_STAGED_STRING) {
      this.unstaged = Buffer.from(value);
      this.length = this.unstaged.length;
    } else {
      const written = stage.write(value);
      for (let i = written; (i & 3) !== 0; i++) stage[i] = 0;
      this.unstaged = written <= LOOP_BYTES ? undefined : new Uint8Array(stageWords.buffer, 0, written);
      this.length = written;
    }
  }

  private writeExtras(arena: Arena, entry: number): void {
    const { words } = arena;
    const { extras } = this;
    words[entry + layout.VALUE_LENGTH] = this.length;
    words[entry + layout.EXTRAS] = extras;
    if ((extras & layout.HAS_COST) !== 0) {
      layout.setFloatAt(words, layout.extraAt(words, entry, layout.HAS_COST), this.cost);
    }
    if ((extras & layout.HAS_GRACE) !== 0) {
      const address = layout.extraAt(words, entry, layout.HAS_GRACE);
      layout.setFloatAt(words, address, this.grace);
      layout.setFloatAt(words, address + layout.STALE_WHILE_REVALIDATE, this.staleWhileRevalidate);
      layout.setFloatAt(words, address + layout.STALE_IF_ERROR, this.staleIfError);
    }
    if ((extras & layout.HAS_REQUESTS) !== 0) words[layout.extraAt(words, entry, layout.HAS_REQUESTS)] = this.requests;
    if ((extras & layout.HAS_ACCOUNT) !== 0) words[layout.extraAt(words, entry, layout.HAS_ACCOUNT)] = this.account;
    if ((extras & layout.HAS_TAGS) !== 0) {
      layout.setFloatAt(words, layout.extraAt(words, entry, layout.HAS_TAGS), this.tagVersion);
      writeWords(arena, arena.advance(entry, this.valueOffset - this.tags.length), this.tags, this.tags.length);
    }
    if ((extras & layout.HAS_CAPACITY) !== 0) {
      const address = layout.extraAt(words, entry, layout.HAS_CAPACITY);
      words[address] = this.capacity;
      words[address + layout.VALUE_END] = 0;
    }
  }
}
