/**
 * Does the work of a change to a named cache's config. Its progress is in the settings, so any holder can go on with it:
 *
 * 1. `cost`: a new `maxCost` comes into force. A lower one does so bit by bit, so that no write has much to evict.
 * 2. `reserve`: the new arenas allocate the room for the entries, before other files can take it.
 * 3. `move`: group by group, the old shards evict what the new ones have no room for, and hand over the rest.
 * 4. `release`: the old shards' memory goes back to the system.
 *
 * One thread works at a time, and another takes over if that one falls silent. It works on a timer, and also within
 * its calls of the cache, since its event loop may never turn. It waits for no lock.
 */
import type { Allocator } from '../cache/allocator.js';
import { NO_SHARD } from '../cache/budget.js';
import { shedOnce } from '../cache/bulk.js';
import type { Engine } from '../cache/engine.js';
import type { Geometry } from '../cache/geometry.js';
import { type Move, YIELD_SPINS } from '../cache/move.js';
import type { Change, Settings } from '../cache/settings.js';
import type { Store } from '../cache/store.js';
import { Chore } from '../chore.js';
import { alignForMapping } from '../memory/header.js';
import { monotonic, monotonicNow } from '../memory/timers.js';
import { moveBudgetFor } from '../policy/policy.js';
import { sizeOf } from '../shard/entry.js';
import { ADDED, STATISTICS_END } from '../shard/header.js';
import { maySweepAhead, sweepAhead } from '../shard/maintenance.js';
import { NO_TIME, type Shard } from '../shard/shard.js';
import { BUSY, unlessBusy, withoutWaiting } from '../shard/waiting.js';
import { CALLED, CHANGED_AT, CHANGER, CHANGER_IS_BUSY, controlBytes, LOCK_WANTED } from '../threads/control.js';
import { footprint } from './reconfigure.js';
import { revise } from './revise.js';

/** A thread takes over when the one at work has been silent for this long. */
const TAKEOVER_MS = 50;
/** The work rests so many times as long as it has run: if its own thread calls the cache, and if only others do. */
const OWN_REST = 1.5;
const OTHERS_REST = 0.25;
/** A slice is longer than others of background work, since a timer loses a millisecond after each. */
const SLICE_MS = 4;
/** A thread looks at the clock once in so many calls. */
const CALLS_PER_LOOK = 32;
/** After so many tries in a row at a held lock, the work rests as it does before a takeover. */
const MAX_BUSY_STEPS = 64;
const FAILURE_PAUSE_MS = 1000;
/** The most entries, and words of them, that move or are evicted in one turn of a lock. */
const BATCH_ENTRIES = 16;
const BATCH_WORDS = 16 * 1024;
const BATCHES_PER_STEP = 8;
/** Each step lowers the cost budget by the cost of about so many entries. */
const COST_STEP_ENTRIES = 256;
/** The memory that one step allocates or releases. */
const STEP_BYTES = 2 * 2 ** 20;
/** The work waits while so many bytes of removals wait for the callbacks, unless those have stood still for a second. */
const MAX_BACKLOG = 16 * 2 ** 20;
const STALLED_MS = 1000;

export class Changer {
  readonly #engine: Engine;
  readonly #chore = new Chore(() => this.#onTimer());
  #calls = 0;
  #hasCalled = false;
  /** When this thread's next slice is due. */
  #dueAt = 0;
  /** The backlog as last seen, and when it last became smaller. */
  #backlog = 0;
  #drainedAt = 0;
  /** The offset in the file up to which this thread has released memory. */
  #releasedTo = 0;

  constructor(engine: Engine) {
    this.#engine = engine;
    engine.store.changer = this;
    if (engine.store.settings.change !== undefined) this.wake();
  }

  wake(): void {
    this.#chore.start(0);
  }

  /** Runs for each use of a key during a change. The caller's operation has begun, so no callback may run here. */
  onCall(): void {
    if (++this.#calls < CALLS_PER_LOOK) return;
    this.#calls = 0;
    this.#hasCalled = true;
    this.#engine.store.control.words[CALLED] = 1;
    this.#workIfDue();
  }

  stop(): void {
    this.#chore.stop();
  }

  #onTimer(): number | undefined {
    const engine = this.#engine;
    const isOver = !this.#workIfDue();
    engine.store.listener?.collect(monotonicNow() + SLICE_MS);
    if (engine.isClosed) return undefined;
    withoutWaiting(() => engine.run(() => undefined));
    return isOver ? undefined : Math.max(0, this.#dueAt - monotonicNow());
  }

  /** Returns whether a change is still under way. */
  #workIfDue(): boolean {
    const { store } = this.#engine;
    const start = monotonicNow();
    try {
      if (start >= this.#dueAt && store.settings.change !== undefined) this.#dueAt = this.#slice(store, start);
      return store.settings.change !== undefined;
    } catch (error) {
      this.#dueAt = start + FAILURE_PAUSE_MS;
      store.notes.push(['warn', `bigcache: the change of the config has to wait: ${(error as Error).message}`]);
      store.hasEvents = true;
      return true;
    }
  }

  /** Works for a few milliseconds, unless another thread does. Returns when to come back. */
  #slice(store: Store, start: number): number {
    const { words } = store.control;
    const { generation } = store.threads;
    // These words only keep threads out of each other's way. It does no harm if two work at once.
    const isOthers = words[CHANGER] !== generation && Math.abs((monotonic() - words[CHANGED_AT]!) | 0) < TAKEOVER_MS;
    const isBusy = this.#hasCalled;
    this.#hasCalled = false;
    if (isOthers && (isBusy || words[CHANGER_IS_BUSY] === 0)) return start + TAKEOVER_MS;
    words[CHANGER] = generation;
    words[CHANGER_IS_BUSY] = Number(isBusy);
    words[CHANGED_AT] = monotonic();
    if (this.#awaitsCallbacks(store, start)) return start + SLICE_MS;
    // A thread that lacks the cache's clock cannot tell what has expired, and a user's clock must not run here.
    const now = store.settings.customClock ? NO_TIME : Date.now();
    for (let busy = 0; monotonicNow() - start < SLICE_MS && store.settings.change !== undefined; ) {
      busy = withoutWaiting(() => this.#step(store, now)) === BUSY ? busy + 1 : 0;
      if (busy === MAX_BUSY_STEPS) return start + TAKEOVER_MS / 2;
    }
    const end = monotonicNow();
    const rest = isBusy ? OWN_REST : words[CALLED] !== 0 ? OTHERS_REST : 0;
    words[CALLED] = 0;
    return end + rest * Math.min(end - start, 2 * SLICE_MS);
  }

  #awaitsCallbacks({ reports }: Store, now: number): boolean {
    const { backlog } = reports;
    if (backlog < this.#backlog || backlog <= MAX_BACKLOG) this.#drainedAt = now;
    this.#backlog = backlog;
    return backlog > MAX_BACKLOG && now - this.#drainedAt < STALLED_MS && reports.checkListeners();
  }

  #step(store: Store, now: number): void {
    const { settings, revision, move } = store;
    const { change } = settings;
    if (change === undefined) return;
    // A thread may have been suspended since it read the settings. What it has decided then no longer counts.
    const ifCurrent = (act: (stored: Settings) => Settings | undefined): void =>
      revise(store, (stored) => (store.revision === revision ? act(stored) : undefined));
    const advance = (next: Partial<Change> | undefined, more?: Partial<Settings>): void =>
      ifCurrent((stored) => ({ ...stored, ...more, change: next && { ...change, ...next } }));
    // A step may need these locks under a shard's, where it is too late to skip. Each is taken only if it seems held.
    store.invalidations.currentVersion();
    for (const arena of store.arenas) arena.repair();
    if (change.phase === 'cost') {
      ifCurrent(() => lowerBudget(store, settings.maxCost));
      if (shedCost(store, now) && store.budget.max === settings.maxCost) advance(change.from && { phase: 'reserve' });
    } else if (change.phase === 'reserve') {
      if (reserve(move!, change)) advance({ phase: 'move' });
    } else if (change.phase === 'release') {
      if (this.#release(store, settings, change.from!)) advance(undefined);
    } else {
      for (let left = BATCHES_PER_STEP; !moveBatch(store, move!, change, now); ) if (--left === 0) return;
      if (change.group + 1 < move!.groups) advance({ group: change.group + 1 });
      else advance({ phase: 'release' }, { pastStatistics: statistics(settings, move!) });
    }
  }

  /** Returns true when all is released. A thread that takes over starts again, which is quick where there are holes. */
  #release(store: Store, { frame }: Geometry, { headersAt, arenasAt, arenas, arenaStride }: Geometry): boolean {
    const { file } = store.connection.named!;
    const end = arenasAt + arenas * arenaStride;
    const from = this.#releasedTo > arenasAt && this.#releasedTo < end ? this.#releasedTo : arenasAt;
    this.#releasedTo = Math.min(from + STEP_BYTES, end);
    if (file.deallocate(from, this.#releasedTo - from) && this.#releasedTo < end) return false;
    // The set's headers stay until the next change. These two ranges hold the sets before it, with their headers and any
    // page that a thread has touched after a suspension.
    const controlEnd = alignForMapping(frame.controlAt + controlBytes(frame));
    const overflowEnd = alignForMapping(frame.overflow.offset + frame.overflow.bytes);
    if (controlEnd < frame.tags.offset) file.deallocate(controlEnd, frame.tags.offset - controlEnd);
    if (overflowEnd < headersAt) file.deallocate(overflowEnd, headersAt - overflowEnd);
    return true;
  }
}

/** Brings the budget a step closer to `maxCost`. */
function lowerBudget({ shards, budget }: Store, maxCost: number): undefined {
  const sum = (figure: (shard: Shard) => number): number => shards.reduce((total, shard) => total + figure(shard), 0);
  const lowered = sum(({ cost }) => cost) * (1 - COST_STEP_ENTRIES / sum(({ count }) => count));
  budget.max = lowered > maxCost ? Math.max(maxCost, Math.min(lowered, budget.max)) : maxCost;
}

/** Evicts for a while. Returns true when the cost is within the budget. */
function shedCost(store: Store, now: number): boolean {
  const { shards } = store;
  // Shards publish their cost only while there is a budget, and do so whenever their lock is freed.
  for (const shard of shards) shard.inspect(now, () => undefined);
  return shards.some(() => !shedOnce(store, NO_SHARD, now));
}

/** Returns true when no more is to be allocated. If the folder has filled up, the new shards evict within what they have. */
function reserve({ to }: Move, { reservedBytes }: Change): boolean {
  const arena = to.arenas.find((each) => each.pageCount < Math.min(each.pagesIn(reservedBytes), each.limit));
  return !arena?.allocate(Math.min(reservedBytes, arena.allocatedBytes + STEP_BYTES));
}

/** Evicts or moves a batch of the retired shards' entries. Returns true when those shards are empty. */
function moveBatch(store: Store, move: Move, { keptBytes }: Change, now: number): boolean {
  const sources = move.from.allocators.filter((_, index) => move.groupOf(index) === move.group);
  // Shards that merge take turns, so that their entries stay about in the order of their age.
  const source = sources.reduce((fullest, each) => (each.entries > fullest.entries ? each : fullest));
  if (source.entries === 0) return sources.every((each) => passOnOutbox(store, move, each, now));
  const { shard } = source;
  // An average entry is left out of the sum, or a shard of few large entries might evict them all. If that one is too
  // many, the new shards make room for it.
  const hasTooMuch = (): boolean => footprint(shard, move.to.geometry) * (1 - 1 / shard.count) >= keptBytes;
  let [entries, words] = [BATCH_ENTRIES, BATCH_WORDS];
  const isWanted = (): boolean => Atomics.load(store.control.words, LOCK_WANTED) !== 0;
  // Calls go first. The one that has asked may be dead, so its request is dropped after a moment.
  for (let spin = 0; spin < YIELD_SPINS && isWanted(); spin++);
  if (isWanted()) store.control.words[LOCK_WANTED] = 0;
  if (hasTooMuch()) {
    shard.write(now, () => {
      for (let moveBudget = moveBudgetFor(0); entries-- > 0 && hasTooMuch(); ) {
        if (maySweepAhead(shard, now)) sweepAhead(shard);
        else moveBudget = source.evict(moveBudget);
        if (isWanted()) return;
      }
    });
    return false;
  }
  let last = 0;
  move.moveEach(source, now, () => {
    const ring = shard.internal.count > 0 ? shard.internal : shard.main.count > 0 ? shard.main : shard.window;
    const entry = ring.oldest();
    // An entry that had to wait for pages is asked for again, and has been counted.
    if (entry === last) return entry;
    if (entry === 0 || entries === 0 || words <= 0 || (last !== 0 && isWanted())) return 0;
    if (entries-- === BATCH_ENTRIES) move.prefetch(source, ring);
    last = entry;
    words -= sizeOf(shard.arena.words, entry);
    return entry;
  });
  return false;
}

/** Hands some removals that still wait for the callbacks to a new shard. Returns true if the old one has nothing left. */
function passOnOutbox(store: Store, move: Move, source: Allocator, now: number): boolean {
  const { shard: target } = move.to.allocatorOf(move.group);
  return source.shard.write(now, ({ outbox }) => {
    if (!outbox.isEmpty) {
      store.reporting(target.id, 0);
      const hasRoom = unlessBusy(() => target.write(now, () => outbox.passOn(target.outbox, BATCH_ENTRIES)));
      // In a full folder the change waits for the listener to take them from here, if there is one.
      if (hasRoom === false && !store.reports.checkListeners()) outbox.clear();
    }
    if (outbox.isEmpty) outbox.clear();
    return source.entries === 0 && !outbox.holdsPages;
  });
}

/** The statistics of all shards that are gone, once this move's old ones are. */
function statistics({ pastStatistics }: Settings, { from }: Move): number[] {
  return Array.from({ length: STATISTICS_END - ADDED }, (_, i) =>
    from.shards.reduce((sum, { totals }) => sum + totals[ADDED + i]!, pastStatistics[i] ?? 0),
  );
}
