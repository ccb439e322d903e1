import { after } from '../memory/timers.js';
import { NEXT_DUE } from '../shard/header.js';
import { isDue, sweep } from '../shard/maintenance.js';
import type { Shard } from '../shard/shard.js';
import { EXPIRING } from '../threads/control.js';
import { WeakLink } from '../weak-link.js';
import type { Engine } from './engine.js';

const SLICE_MS = 2;
/** The effort in one turn of a shard's lock. */
const STEP_EFFORT = 2048;
/** After a purge that took long, the next waits this many times as long, since a purge visits every tagged entry. */
const PURGE_REST = 20;
/** Fake timers give up on a chain of 1,000, so the sweep sets no more than this many in a row. */
const MAX_FAKE_TIMERS = 500;
const MAX_DELAY = 2 ** 31 - 1;

/** Outside the class, so that a timer does not keep its sweeper, and with it the cache, alive. */
const weakly =
  ({ ref }: WeakLink<Sweeper>, method: 'slice' | 'onFakeTimer'): (() => void) =>
  () =>
    ref.deref()?.target?.[method]();

function sweepStep(shard: Shard): void {
  if (isDue(shard, shard.now)) sweep(shard, STEP_EFFORT);
}

/**
 * Removes expired and invalidated entries, in slices. Every attached thread has one, as any of them may be blocked or
 * gone. The progress lies in shared memory, so they share the work and do not repeat it.
 *
 * Its timer is a real one, since a fake one that repeats would never let a test's `runAll` end. While fake timers are
 * installed it also sets one of those, but only for the next deadline.
 */
export class Sweeper {
  private readonly engine: Engine;
  private readonly period: number;
  private readonly link = WeakLink.to<Sweeper>(this);
  private cancel: () => void;
  /** The shard that this round has come to, and the time at which the round began. */
  private position = 0;
  private roundTime = Number.NaN;
  /** The time spent on the running purge, and the rounds to let pass before the next. */
  private purgeTime = 0;
  private restingRounds = 0;
  private fake: { readonly due: number; readonly setBy: unknown; readonly left: number; cancel(): void } | undefined;

  constructor(engine: Engine) {
    this.engine = engine;
    this.period = engine.store.settings.cleanWindow;
    this.cancel = after(this.period, weakly(this.link, 'slice'));
    engine.store.onDeadline = (due) => this.setFakeTimer(due, MAX_FAKE_TIMERS);
  }

  stop(): void {
    this.cancel();
    this.fake?.cancel();
    this.link.release();
  }

  slice(): void {
    const hasMore = this.work(SLICE_MS);
    if (!this.engine.isClosed) this.cancel = after(hasMore ? 0 : this.period, weakly(this.link, 'slice'));
  }

  onFakeTimer(): void {
    const { engine } = this;
    const { due, left } = this.fake!;
    this.fake = undefined;
    this.endRound();
    this.work(Infinity);
    // If the timers are fake and the clock is not, the deadline has not come, and would not by another timer.
    if (engine.isClosed || left === 0 || engine.now() < due) return;
    this.setFakeTimer(Math.min(...engine.store.shards.map(({ totals }) => totals[NEXT_DUE]!)), left - 1);
  }

  private setFakeTimer(due: number, left: number): void {
    if (due === Infinity || this.engine.hasCustomClock) return;
    if (this.fake?.setBy === setTimeout && this.fake.due <= due) return;
    this.fake?.cancel();
    const clear = clearTimeout;
    const timer = setTimeout(
      weakly(this.link, 'onFakeTimer'),
      Math.min(Math.max(due - Date.now(), this.period), MAX_DELAY),
    );
    // A browser's fake timers give a number.
    timer.unref?.();
    this.fake = { due, setBy: setTimeout, left, cancel: () => clear(timer) };
  }

  /** Works for about so long. Returns whether the round has more to do. */
  private work(milliseconds: number): boolean {
    const { engine } = this;
    const end = performance.now() + milliseconds;
    try {
      for (let hasMore = true; hasMore && !engine.isClosed; ) {
        if (performance.now() > end) return true;
        hasMore = this.step();
        engine.finish();
      }
    } catch (error) {
      if (!engine.isClosed) engine.logger.error('bigcache: the sweep failed', error);
    }
    this.endRound();
    return false;
  }

  private endRound(): void {
    this.position = 0;
    this.roundTime = Number.NaN;
  }

  /** Returns false when the round is over. */
  private step(): boolean {
    const { engine } = this;
    // A thread that lacks the cache's clock cannot tell what has expired.
    const knowsTime = engine.clock !== undefined || !engine.hasCustomClock;
    if (Number.isNaN(this.roundTime) && knowsTime) this.roundTime = engine.nowIf(EXPIRING);
    for (const { shards } = engine.store; this.position < shards.length; this.position++) {
      const shard = shards[this.position]!;
      if (!isDue(shard, this.roundTime)) continue;
      shard.write(this.roundTime, sweepStep);
      return true;
    }
    return this.purgeStep();
  }

  private purgeStep(): boolean {
    if (this.restingRounds > 0) {
      this.restingRounds--;
      return false;
    }
    const start = performance.now();
    const hasMore = this.engine.store.invalidations.purge(STEP_EFFORT);
    this.purgeTime += performance.now() - start;
    if (hasMore) return true;
    this.restingRounds = Math.floor((this.purgeTime * PURGE_REST) / this.period);
    this.purgeTime = 0;
    return false;
  }
}
