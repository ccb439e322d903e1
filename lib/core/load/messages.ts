import { monotonic } from '../memory/timers.js';
import { Draft } from '../shard/draft.js';
import { BIRTH, valueLength } from '../shard/entry.js';
import { Key, keyOf, type Seed } from '../shard/key.js';
import { RemoveReason } from '../shard/reason.js';
import { NO_TIME, type Shard } from '../shard/shard.js';
import { copyValue } from '../shard/slab.js';
import { BUSY, withoutWaiting } from '../shard/waiting.js';
import { LAST_MESSAGE } from '../threads/control.js';
import { MESSAGE_CURSOR, type Registry } from '../threads/registry.js';

/** A message waits for a thread that does not read it for no longer than this. */
const MAX_AGE_MS = 10_000;
/** Beyond so many words of messages, the oldest go whether or not all have read them. */
const MAX_WAITING_WORDS = (32 * 2 ** 20) / 4;

/** Receives a message, or `undefined` in place of one that was lost. */
type Receiver = (bytes: Buffer | undefined) => void;

const key = new Key();
let draft: Draft | undefined;

/** Message numbers wrap, so they are compared by their difference. */
const isAfter = (number: number, other: number): boolean => ((number - other) | 0) > 0;
/** In a thread's slot, a number gives up its highest bit for a flag, since 0 says that the thread has not subscribed. */
const cursorOf = (number: number): number => (number << 1) | 1;

/**
 * Messages to all threads of a cache, whatever process they are in, by which loads tell how they have ended. Each is a
 * record in a shard of their own, with its number for a key. It stays until every subscriber has read past it.
 */
export class Messages {
  readonly shard: Shard;
  readonly #words: Int32Array;
  readonly #threads: Registry;
  readonly #seed: Seed;
  readonly #onUnsubscribe: () => void;
  #receive: Receiver | undefined;
  #lastRead = 0;

  constructor(shard: Shard, threads: Registry, seed: Seed, onUnsubscribe: () => void) {
    this.shard = shard;
    this.#words = shard.control.words;
    this.#threads = threads;
    this.#seed = seed;
    this.#onUnsubscribe = onUnsubscribe;
  }

  /** If there is no memory for the message, the subscribers learn that one was lost. */
  post(bytes: Uint8Array): void {
    this.shard.write(NO_TIME, () => {
      this.#dropRead();
      // The number first, so that a thread that dies here leaves a gap, and not two messages with one number.
      const number = (Atomics.add(this.#words, LAST_MESSAGE, 1) + 1) | 0;
      if (this.#threads.slotsWith(MESSAGE_CURSOR).length > 0) this.#insert(number, bytes);
    });
    this.#threads.memory.wake(this.#words, LAST_MESSAGE);
  }

  /** Has `receive` get what is posted from now on, until the returned function is called. A thread has one subscriber. */
  subscribe(receive: Receiver): () => void {
    const unwatch = this.#threads.memory.watch(this.#words, LAST_MESSAGE, () => this.poll());
    this.#markRead(Atomics.load(this.#words, LAST_MESSAGE));
    // The cursor was set before this load, so whoever posts a later message sees that there is a subscriber.
    this.#markRead(Atomics.load(this.#words, LAST_MESSAGE));
    this.#receive = receive;
    return () => {
      this.#receive = undefined;
      unwatch();
      this.#threads.set(MESSAGE_CURSOR, 0);
      this.#onUnsubscribe();
    };
  }

  /** Delivers what has been posted. It runs on timers, so if the lock is held, it leaves the rest for a later call. */
  poll(): void {
    const last = Atomics.load(this.#words, LAST_MESSAGE);
    while (this.#receive !== undefined && this.#threads.slot !== 0 && isAfter(last, this.#lastRead)) {
      const number = (this.#lastRead + 1) | 0;
      const message = withoutWaiting(() => this.shard.inspect(NO_TIME, () => this.#read(number)));
      if (message === BUSY) return;
      this.#markRead(number);
      this.#receive(message);
    }
  }

  /** Frees the pages of the messages that all have read, and with the last of them those of the index. */
  freePages(): void {
    this.shard.write(NO_TIME, ({ internal, table, free }) => {
      this.#dropRead();
      if (internal.count === 0 && table.length > 0) table.resize(0);
      free.keep(0);
    });
  }

  #markRead(number: number): void {
    this.#lastRead = number;
    this.#threads.set(MESSAGE_CURSOR, cursorOf(number));
  }

  // The rest runs under the lock.

  #encode(number: number): Key {
    key.encode(String(number), this.#seed);
    key.toggleInternal();
    return key;
  }

  #read(number: number): Buffer | undefined {
    const { arena, table } = this.shard;
    const record = table.find(this.#encode(number));
    if (record === 0) return undefined;
    const message = Buffer.allocUnsafeSlow(valueLength(arena.words, record));
    copyValue(arena, record, message, 0, message.length);
    return message;
  }

  #insert(number: number, value: Uint8Array): void {
    const { free, internal, table } = this.shard;
    draft ??= new Draft();
    draft.reset(value);
    draft.birth = monotonic();
    draft.measureExtended(this.#encode(number));
    const indexPages = internal.count < table.capacity ? 0 : Math.max(1, table.array.pageCount);
    if (free.reserve(internal.pagesFor(draft.size, draft.prefix) + indexPages)) {
      if (indexPages > 0) table.resize(table.array.pageCount + indexPages);
      this.shard.insert(internal, key, draft);
    }
    draft.release();
  }

  #dropRead(): void {
    const { arena, internal } = this.shard;
    const threads = this.#threads;
    let readers = threads.slotsWith(MESSAGE_CURSOR);
    for (let record = internal.oldest(); record !== 0; record = internal.oldest()) {
      const cursor = cursorOf(Number(keyOf(arena, record)));
      const isYoung = Math.abs((monotonic() - arena.words[record + BIRTH]!) | 0) < MAX_AGE_MS;
      const isBehind = (slot: number): boolean => isAfter(cursor, threads.get(slot, MESSAGE_CURSOR));
      // Asking the system who is dead takes a few microseconds, so that waits until messages take memory beyond the cap.
      if (arena.hasSurplus) {
        readers = readers.filter((slot) => !isBehind(slot) || !threads.isGone(slot, threads.generationOf(slot)));
      }
      if (isYoung && internal.liveWords < MAX_WAITING_WORDS && readers.some(isBehind)) return;
      this.shard.remove(record, RemoveReason.Deleted);
    }
  }
}
