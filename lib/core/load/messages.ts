import { monotonic } from '../memory/timers.js';
import { readBytes } from '../shard/copy.js';
import { Draft } from '../shard/draft.js';
import { BIRTH, valueLength, valueOffset } from '../shard/entry.js';
import { Key, keyOf, type Seed } from '../shard/key.js';
import { RemoveReason } from '../shard/reason.js';
import type { Shard } from '../shard/shard.js';
import { BUSY, withoutWaiting } from '../shard/waiting.js';
import { LAST_MESSAGE } from '../threads/control.js';
import { MESSAGE_CURSOR, type Registry } from '../threads/registry.js';

/** A message waits for a thread that does not read it for no longer than this. */
const MAX_AGE_MS = 10_000;
/** Beyond so many words of messages, the oldest go whether or not all have read them. */
const MAX_WAITING_WORDS = (32 * 2 ** 20) / 4;
const NO_TIME = Number.NaN;

interface Subscription {
  readonly topic: string;
  /** The number of the last message before it was made. */
  readonly since: number;
  readonly onMessage: (bytes: Buffer | undefined) => void;
}

const key = new Key();
let draft: Draft | undefined;

/** Message numbers wrap, so they are compared by their difference. */
const isAfter = (number: number, other: number): boolean => ((number - other) | 0) > 0;
/** In a thread's slot, a number gives up its highest bit for a flag, since 0 says that the thread has no subscription. */
const cursorOf = (number: number): number => (number << 1) | 1;

/**
 * Messages between the threads of a cache, whatever process they are in. They are off the path of reads and writes.
 * Each is a record in a shard of their own, with its number for a key, and a line with its topic before its bytes.
 * It stays until every thread that has a subscription has read past it.
 */
export class Messages {
  private readonly shard: Shard;
  private readonly words: Int32Array;
  private readonly threads: Registry;
  private readonly seed: Seed;
  private readonly subscriptions = new Set<Subscription>();
  private readonly onRead: () => void;
  private lastRead = 0;
  private unwatch: (() => void) | undefined = undefined;

  /** `onRead` is called when messages may have become ready to drop. */
  constructor(shard: Shard, words: Int32Array, threads: Registry, seed: Seed, onRead: () => void) {
    this.onRead = onRead;
    this.shard = shard;
    this.words = words;
    this.threads = threads;
    this.seed = seed;
  }

  /** If there is no memory for the message, the subscribers learn that one was lost. A topic is one line of ASCII. */
  post(topic: string, bytes: Uint8Array): void {
    const { shard, words } = this;
    const value = Buffer.concat([Buffer.from(`${topic}\n`, 'latin1'), bytes]);
    shard.write(NO_TIME, () => {
      this.dropRead();
      // The number first, so that a thread that dies here leaves a gap, and not two messages with one number.
      const number = (Atomics.add(words, LAST_MESSAGE, 1) + 1) | 0;
      if (this.threads.slotsWith(MESSAGE_CURSOR).length > 0) this.insert(number, value);
    });
    this.threads.wake(words, LAST_MESSAGE);
  }

  /** Receives what is posted from now on; `undefined` says that a message may have been lost. Returns how to stop. */
  subscribe(topic: string, onMessage: Subscription['onMessage']): () => void {
    const { subscriptions, threads, words } = this;
    if (subscriptions.size === 0) {
      this.unwatch = threads.memory.watch(words, LAST_MESSAGE, () => this.poll());
      // The cursor is set before the number below is read, so that whoever posts a later one sees the cursor.
      this.markRead(Atomics.load(words, LAST_MESSAGE));
    }
    const subscription = { topic, since: Atomics.load(words, LAST_MESSAGE), onMessage };
    subscriptions.add(subscription);
    return () => {
      if (!subscriptions.delete(subscription) || subscriptions.size > 0) return;
      this.unwatch?.();
      threads.set(MESSAGE_CURSOR, 0);
      this.onRead();
    };
  }

  /** Frees the pages of the messages that all have read, and with the last of them those of the index. */
  freePages(): void {
    this.shard.write(NO_TIME, ({ internal, table, free }) => {
      this.dropRead();
      if (internal.count === 0 && table.length > 0) table.resize(0);
      free.keep(0);
    });
  }

  /** Delivers what has been posted. It runs on timers, so if the lock is held, it leaves the rest for a later call. */
  poll(): void {
    const last = Atomics.load(this.words, LAST_MESSAGE);
    while (this.subscriptions.size > 0 && this.threads.slot !== 0 && isAfter(last, this.lastRead)) {
      const number = (this.lastRead + 1) | 0;
      const message = withoutWaiting(() => this.shard.inspect(NO_TIME, () => this.read(number)));
      if (message === BUSY) return;
      this.markRead(number);
      const end = message?.indexOf('\n');
      const topic = message?.toString('latin1', 0, end);
      for (const subscription of [...this.subscriptions]) {
        const isFor = isAfter(number, subscription.since) && (topic ?? subscription.topic) === subscription.topic;
        if (isFor && this.subscriptions.has(subscription)) subscription.onMessage(message?.subarray(end! + 1));
      }
    }
  }

  private markRead(number: number): void {
    this.lastRead = number;
    this.threads.set(MESSAGE_CURSOR, cursorOf(number));
  }

  // The rest runs under the lock.

  private encode(number: number): Key {
    key.encode(String(number), this.seed);
    key.toggleInternal();
    return key;
  }

  private read(number: number): Buffer | undefined {
    const { arena, table } = this.shard;
    const record = table.find(this.encode(number));
    if (record === 0) return undefined;
    const message = Buffer.allocUnsafeSlow(valueLength(arena.words, record));
    readBytes(arena, arena.advance(record, valueOffset(arena.words, record)), message, 0, message.length);
    return message;
  }

  private insert(number: number, value: Buffer): void {
    const { shard } = this;
    const { free, internal, table } = shard;
    draft ??= new Draft();
    draft.reset(value);
    draft.birth = monotonic();
    draft.measureExtended(this.encode(number));
    const indexPages = internal.count < table.capacity ? 0 : Math.max(1, table.array.pageCount);
    if (free.reserve(internal.pagesFor(draft.size, draft.prefix) + indexPages)) {
      if (indexPages > 0) table.resize(table.array.pageCount + indexPages);
      shard.insert(internal, key, draft);
    }
    draft.release();
  }

  private dropRead(): void {
    const { shard, threads } = this;
    const { arena, internal } = shard;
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
      shard.remove(record, RemoveReason.Deleted);
    }
  }
}
