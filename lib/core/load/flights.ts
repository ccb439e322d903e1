import { after, keepAlive, monotonic } from '../memory/timers.js';
import type { Caller } from './caller.js';
import type { Flight, FlightHost } from './flight.js';
import type { Lease } from './lease.js';
import type { Messages } from './messages.js';
import { decode, encode, idOf, type Message, RETRY } from './outcome.js';

const TOPIC = 'load';
const TICK_MS = 25;
/** A tick looks at this many flights that need nothing, so its cost does not grow with their number. */
const REVIEWS_PER_TICK = 64;
/**
 * A load is taken over when its thread's event loop has stood still this long. With no caller waiting there, the thread
 * is likely an idle pool worker; with one, it is likely just busy.
 */
const UNATTENDED_SILENCE_MS = 1000;
const ATTENDED_SILENCE_MS = 10_000;

/** What loading needs of the registry of threads. */
export interface Threads {
  readonly slot: number;
  readonly generation: number;
  isGone(slot: number, generation: number): boolean;
  beat(): void;
  silence(slot: number): number;
}

/** Ids count up from a random start, so those of different threads and processes do not meet. */
let lastId = 0;

/** The flights of one thread, with the one timer and the one subscription that serve them all. */
export class Flights implements FlightHost {
  readonly generation: number;
  readonly restart: (caller: Caller, key: string) => void;
  private readonly threads: Threads;
  private readonly messages: Messages;
  /** By the id of their lease, in the order in which they are to be reviewed. */
  private readonly byId = new Map<number, Flight>();
  /** The latest flight of each key in which this thread runs a loader. */
  private readonly byKey = new Map<string, Flight>();
  /** Whether a thread is gone, by its generation, as found since `verdictsAt`. */
  private readonly verdicts = new Map<number, boolean>();
  private verdictsAt = 0;
  private cursor: Iterator<Flight> | undefined = undefined;
  private callers = 0;
  /** Set while there are flights. */
  private cancelTick: (() => void) | undefined = undefined;
  /** Set while a caller waits, which keeps the process alive. */
  private letProcessEnd: (() => void) | undefined = undefined;
  private unsubscribe: (() => void) | undefined = undefined;

  constructor(threads: Threads, messages: Messages, restart: (caller: Caller, key: string) => void) {
    this.generation = threads.generation;
    this.threads = threads;
    this.messages = messages;
    this.restart = restart;
  }

  all(): Flight[] {
    return [...this.byId.values()];
  }

  withId(id: number): Flight | undefined {
    return this.byId.get(id);
  }

  /** The flight in which this thread last started to load a key. */
  loading(key: string): Flight | undefined {
    return this.byKey.get(key);
  }

  add(flight: Flight): void {
    this.byId.set(flight.lease.id, flight);
    this.cancelTick ??= after(TICK_MS, () => this.tick());
  }

  markLoading(flight: Flight): void {
    this.byKey.set(flight.key, flight);
  }

  forget(flight: Flight): void {
    this.byId.delete(flight.lease.id);
    if (this.byKey.get(flight.key) === flight) this.byKey.delete(flight.key);
    if (this.byId.size > 0) return;
    this.cancelTick?.();
    this.unsubscribe?.();
    this.cancelTick = this.unsubscribe = this.cursor = undefined;
  }

  countCallers(change: number): void {
    this.callers += change;
    if (this.callers > 0) {
      this.letProcessEnd ??= keepAlive();
    } else {
      this.letProcessEnd?.();
      this.letProcessEnd = undefined;
    }
  }

  nextId(): number {
    lastId ||= Number(crypto.getRandomValues(new BigUint64Array(1))[0]! >> 12n);
    return ++lastId;
  }

  listen(): void {
    this.unsubscribe ??= this.messages.subscribe(TOPIC, (bytes) => this.hear(bytes));
  }

  post(id: number, message: Message): void {
    let bytes: Buffer;
    try {
      bytes = encode(id, message);
    } catch {
      // A value too large to copy, or an error whose getters throw. Those who wait must load for themselves.
      if (message.kind === 'left') return;
      bytes = encode(id, RETRY);
    }
    this.messages.post(TOPIC, bytes);
  }

  /** Whether the thread that runs a load is dead, has let go of the cache, or stands still. */
  isLost({ id, slot, generation, attended }: Lease): boolean {
    const { threads, verdicts } = this;
    if (generation === this.generation) return !this.byId.has(id);
    if (threads.silence(slot) > (attended ? ATTENDED_SILENCE_MS : UNATTENDED_SILENCE_MS)) return true;
    // Asking the system is slow, so an answer serves for the length of a tick.
    const now = monotonic();
    if (Math.abs((now - this.verdictsAt) | 0) >= TICK_MS) {
      verdicts.clear();
      this.verdictsAt = now;
    }
    if (!verdicts.has(generation)) verdicts.set(generation, threads.isGone(slot, generation));
    return verdicts.get(generation)!;
  }

  private tick(): void {
    // First, so that the end of the last flight cancels it.
    this.cancelTick = after(TICK_MS, () => this.tick());
    this.threads.beat();
    // A load that ends within a tick needs no subscription: no other thread starts an attempt beside it so soon.
    this.listen();
    this.messages.poll();
    const isLost = (lease: Lease): boolean => {
      if (!this.isLost(lease)) return false;
      // The thread may have posted its outcome just before it went.
      this.messages.poll();
      return true;
    };
    for (let left = this.byId.size, quiet = 0; left > 0 && quiet < REVIEWS_PER_TICK; left--) {
      const flight = this.nextToReview();
      if (!flight?.guard(() => flight.review(isLost))) quiet++;
    }
  }

  private nextToReview(): Flight | undefined {
    const next = this.cursor?.next();
    if (next !== undefined && !next.done) return next.value;
    this.cursor = this.byId.values();
    return this.cursor.next().value;
  }

  private hear(bytes: Buffer | undefined): void {
    if (bytes === undefined) {
      // The lost message may have been the outcome of any load that another thread runs.
      for (const flight of this.all()) if (flight.lease.generation !== this.generation) flight.giveUp();
      return;
    }
    const flight = this.byId.get(idOf(bytes));
    if (flight === undefined) return;
    const message = flight.guard(() => decode(bytes)) ?? RETRY;
    if (message.kind === 'left') flight.reason = message.error;
    else flight.end(message, message.kind === 'error' ? message.error : flight.reason);
  }
}
