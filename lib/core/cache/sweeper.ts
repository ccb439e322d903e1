import { Chore } from '../chore.js';
import { monotonicNow, SLICE_MS } from '../memory/timers.js';
import { isDue, sweep } from '../shard/maintenance.js';
import { NO_TIME, type Shard } from '../shard/shard.js';
import { BUSY, withoutWaiting } from '../shard/waiting.js';
import { EXPIRING } from '../threads/control.js';
import type { Engine } from './engine.js';

/** The work budget for one turn of a shard's lock; see maintenance.ts. */
const STEP_BUDGET = 2048;
/** A round that had to skip something is repeated after this time, if that is sooner than the next one. */
const RETRY_MS = 50;
/** The sweep waits while so many bytes of removals wait for the callbacks. It is well short of what slows writers down. */
const MAX_BACKLOG = 16 * 2 ** 20;
/** Removals whose listener has ended are kept this long, for a successor. */
const ORPHAN_MS = 10_000;
/** After a purge that took long, the next waits this many times as long, since a purge visits every tagged entry. */
const PURGE_REST = 20;

/**
 * Removes expired and invalidated entries. A round visits each shard and then purges, in slices of a few milliseconds,
 * and skips what is locked. Every attached thread has a sweeper, as any of them may be blocked or gone. The progress in
 * each shard lies in shared memory, so they share the work and do not repeat it.
 */
export class Sweeper {
  readonly period: number;
  readonly #engine: Engine;
  readonly #chore = new Chore(() => this.#slice());
  /** The index of the shard that this round has come to, and the time at which it began. Undefined between rounds. */
  #round: { position: number; readonly now: number } | undefined;
  #hasSkipped = false;
  /** The time spent on the running purge, and the rounds to let pass before the next. */
  #purgeMs = 0;
  #restingRounds = 0;
  /** Since when the outboxes have held pages although nobody listens. */
  #orphanedAt = Infinity;

  constructor(engine: Engine, period: number) {
    this.#engine = engine;
    this.period = period;
    this.#chore.start(period);
  }

  stop(): void {
    this.#chore.stop();
  }

  /** Returns the milliseconds until the next slice. */
  #slice(): number {
    const isOver = this.#work(monotonicNow() + SLICE_MS);
    const pause = this.#hasSkipped ? Math.min(RETRY_MS, this.period) : this.period;
    return isOver ? pause : 0;
  }

  /** Runs a whole round at once. */
  sweepAll(): void {
    this.#round = undefined;
    this.#work(Infinity);
  }

  /** Works until the time `end`. Returns whether the round is over. */
  #work(end: number): boolean {
    const engine = this.#engine;
    try {
      for (let hasMore = true; hasMore && !engine.isClosed; ) {
        if (monotonicNow() > end) return false;
        hasMore = this.#step();
        // The callbacks run here, so that they end with the slice too. `run` then only passes messages to the logger.
        withoutWaiting(() => engine.run((store) => store.listener?.collect(end)));
      }
    } catch (error) {
      if (!engine.isClosed) engine.logger.error('bigcache: the sweep failed', error);
    }
    this.#round = undefined;
    return true;
  }

  /** Does one turn of a lock. Returns false when the round is over. */
  #step(): boolean {
    const round = this.#round ?? this.#startRound();
    const { shards, reports, invalidations } = this.#engine.store;
    if (reports.backlog > MAX_BACKLOG && reports.checkListeners()) {
      this.#hasSkipped = true;
      return false;
    }
    for (; round.position < shards.length; round.position++) {
      const shard = shards[round.position]!;
      if (!isDue(shard, round.now)) continue;
      const step = () => shard.write(round.now, () => isDue(shard, round.now) && sweep(shard, STEP_BUDGET));
      if (this.#try(step) === BUSY) round.position++;
      return true;
    }
    if (this.#restingRounds-- > 0 || !invalidations.hasRecords) return false;
    const start = monotonicNow();
    const hasMore = this.#try(() => invalidations.purge(STEP_BUDGET));
    this.#purgeMs += monotonicNow() - start;
    if (hasMore !== false) return hasMore !== BUSY;
    this.#restingRounds = Math.floor((this.#purgeMs * PURGE_REST) / this.period);
    this.#purgeMs = 0;
    return false;
  }

  #startRound(): { position: number; readonly now: number } {
    const engine = this.#engine;
    // A thread that lacks the cache's clock cannot tell what has expired.
    const knowsTime = engine.clock !== undefined || !engine.hasCustomClock;
    this.#round = { position: 0, now: knowsTime ? engine.nowIf(EXPIRING) : NO_TIME };
    this.#hasSkipped = false;
    this.#dropOrphans();
    engine.store.trimSoon();
    return this.#round;
  }

  /** Runs a step unless a lock is in its way. */
  #try<R>(step: () => R): R | typeof BUSY {
    const { overflow, invalidations } = this.#engine.store;
    const result = withoutWaiting(() => {
      // A removal may need these two locks under the shard's, where it is too late to skip. Each call takes its lock
      // only if somebody seems to hold it.
      invalidations.currentVersion();
      overflow.repair();
      return step();
    });
    if (result === BUSY) this.#hasSkipped = true;
    return result;
  }

  /** Frees the memory of removals that nobody will receive. */
  #dropOrphans(): void {
    const { shards, reports } = this.#engine.store;
    const holdsPages = ({ outbox }: Shard): boolean => outbox.holdsPages;
    const isOrphaned = shards.some(holdsPages) && !reports.checkListeners();
    this.#orphanedAt = isOrphaned ? Math.min(this.#orphanedAt, monotonicNow()) : Infinity;
    if (monotonicNow() - this.#orphanedAt < ORPHAN_MS) return;
    for (const shard of shards.filter(holdsPages)) {
      withoutWaiting(() => shard.write(NO_TIME, () => reports.reasons === 0 && shard.outbox.clear()));
    }
  }
}
