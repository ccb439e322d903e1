import { after, monotonicNow, pause, SLICE_MS } from '../memory/timers.js';
import { NO_TIME, type Shard } from '../shard/shard.js';
import type { Slab } from '../shard/slab.js';
import { BUSY, withoutWaiting } from '../shard/waiting.js';
import { FLUSH_ASKED, FLUSH_SERVED, LISTENER, OUTBOX_SIGNAL } from '../threads/control.js';
import { slotOf } from '../threads/registry.js';
import { WeakLink } from '../weak-link.js';
import type { Callbacks } from './callbacks.js';
import type { Reports } from './reports.js';

/** How often a listener looks at the outboxes, or a standby at the active listener, without a signal. */
const CHECK_MS = 250;
/** A standby replaces an active listener whose event loop has not turned for this long while removals wait. */
const STALLED_MS = 1000;
/** How often close() tries again, a millisecond later, for removals in a shard that is locked. */
const CLOSING_TRIES = 50;
/** Deliveries nest when a callback removes an entry. Beyond this depth they wait for the outer one, to spare the stack. */
const MAX_DEPTH = 32;

/** The flush that a listener is serving. */
interface Flush {
  readonly ticket: number;
  /** How many more records of each shard it waits for at most. A shard that is missing has not been counted yet. */
  readonly owed: WeakMap<Shard, number>;
  /** The list of shards when this count began, and whether a whole count has been made on that list before. */
  readonly shards: readonly Shard[];
  readonly isRecount: boolean;
}

/**
 * Takes removals out of the outboxes and to a thread's callbacks: its own as soon as the lock is free, and the others'
 * on its event loop, in slices. Of the threads that have callbacks one is active, and the others stand by to take over.
 */
export class Listener {
  /** One for each `create` or `open` in this thread that gave any. Only the first is called. */
  readonly #callbacks: Callbacks[] = [];
  readonly #reports: Reports;
  readonly #slab: Slab;
  readonly #link = WeakLink.to<Listener>(this);
  readonly #alarm: ReturnType<typeof createAlarm>;
  /** The shards to whose outboxes this thread's running call has added. */
  readonly #own = new Set<Shard>();
  #depth = 0;
  /** When the running slice must end, and the index of the shard at which the next one starts. */
  #sliceEnd = Infinity;
  #position = 0;
  /** The delay before the next try at a shard that was locked. It doubles while one stays so. */
  #retryMs = 1;
  #flush: Flush | undefined;

  constructor(reports: Reports, slab: Slab) {
    this.#reports = reports;
    this.#slab = slab;
    this.#alarm = createAlarm(this.#link.ref, reports.threads, reports.words);
    // The first look finds what waited before this thread came.
    this.#alarm.set(0);
  }

  get isActive(): boolean {
    return this.#reports.words[LISTENER] === this.#reports.threads.generation;
  }

  add(callbacks: Callbacks): void {
    this.#callbacks.push(callbacks);
    this.#reports.subscribe(callbacks.reasons);
    this.#takeOver();
  }

  /** Delivers what is due, and ends these callbacks. Returns whether they were the last. */
  remove(callbacks: Callbacks): boolean {
    const reports = this.#reports;
    if (this.#takeOver()) for (const shard of reports.shards) this.#drainForClose(shard);
    this.#callbacks.splice(this.#callbacks.indexOf(callbacks), 1);
    if (this.#callbacks.length > 0) return false;
    this.#alarm.stop();
    this.#link.release();
    Atomics.compareExchange(reports.words, LISTENER, reports.threads.generation, 0);
    reports.unsubscribe();
    return true;
  }

  /** Called under a shard's lock when this thread adds to its outbox. */
  note(shard: Shard): void {
    this.#own.add(shard);
  }

  /**
   * Delivers this thread's own removals. Those that wait before them go first, to keep each key's in order. Each outbox
   * keeps a page for the next one, which the next slice gives back.
   */
  deliver(): void {
    if (this.#depth === MAX_DEPTH) return;
    for (const shard of this.#own) {
      this.#own.delete(shard);
      // What other threads add meanwhile is left for later, so that they cannot keep this one here.
      for (let left = shard.outbox.ring.count; left > 0 && this.#mayGoOn(); left--) this.#deliverOne(shard, 1);
    }
  }

  /** If this is the active listener, delivers any thread's removals until the time `end`. */
  collect(end = monotonicNow() + SLICE_MS): void {
    const outerEnd = this.#sliceEnd;
    let delay = CHECK_MS;
    this.#sliceEnd = end;
    try {
      if (this.#takeOver()) delay = this.#runSlice();
    } catch (error) {
      this.#callbacks[0]?.log.error('bigcache: removals could not be collected', error);
    }
    this.#sliceEnd = outerEnd;
    if (this.#callbacks.length > 0) this.#alarm.set(delay);
  }

  /** Returns the milliseconds until the next slice. */
  #runSlice(): number {
    const reports = this.#reports;
    const { words } = reports;
    reports.threads.beat();
    this.#own.clear();
    // The signal first: whatever is removed or asked after this raises it again.
    if ((Atomics.load(words, OUTBOX_SIGNAL) & 1) !== 0) Atomics.add(words, OUTBOX_SIGNAL, 1);
    const ticket = Atomics.load(words, FLUSH_ASKED);
    if (!reports.isServed(ticket))
      this.#flush ??= { ticket, owed: new WeakMap(), shards: reports.shards, isRecount: false };

    let isDrained = true;
    let isInTime = true;
    for (let left = reports.shards.length; left > 0 && isInTime; left--) {
      const { shards } = reports;
      this.#position = (this.#position + 1) % shards.length;
      if (this.#drain(shards[this.#position]!)) continue;
      isDrained = false;
      isInTime = this.#mayGoOn();
    }
    this.#serveFlush();
    // A callback's own removals may be left over as well.
    if (!this.#mayGoOn()) return 0;
    this.#retryMs = isDrained ? 1 : Math.min(2 * this.#retryMs, CHECK_MS);
    return isDrained && reports.isServed(ticket) ? CHECK_MS : this.#retryMs;
  }

  /** Empties a shard's outbox, and gives its pages back. False if it is locked, or if the slice is over. */
  #drain(shard: Shard): boolean {
    const { outbox } = shard;
    for (;;) {
      // A writer signals before it adds its record, so a shard that is being written needs another look.
      const isQuiet = shard.lock.beginRead();
      if (outbox.isEmpty) this.#flush?.owed.set(shard, 0);
      if (!outbox.holdsPages) return isQuiet;
      const isDelivered = withoutWaiting(() => this.#deliverOne(shard, 0));
      if (isDelivered === BUSY || !this.#mayGoOn()) return false;
      if (!isDelivered) return outbox.isEmpty;
      this.#retryMs = 1;
    }
  }

  /** Delivers what an outbox holds now. Nobody may come back for it, so a held lock is tried a few times. */
  #drainForClose(shard: Shard): void {
    // One turn more than there are records, since an empty outbox may have a page to give back.
    let left = shard.outbox.holdsPages ? shard.outbox.ring.count + 1 : 0;
    for (let tries = CLOSING_TRIES; left > 0 && tries > 0 && this.#callbacks.length > 0; ) {
      const isBusy = withoutWaiting(() => this.#deliverOne(shard, 0)) === BUSY;
      if (isBusy) pause(1);
      tries = isBusy ? tries - 1 : CLOSING_TRIES;
      if (!isBusy) left--;
    }
  }

  /** Takes one record at a time, so that a process that is killed takes no more than one along. False if there is none. */
  #deliverOne(shard: Shard, keptPages: number): boolean {
    const { outbox } = shard;
    const owed = this.#flush?.owed;
    const removal = shard.write(NO_TIME, () => {
      const oldest = outbox.take(this.#slab, keptPages);
      owed?.set(shard, Math.min((owed.get(shard) ?? Infinity) - 1, outbox.ring.count));
      return oldest;
    });
    if (removal === undefined) return false;
    this.#depth++;
    try {
      this.#callbacks[0]!.receive(removal);
    } finally {
      this.#depth--;
    }
    return true;
  }

  #mayGoOn(): boolean {
    return this.#callbacks.length > 0 && (this.#sliceEnd === Infinity || monotonicNow() < this.#sliceEnd);
  }

  #serveFlush(): void {
    const reports = this.#reports;
    const flush = this.#flush;
    const { shards } = reports;
    if (flush === undefined || shards.some((shard) => (flush.owed.get(shard) ?? Infinity) > 0)) return;
    // A change of the config passes the old shards' records on to new shards, which may have been counted before that.
    const isSameList = shards === flush.shards;
    if (!isSameList || (!flush.isRecount && shards.some((shard) => !shard.isServing))) {
      this.#flush = { ticket: flush.ticket, owed: new WeakMap(), shards, isRecount: isSameList };
      return;
    }
    this.#flush = undefined;
    // Another listener may have served a later ticket meanwhile.
    if (this.isActive && !reports.isServed(flush.ticket)) Atomics.store(reports.words, FLUSH_SERVED, flush.ticket);
  }

  /** Becomes the active listener, unless a thread that does its job is. Returns whether this one is active now. */
  #takeOver(): boolean {
    const { words, threads, shards } = this.#reports;
    if (this.#callbacks.length === 0) return false;
    const active = Atomics.load(words, LISTENER);
    if (active === threads.generation) return true;
    if (active !== 0 && !threads.isGone(slotOf(active), active)) {
      if (threads.silence(slotOf(active)) < STALLED_MS) return false;
      const isSignalled = (Atomics.load(words, OUTBOX_SIGNAL) & 1) !== 0;
      if (!isSignalled && shards.every(({ outbox }) => outbox.isEmpty)) return false;
    }
    // The heartbeat first, or another standby would take this thread for stalled.
    threads.beat();
    return Atomics.compareExchange(words, LISTENER, active, threads.generation) === active;
  }
}

/**
 * Has a listener collect when a writer signals, and when the timer that set() starts runs out. It holds the listener
 * weakly, and stops by itself once the collector has freed that, so a forgotten cache leaves nothing behind.
 */
function createAlarm(link: WeakRef<WeakLink<Listener>>, threads: Reports['threads'], words: Int32Array) {
  let cancel = (): void => {};
  const ring = (): void => {
    const listener = link.deref()?.target;
    if (listener === undefined) stop();
    else listener.collect();
  };
  const unwatch = threads.memory.watch(words, OUTBOX_SIGNAL, () => {
    if ((Atomics.load(words, OUTBOX_SIGNAL) & 1) !== 0) ring();
  });
  const set = (milliseconds: number): void => {
    cancel();
    cancel = after(milliseconds, ring);
  };
  const stop = (): void => {
    unwatch();
    cancel();
  };
  return { set, stop };
}
