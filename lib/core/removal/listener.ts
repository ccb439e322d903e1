import { after } from '../memory/timers.js';
import type { Removal } from '../shard/outbox.js';
import type { Shard } from '../shard/shard.js';
import type { Slab } from '../shard/slab.js';
import { FLUSH_ASKED, FLUSH_SERVED, LISTENER, OUTBOX_SIGNAL } from '../threads/control.js';
import { type Registry, slotOf } from '../threads/registry.js';
import { WeakLink } from '../weak-link.js';
import type { Callbacks } from './callbacks.js';
import type { Reports } from './reports.js';

/** How often a listener that stands by looks whether the active one still lives. */
const STANDBY_MS = 100;
/** Deliveries nest when a callback removes an entry. Beyond this depth they wait for the outer one, to spare the stack. */
const MAX_DEPTH = 32;

/** What a listener needs of its thread's store. */
interface Source {
  readonly control: { readonly words: Int32Array };
  readonly threads: Registry;
  readonly shards: readonly Shard[];
  readonly reports: Reports;
  readonly slab: Slab;
}

const takeRemoval = (shard: Shard, slab: Slab): Removal | undefined => shard.outbox.take(slab);

/** Has a listener collect when it is told to, and now and then while it stands by. It holds the listener weakly. */
function connect(link: WeakRef<WeakLink<Listener>>, threads: Registry, words: Int32Array): () => void {
  const collect = (): void => {
    const listener = link.deref()?.target;
    if (listener === undefined) disconnect();
    else if (!listener.isActive || (Atomics.load(words, OUTBOX_SIGNAL) & 1) !== 0) listener.collect();
  };
  const standBy = (): void => {
    if (Atomics.load(words, LISTENER) !== threads.generation) cancel = after(STANDBY_MS, standBy);
    link.deref()?.target?.collect();
  };
  const disconnect = (): void => {
    unwatch();
    cancel();
  };
  const unwatch = threads.memory.watch(words, OUTBOX_SIGNAL, collect);
  // The first look finds what waited before this thread came.
  let cancel = after(0, standBy);
  return disconnect;
}

/**
 * Takes removals out of the outboxes and to a thread's callbacks: its own as soon as the lock is free, and the others'
 * on its event loop. Of the threads that have callbacks one is active, and the others stand by to take over.
 */
export class Listener {
  /** One for each `create` or `open` in this thread that gave any. The first hears. */
  private readonly callbacks: Callbacks[] = [];
  private readonly source: Source;
  private readonly link: WeakLink<Listener> = WeakLink.to(this);
  private readonly disconnect: () => void;
  /** The shards to whose outboxes this thread has added. */
  private readonly due = new Set<Shard>();
  private depth = 0;

  constructor(source: Source) {
    this.source = source;
    this.disconnect = connect(this.link.ref, source.threads, source.control.words);
  }

  get isActive(): boolean {
    return this.source.control.words[LISTENER] === this.source.threads.generation;
  }

  add(callbacks: Callbacks): void {
    this.callbacks.push(callbacks);
    this.source.reports.subscribe(callbacks.reasons);
    this.takeOver();
  }

  /** Delivers what is due, and ends these callbacks. Returns whether they were the last. */
  remove(callbacks: Callbacks): boolean {
    const { control, threads, reports } = this.source;
    this.collect();
    this.callbacks.splice(this.callbacks.indexOf(callbacks), 1);
    if (this.callbacks.length > 0) return false;
    this.disconnect();
    this.link.release();
    Atomics.compareExchange(control.words, LISTENER, threads.generation, 0);
    reports.unsubscribe();
    return true;
  }

  /** Hears, under a shard's lock, that this thread adds to its outbox. */
  note(shard: Shard): void {
    this.due.add(shard);
  }

  /** Delivers this thread's own removals, and those that wait before them. */
  deliver(): void {
    if (this.depth === MAX_DEPTH) return;
    for (const shard of this.due) {
      this.due.delete(shard);
      this.empty(shard);
    }
  }

  /** Delivers all that any thread has removed so far. False if that is another listener's job. */
  collect(): boolean {
    const { control, shards } = this.source;
    const { words } = control;
    if (!this.takeOver()) return false;
    // The signal first: whatever is removed or asked after this raises it again.
    if ((Atomics.load(words, OUTBOX_SIGNAL) & 1) !== 0) Atomics.add(words, OUTBOX_SIGNAL, 1);
    const ticket = Atomics.load(words, FLUSH_ASKED);
    try {
      for (const shard of shards) {
        // A writer signals before it commits, so a shard that is being written may be about to have a record.
        if (shard.lock.beginRead() && shard.outbox.ring.count === 0) continue;
        if (this.callbacks.length > 0) shard.inspect(Number.NaN, () => this.due.add(shard));
      }
      this.deliver();
    } catch (error) {
      this.callbacks[0]?.log.error('bigcache: removals could not be collected', error);
    }
    // A callback that has called flush() may have served a later ticket already.
    const isNewer = ((ticket - Atomics.load(words, FLUSH_SERVED)) | 0) > 0;
    if (this.isActive && isNewer) Atomics.store(words, FLUSH_SERVED, ticket);
    return true;
  }

  /** Becomes the active listener, unless a live thread is. */
  private takeOver(): boolean {
    const { control, threads } = this.source;
    const active = Atomics.load(control.words, LISTENER);
    if (this.callbacks.length === 0) return false;
    if (active === threads.generation) return true;
    if (active !== 0 && !threads.isGone(slotOf(active), active)) return false;
    return Atomics.compareExchange(control.words, LISTENER, active, threads.generation) === active;
  }

  /** Takes one record at a time, so that a process that is killed takes no more than one along. */
  private empty(shard: Shard): void {
    this.depth++;
    try {
      // What other threads add meanwhile waits for the next round, so that they cannot keep this one here.
      for (let left = shard.outbox.ring.count; left > 0 && this.callbacks.length > 0; left--) {
        const removal = shard.write(Number.NaN, takeRemoval, this.source.slab);
        if (removal === undefined) return;
        this.callbacks[0]!.receive(removal);
      }
    } finally {
      this.depth--;
    }
  }
}
