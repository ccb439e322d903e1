import type { Engine } from '../cache/engine.js';
import { after, monotonic } from '../memory/timers.js';
import type { Registry } from '../threads/registry.js';
import type { Caller } from './caller.js';
import type { Flight } from './flight.js';
import { type Found, isSameVersion } from './lease.js';
import type { Lease } from './lease-record.js';
import type { Messages } from './messages.js';
import { decode, idOf, type Message, RETRY } from './outcome.js';
import { isRunning } from './rules.js';

const TICK_MS = 25;
/** A tick looks at this many flights that need nothing, so its cost does not grow with their number. */
const REVIEWS_PER_TICK = 64;
/**
 * A load is taken over when its thread's event loop has stood still this long. With no caller waiting there, the thread
 * is likely an idle pool worker; with one, it is likely just busy.
 */
const UNATTENDED_SILENCE_MS = 1000;
const ATTENDED_SILENCE_MS = 10_000;
/** The Maps of flights are copied when so many have ended, or as many as they hold if that is more. */
const COPY_AFTER = 64;

/** Ids count up from a random start, so those of different threads and processes do not meet. */
let lastId = 0;

/** The flights of one thread, with the one timer and the one subscription that serve them all. */
export class Flights {
  /** It is open for as long as this thread is attached. */
  readonly engine: Engine;
  /** By the id of their lease, in the order in which they are to be reviewed. */
  byId = new Map<number, Flight>();
  /** The latest flight of each key in which this thread runs a loader. */
  byKey = new Map<string, Flight>();
  /** Has a caller ask for the key again, soon. */
  readonly restart: (caller: Caller, key: string) => void;
  readonly messages: Messages;
  readonly #threads: Registry;
  /** Whether a thread is gone, by its generation, as found since `#checkedAt`. */
  readonly #gone = new Map<number, boolean>();
  #checkedAt = 0;
  #endedSinceCopy = 0;
  #isTicking = false;
  #unsubscribe: (() => void) | undefined = undefined;

  constructor(engine: Engine, restart: (caller: Caller, key: string) => void) {
    this.engine = engine;
    this.restart = restart;
    this.#threads = engine.store.threads;
    this.messages = engine.store.messages;
  }

  add(flight: Flight): void {
    this.byId.set(flight.lease.id, flight);
    if (!this.#isTicking) after(TICK_MS, () => this.#tick());
    this.#isTicking = true;
  }

  forget(flight: Flight): void {
    this.byId.delete(flight.lease.id);
    if (this.byKey.get(flight.key) === flight) this.byKey.delete(flight.key);
    // V8 links each outgrown table of a Map to the next. Once one is in the old generation, that chain keeps all ended
    // flights alive through the young collections. A copy cuts it.
    if (++this.#endedSinceCopy >= Math.max(COPY_AFTER, this.byId.size)) {
      this.#endedSinceCopy = 0;
      this.byId = new Map(this.byId);
      this.byKey = new Map(this.byKey);
    }
    if (this.byId.size > 0) return;
    this.#unsubscribe?.();
    this.#unsubscribe = undefined;
  }

  nextId(): number {
    lastId ||= Number(crypto.getRandomValues(new BigUint64Array(1))[0]! >> 12n);
    return ++lastId;
  }

  /** Makes sure that this thread receives what others post from now on. */
  subscribe(): void {
    this.#unsubscribe ??= this.messages.subscribe((bytes) => this.#receive(bytes));
  }

  /** Whether this thread started the lease's latest attempt. */
  isOwn(lease: Lease): boolean {
    return lease.generation === this.#threads.generation;
  }

  /** The lease that a caller has to respect, if any. */
  leaseInForce(key: string, { lease, version }: Found): Lease | undefined {
    if (lease !== undefined) return isRunning(lease) && this.isLost(lease) ? undefined : lease;
    // This thread may be loading under a lease that did not fit or was evicted. If a write ended it, the version differs.
    const flight = this.byKey.get(key);
    return isSameVersion(flight?.version, version) ? flight!.lease : undefined;
  }

  /** Whether the thread that runs a load is dead, has let go of the cache, or stands still. */
  isLost(lease: Lease): boolean {
    const { id, slot, generation, attended } = lease;
    if (this.isOwn(lease)) return !this.byId.has(id);
    if (this.#threads.silence(slot) > (attended ? ATTENDED_SILENCE_MS : UNATTENDED_SILENCE_MS)) return true;
    // Asking the system is slow, so an answer serves for the length of a tick.
    const now = monotonic();
    if (Math.abs((now - this.#checkedAt) | 0) >= TICK_MS) {
      this.#gone.clear();
      this.#checkedAt = now;
    }
    if (!this.#gone.has(generation)) this.#gone.set(generation, this.#threads.isGone(slot, generation));
    return this.#gone.get(generation)!;
  }

  /** Shows this thread's heartbeat, reads the messages, and reviews some of the flights. */
  #tick(): void {
    // The timer ends here and not with the last flight, so that loads in quick succession share it.
    this.#isTicking = this.byId.size > 0;
    if (!this.#isTicking) return;
    after(TICK_MS, () => this.#tick());
    this.#threads.beat();
    // A load that ends within a tick needs no subscription: no other thread starts an attempt beside it so soon.
    this.subscribe();
    this.messages.poll();
    let [left, quiet] = [this.byId.size, 0];
    for (const [id, flight] of this.byId) {
      if (left-- === 0 || quiet === REVIEWS_PER_TICK) break;
      // It goes to the back of the queue, unless an earlier review has ended it.
      if (this.byId.get(id) !== flight) continue;
      this.byId.delete(id);
      this.byId.set(id, flight);
      try {
        if (flight.review()) continue;
      } catch (error) {
        flight.report(error);
      }
      quiet++;
    }
  }

  #receive(bytes: Buffer | undefined): void {
    if (bytes === undefined) {
      // A message found no room, or was dropped. It may have been the outcome of any load that another thread runs.
      for (const flight of [...this.byId.values()]) if (!this.isOwn(flight.lease)) flight.giveUp();
      return;
    }
    const flight = this.byId.get(idOf(bytes));
    if (flight === undefined) return;
    let message: Message = RETRY;
    try {
      message = decode(bytes);
    } catch (error) {
      flight.report(error);
    }
    if (message.kind === 'left') flight.reason = message.error;
    else flight.end(message, message.kind === 'error' ? message.error : flight.reason);
  }
}
