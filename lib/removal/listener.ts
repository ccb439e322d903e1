import type { Store } from '../cache/store.js';
import type { Config } from '../config.js';
import type { Log } from '../log.js';
import { extraOf, HAS_REQUESTS } from '../shard/entry.js';
import { OUTBOX_FILL, OUTBOX_SERIAL } from '../shard/header.js';
import { keyOf } from '../shard/key.js';
import type { Pages } from '../shard/pages.js';
import type { RemoveReason } from '../shard/reason.js';
import type { Shard } from '../shard/shard.js';
import { copyValue } from '../shard/value.js';
import {
  BACKLOG,
  BELL,
  EDITION,
  FLUSH_ASKED,
  FLUSH_SERVED,
  LISTENER_GENERATION,
  LISTENER_SEAT,
} from '../threads/control.js';
import { WeakLink } from '../weak-link.js';
import { Inbox } from './channel.js';
import { type Message, REJECTED, type Removal, readRecords, weightOf } from './records.js';

/** How often the listener looks without being rung, as a thread may die with its hand on the bell. */
const PATROL_MS = 1000;
/** For this many patrols after its handle was taken, a cache stays although nobody else has attached yet. */
const PATROLS_FOR_A_HANDLE = 5;
/** Deliveries nest when a callback removes an entry. Beyond this depth they wait for the outer one, to spare the stack. */
const MAX_DEPTH = 32;
/** The KiB after which the channel gets a new edition. An idle writer may hold on to that much. */
const EDITION_WEIGHT = 8 * 1024;

/** Listeners that other threads rely on, and that must not be collected even if their own thread has forgotten them. */
const pinned = new Set<Listener>();
/** A listener also lives as long as its thread holds the handle, with which anyone may yet attach. */
const byHandle = new WeakMap<object, Listener>();

/** Sets up the channel, the bell and the patrol, all holding the listener weakly. */
function connect(
  link: WeakRef<WeakLink<Listener>>,
  cacheId: string,
  words: Int32Array,
): [Inbox, disconnect: () => void] {
  const listener = (): Listener | undefined => link.deref()?.target;
  let connected = true;
  const inbox = new Inbox(cacheId, (message) => listener()?.hear(message));
  const patrol = setInterval(() => listener()?.patrol(), PATROL_MS).unref();
  const answer = (): void => {
    if (!connected) return;
    listener()?.collect();
    if (connected && listener() !== undefined) awaitBell();
  };
  const awaitBell = (): void => {
    const wait = Atomics.waitAsync(words, BELL, 0);
    // By way of a timer if it has rung already, or busy writers would keep this event loop from turning.
    if (wait.async) void wait.value.then(answer);
    else setTimeout(answer, 0).unref();
  };
  awaitBell();
  const disconnect = (): void => {
    if (!connected) return;
    connected = false;
    Atomics.store(words, LISTENER_SEAT, 0);
    Atomics.notify(words, BELL);
    clearInterval(patrol);
    inbox.close();
  };
  return [inbox, disconnect];
}

/** Calls the creator's callbacks: for its own removals as soon as the lock is free, for the others' on its event loop. */
export class Listener {
  /** Stops the listening. It holds no reference to the cache. */
  readonly disconnect: () => void;
  private readonly store: Store;
  private readonly callbacks: Config;
  private readonly log: Log;
  private readonly inbox: Inbox;
  private readonly link: WeakLink<Listener> = WeakLink.to(this);
  /** By shard: the serial number of the next removal to come. */
  private readonly expected: Float64Array;
  private undelivered: Removal[] = [];
  /** The KiB received by this edition of the channel. */
  private received = 0;
  private depth = 0;
  private patrolsToStay = 0;

  constructor(store: Store, callbacks: Config, log: Log) {
    const { words } = store.control;
    this.store = store;
    this.callbacks = callbacks;
    this.log = log;
    this.expected = new Float64Array(store.shards.length);
    [this.inbox, this.disconnect] = connect(this.link.ref, store.memory.id, words);
    words[LISTENER_GENERATION] = store.owners.generation;
    words[LISTENER_SEAT] = store.owners.id;
  }

  /** Notes a removal by this thread, under the lock. */
  queue(pages: Pages, entry: number, reason: RemoveReason): void {
    const requestCount = extraOf(pages, entry, HAS_REQUESTS, 0);
    this.undelivered.push({ key: keyOf(pages, entry), value: copyValue(pages, entry), reason, requestCount });
  }

  queueRejection(key: string, value: Buffer): void {
    this.undelivered.push({ key, value, reason: REJECTED, requestCount: 0 });
  }

  deliver(): void {
    if (this.depth === MAX_DEPTH) return;
    this.depth++;
    try {
      while (this.undelivered.length > 0) {
        const batch = this.undelivered;
        this.undelivered = [];
        this.deliverBatch(batch);
      }
    } finally {
      this.depth--;
    }
  }

  /** The handle has been handed out, so other threads may come to rely on the callbacks. */
  pin(): void {
    this.patrolsToStay = PATROLS_FOR_A_HANDLE;
    byHandle.set(this.store.memory, this);
    pinned.add(this);
  }

  hear(message: Message): void {
    this.accept(message);
    this.renewChannel();
    this.deliver();
  }

  patrol(): void {
    const { store } = this;
    if (store.owners.hasCompany() || this.patrolsToStay-- > 0) pinned.add(this);
    else pinned.delete(this);
    if (Atomics.load(store.control.words, BELL) !== 0) this.collect();
  }

  /** Delivers all that other threads have removed so far. */
  collect(): void {
    const { store } = this;
    const { words } = store.control;
    // The bell first: whatever is removed or asked after this rings it again.
    Atomics.store(words, BELL, 0);
    const ticket = Atomics.load(words, FLUSH_ASKED);
    try {
      for (let backlog = Atomics.load(words, BACKLOG); backlog > 0 && store.listener === this; ) {
        backlog -= this.receive() || backlog;
        this.renewChannel();
        this.deliver();
      }
      for (const shard of store.shards) {
        if (store.listener !== this) return;
        this.empty(shard);
        this.renewChannel();
        this.deliver();
      }
    } catch (error) {
      this.log.error('bigcache: removals could not be collected', error);
    }
    Atomics.store(words, FLUSH_SERVED, ticket);
  }

  close(): void {
    this.collect();
    this.store.listener = undefined;
    this.disconnect();
    byHandle.delete(this.store.memory);
    this.link.release();
    pinned.delete(this);
  }

  private empty(shard: Shard): void {
    const { header, totals } = shard;
    const [spill, end] = shard.inspect(() => {
      const taken = [this.store.outbox.copy(shard), totals[OUTBOX_SERIAL]!] as const;
      header[OUTBOX_FILL] = 0;
      return taken;
    }, undefined);
    // What came before these records was posted before the lock was free, so it is in the channel by now.
    while (this.expected[shard.index]! < (spill?.serial ?? end) && this.receive() > 0);
    if (spill !== undefined) this.acceptRecords(spill.shard, spill.serial, spill.words);
  }

  /** Takes one message off the channel and returns its weight, or 0 if there is none. */
  private receive(): number {
    const message = this.inbox.take();
    return message === undefined ? 0 : this.accept(message);
  }

  private renewChannel(): void {
    if (this.received < EDITION_WEIGHT) return;
    const { control, shards } = this.store;
    const announce = (edition: number): void => {
      // Writers read it and post under a shard's lock. Once each lock has been free, none posts to the old one.
      Atomics.store(control.words, EDITION, edition);
      for (const shard of shards) shard.inspect(() => undefined, undefined);
    };
    try {
      this.inbox.renew(announce, (message) => this.accept(message));
    } catch (error) {
      this.log.error('bigcache: removals could not be collected', error);
    }
    this.received = 0;
  }

  private accept(message: Message): number {
    const weight = weightOf(message);
    Atomics.sub(this.store.control.words, BACKLOG, weight);
    this.received += weight;
    if ('words' in message) this.acceptRecords(message.shard, message.serial, message.words);
    else this.queueRejection(message.key, Buffer.from(message.value.buffer));
    return weight;
  }

  private acceptRecords(shard: number, serial: number, words: Int32Array): void {
    readRecords(words).forEach((removal, i) => {
      if (serial + i < this.expected[shard]!) return;
      this.expected[shard] = serial + i + 1;
      this.undelivered.push(removal);
    });
  }

  private deliverBatch(batch: Removal[]): void {
    const { onRemove, onRemoveWithReason, onRemoveWithMetadata, onReject } = this.callbacks;
    let done = 0;
    try {
      for (const { key, value, reason, requestCount } of batch) {
        if (reason === REJECTED) {
          this.call('onReject', onReject, key, value);
        } else {
          this.call('onRemove', onRemove, key, value);
          this.call('onRemoveWithReason', onRemoveWithReason, key, value, reason);
          this.call('onRemoveWithMetadata', onRemoveWithMetadata, key, value, { requestCount });
        }
        done++;
      }
    } finally {
      // Only a stack with no room left ends the loop early. The rest goes with the next delivery.
      if (done < batch.length) this.undelivered = batch.slice(done).concat(this.undelivered);
    }
  }

  private call<A extends unknown[]>(name: string, callback: ((...args: A) => unknown) | undefined, ...args: A): void {
    if (callback === undefined) return;
    try {
      const result = callback(...args);
      if (result instanceof Promise) result.catch((error) => this.log.error(`bigcache: ${name} rejected`, error));
    } catch (error) {
      this.log.error(`bigcache: ${name} threw`, error);
    }
  }
}
