import type { Arena } from './arena.js';
import { copyChain } from './copy.js';
import type { Draft } from './draft.js';
import { BIRTH, DEAD, DEADLINE, floatAt, META, prefixOf, requestsOf, setFloatAt, sizeOf } from './entry.js';
import { type Key, keyOf } from './key.js';
import type { RemoveReason } from './reason.js';
import type { Ring } from './ring.js';
import type { Slab } from './slab.js';

/** In place of a reason: the write was refused. */
export const REFUSAL = 0;

/** Long work, such as a reset, releases the lock and lets the callbacks run once it has added this many words. */
const TURN_WORDS = 2 ** 20;

// A record is a copy of the entry, with other meanings for two of its fields.
const REASON = BIRTH;
/** A float: the shard's count of removals, this one included. */
const SERIAL = DEADLINE;

/** What the callbacks receive. */
export interface Removal {
  readonly key: string;
  readonly value: Buffer;
  readonly reason: RemoveReason | typeof REFUSAL;
  readonly requestCount: number;
}

/**
 * A shard's removals that wait for the callbacks. They lie in shared memory, in a ring of the overflow arena, so they
 * outlive the thread that caused them. The shard's lock guards it.
 */
export class Outbox {
  constructor(readonly ring: Ring) {}

  /** It may be read without the lock, even during a repair. */
  get isEmpty(): boolean {
    return this.ring.head === 0;
  }

  get holdsPages(): boolean {
    return !this.isEmpty || this.ring.free.count > 0;
  }

  /** Whether the callbacks should have a turn. `waiting` is the ring's live words when the lock was taken. */
  hasSwollenSince(waiting: number): boolean {
    return this.ring.liveWords - waiting > TURN_WORDS;
  }

  /** Adds a copy of an entry. False if there is no memory for it. */
  addRemoval(arena: Arena, entry: number, reason: RemoveReason, serial: number): boolean {
    const size = sizeOf(arena.words, entry);
    const record = this.#open(size, prefixOf(arena.words, entry));
    if (record === 0) return false;
    copyChain(arena, entry, this.ring.arena, record, size);
    this.#commit(record, size, reason, serial);
    return true;
  }

  addRefusal(key: Key, draft: Draft): void {
    const record = this.#open(draft.size, draft.prefix);
    if (record === 0) return;
    draft.write(this.ring.arena, record, key, 0);
    this.#commit(record, draft.size, REFUSAL, 0);
  }

  /** Takes the oldest record out, and gives the arena all but `keptPages` of the pages that are free then. */
  take(slab: Slab, keptPages: number): Removal | undefined {
    const { ring } = this;
    const { arena } = ring;
    arena.refresh();
    const record = ring.oldest();
    const { words } = arena;
    const removal =
      record === 0
        ? undefined
        : {
            key: keyOf(arena, record),
            value: slab.takeValueOf(arena, record),
            reason: words[record + REASON] as Removal['reason'],
            requestCount: requestsOf(words, record),
          };
    if (record !== 0) ring.discard(record);
    ring.free.keep(keptPages);
    return removal;
  }

  /**
   * Moves the oldest records to another shard's outbox, while both locks are held. False if there is no memory for the
   * next one, which then stays. A kill repeats no report, but may lose one.
   */
  passOn(to: Outbox, most: number): boolean {
    const { ring } = this;
    const { arena } = ring;
    arena.refresh();
    for (let left = most, record = ring.oldest(); left > 0 && record !== 0; left--, record = ring.oldest()) {
      if (!to.ring.free.reserve(to.ring.pagesFor(sizeOf(arena.words, record), prefixOf(arena.words, record))))
        return false;
      Atomics.or(arena.words, record + META, DEAD);
      to.addRemoval(arena, record, arena.words[record + REASON] as RemoveReason, 0);
      ring.drop(record);
    }
    return true;
  }

  /** Drops all records. */
  clear(): void {
    const { ring } = this;
    ring.arena.refresh();
    ring.clear();
    ring.free.keep(0);
  }

  /** Repairs the ring, and returns the highest serial number in it. */
  recover(): number {
    const { ring } = this;
    let highest = 0;
    ring.arena.refresh();
    ring.recover((record) => {
      highest = Math.max(highest, floatAt(ring.arena.words, record + SERIAL));
    });
    ring.free.rebuild(new Set(ring.pages()));
    ring.free.keep(0);
    return highest;
  }

  #open(size: number, prefix: number): number {
    const { ring } = this;
    ring.arena.refresh();
    return ring.free.reserve(ring.pagesFor(size, prefix)) ? ring.open(size, prefix) : 0;
  }

  #commit(record: number, size: number, reason: Removal['reason'], serial: number): void {
    const { words } = this.ring.arena;
    words[record + META]! &= ~DEAD;
    words[record + REASON] = reason;
    setFloatAt(words, record + SERIAL, serial);
    this.ring.commit(record, size);
  }
}
