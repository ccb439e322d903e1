import type { Log } from '../log.js';
import { after, keepAlive, pause } from '../memory/timers.js';
import type { Shard } from '../shard/shard.js';
import { lockedByStep } from '../shard/waiting.js';
import { FLUSH_ASKED, FLUSH_SERVED, LISTENING, OUTBOX_SIGNAL } from '../threads/control.js';
import { HAS_CALLBACKS, type Registry } from '../threads/registry.js';

const MiB = 2 ** 20;
/** The low bits of LISTENING: bit n for reason n, and bit 0 for refusals. Those above count the changes to it. */
const REASON_BITS = 6;
const REASONS = (1 << REASON_BITS) - 1;

/** After so many bytes of reports, a writer checks whether anybody listens, and how far behind they are. */
const UNCHECKED_BYTES = 65_536;
/** Beyond this backlog it then pauses, for a time that grows with the square of the backlog. */
const SLOW_BACKLOG = 64 * MiB;
const PAUSE_MS = 2;
const MAX_PAUSE_MS = 1000;
const MAX_FLUSH_POLL_MS = 16;

/**
 * What every thread does about removal callbacks, whether or not it has any: it tells the listener that an outbox has a
 * record, slows its writes down while the listener is far behind, and waits for the listener in flush().
 */
export class Reports {
  /** The control buffer's fields. */
  readonly words: Int32Array;
  readonly threads: Registry;
  readonly #listShards: () => readonly Shard[];
  #uncheckedBytes = 0;
  #hasFailed = false;
  readonly #warned = new Set<string>();

  constructor(words: Int32Array, threads: Registry, listShards: () => readonly Shard[]) {
    this.words = words;
    this.threads = threads;
    this.#listShards = listShards;
  }

  get shards(): readonly Shard[] {
    return this.#listShards();
  }

  /** What is to be reported: bit n for reason n. */
  get reasons(): number {
    return this.words[LISTENING]! & REASONS;
  }

  /** The bytes that wait in the outboxes. It takes no lock, so it is an estimate. */
  get backlog(): number {
    return this.shards.reduce((sum, { outbox }) => sum + outbox.ring.liveWords * 4, 0);
  }

  /** Says that this thread has callbacks for these reasons. */
  subscribe(reasons: number): void {
    const { words } = this;
    this.checkListeners();
    // The flag first, and then a change to the word, so that checkListeners() cannot overlook this thread.
    this.threads.set(HAS_CALLBACKS, 1);
    Atomics.add(words, LISTENING, 1 << REASON_BITS);
    Atomics.or(words, LISTENING, reasons);
  }

  unsubscribe(): void {
    this.threads.set(HAS_CALLBACKS, 0);
    this.checkListeners();
  }

  /** Whether any live thread has callbacks. If none has, removals are no longer reported. */
  checkListeners(): boolean {
    const { words, threads } = this;
    const seen = Atomics.load(words, LISTENING);
    if ((seen & REASONS) === 0 || threads.slot === 0) return false;
    const isAlive = (slot: number): boolean => !threads.isGone(slot, threads.generationOf(slot));
    if (threads.slotsWith(HAS_CALLBACKS).some(isAlive)) return true;
    return Atomics.compareExchange(words, LISTENING, seen, seen & ~REASONS) !== seen;
  }

  /** Called under a shard's lock, before so many words go to its outbox for another thread's listener. */
  note(words: number): void {
    this.#uncheckedBytes += words * 4;
    this.#signal();
  }

  noteFailure(): void {
    this.#hasFailed = true;
  }

  /** Slows a writer down while the listener is far behind. No lock may be held. */
  pace(log: Log): void {
    if (this.#hasFailed) this.#warn(log, 'there is no memory for more removals to wait in; they count as entriesLost');
    if (this.#uncheckedBytes < UNCHECKED_BYTES) return;
    const batches = this.#uncheckedBytes / UNCHECKED_BYTES;
    this.#uncheckedBytes = 0;
    const excess = this.checkListeners() ? this.backlog / SLOW_BACKLOG : 0;
    if (excess <= 1) return;
    const limit = `${SLOW_BACKLOG / MiB} MiB`;
    this.#warn(log, `over ${limit} of removals wait for the thread with the callbacks; writes are slowed`);
    if (lockedByStep === undefined) pause(Math.min(PAUSE_MS * batches * excess ** 2, MAX_PAUSE_MS));
  }

  /** Resolves when all removals so far have been delivered, or when nobody listens. `collect` runs this thread's listener. */
  async flush(collect: () => unknown): Promise<void> {
    // Drawn after the removals were committed, so the listener that reads this ticket finds them.
    const ticket = (Atomics.add(this.words, FLUSH_ASKED, 1) + 1) | 0;
    const release = keepAlive();
    collect();
    for (let delay = 1; !this.isServed(ticket) && this.checkListeners(); delay *= 2) {
      this.#signal();
      await new Promise<void>((resolve) => after(Math.min(delay, MAX_FLUSH_POLL_MS), resolve));
    }
    release();
  }

  /** Whether a flush is done. Tickets wrap around, so they are compared by their difference. */
  isServed(ticket: number): boolean {
    return ((Atomics.load(this.words, FLUSH_SERVED) - ticket) | 0) >= 0;
  }

  /** The listener makes the word even before it looks at the outboxes. So if the word is odd, that look is yet to come. */
  #signal(): void {
    const { words } = this;
    if ((Atomics.load(words, OUTBOX_SIGNAL) & 1) !== 0) return;
    Atomics.or(words, OUTBOX_SIGNAL, 1);
    this.threads.memory.wake(words, OUTBOX_SIGNAL);
  }

  #warn(log: Log, message: string): void {
    if (this.#warned.has(message)) return;
    this.#warned.add(message);
    log.warn(`bigcache: ${message}`);
  }
}
