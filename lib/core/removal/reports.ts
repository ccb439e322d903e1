import type { Log } from '../log.js';
import { pause } from '../memory/timers.js';
import type { Shard } from '../shard/shard.js';
import { FLUSH_ASKED, FLUSH_SERVED, LISTENING, OUTBOX_SIGNAL } from '../threads/control.js';
import { HAS_CALLBACKS, type Registry } from '../threads/registry.js';

const MiB = 2 ** 20;
/** The low bits of LISTENING: bit n for reason n, and bit 0 for refusals. Those above count the changes to it. */
const REASON_BITS = 6;
const REASONS = (1 << REASON_BITS) - 1;

/** After so many bytes of reports, a writer looks whether anybody listens, and how far behind they are. */
const UNCHECKED_BYTES = 65_536;
/** Beyond this backlog it then pauses, for longer as the square of the backlog grows. */
const SLOW_BACKLOG = 64 * MiB;
const PAUSE_MS = 2;
const MAX_PAUSE_MS = 1000;
const MAX_FLUSH_POLL_MS = 16;

/** A thread's end of the way that removals take to the callbacks, wherever those are. They wait in the outboxes. */
export class Reports {
  private readonly words: Int32Array;
  private readonly threads: Registry;
  private readonly shards: readonly Shard[];
  private unchecked = 0;
  private hasFailed = false;
  private readonly warned = new Set<string>();

  constructor(words: Int32Array, threads: Registry, shards: readonly Shard[]) {
    this.words = words;
    this.threads = threads;
    this.shards = shards;
  }

  /** What is to be reported: bit n for reason n. */
  get reasons(): number {
    return this.words[LISTENING]! & REASONS;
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

  /** Hears, under a shard's lock, that so many words are about to go to its outbox. */
  note(words: number): void {
    this.unchecked += words * 4;
    this.signal();
  }

  noteFailure(): void {
    this.hasFailed = true;
  }

  /** Slows a writer down, outside all locks, while the listener is far behind. */
  pace(log: Log): void {
    if (this.hasFailed) this.warn(log, 'there is no memory for more removals to wait in; they count as entriesLost');
    if (this.unchecked < UNCHECKED_BYTES) return;
    const batches = this.unchecked / UNCHECKED_BYTES;
    this.unchecked = 0;
    if (!this.checkListeners()) return;
    const excess = this.shards.reduce((sum, { outbox }) => sum + outbox.ring.liveWords * 4, 0) / SLOW_BACKLOG;
    if (excess <= 1) return;
    this.warn(
      log,
      `over ${SLOW_BACKLOG / MiB} MiB of removals wait for the thread with the callbacks; writes are slowed`,
    );
    pause(Math.min(PAUSE_MS * batches * excess ** 2, MAX_PAUSE_MS));
  }

  /** Resolves when a listener in another thread has delivered all removals so far, or when there is none. */
  async flush(): Promise<void> {
    const { words } = this;
    // Drawn after the removals were committed, so the listener that reads this ticket finds them.
    const ticket = (Atomics.add(words, FLUSH_ASKED, 1) + 1) | 0;
    this.signal();
    for (let delay = 1; ((Atomics.load(words, FLUSH_SERVED) - ticket) | 0) < 0 && this.checkListeners(); delay *= 2) {
      await new Promise((resolve) => setTimeout(resolve, Math.min(delay, MAX_FLUSH_POLL_MS)));
    }
  }

  /** The listener makes the word even before it looks. So either it has yet to come, or it is told again. */
  private signal(): void {
    const { words } = this;
    if ((Atomics.load(words, OUTBOX_SIGNAL) & 1) !== 0) return;
    Atomics.or(words, OUTBOX_SIGNAL, 1);
    this.threads.wake(words, OUTBOX_SIGNAL);
  }

  /** Whether any live thread has callbacks. If none has, removals are no longer reported. */
  private checkListeners(): boolean {
    const { words, threads } = this;
    const seen = Atomics.load(words, LISTENING);
    if ((seen & REASONS) === 0 || threads.slot === 0) return false;
    const isAlive = (slot: number): boolean => !threads.isGone(slot, threads.generationOf(slot));
    if (threads.slotsWith(HAS_CALLBACKS).some(isAlive)) return true;
    return Atomics.compareExchange(words, LISTENING, seen, seen & ~REASONS) !== seen;
  }

  private warn(log: Log, message: string): void {
    if (this.warned.has(message)) return;
    this.warned.add(message);
    log.warn(`bigcache: ${message}`);
  }
}
