import type { Shard } from '../shard/shard.js';
import { isDue, sweep } from '../shard/sweep.js';
import { EXPIRING } from '../threads/control.js';
import { WeakLink } from '../weak-link.js';
import type { Engine } from './engine.js';

const SLICE_MS = 2;
/** The effort in one turn of a shard's lock. */
const STEP_EFFORT = 2048;
/** After a purge that took long, the next waits this many times as long: a purge visits every tagged entry. */
const PURGE_REST = 20;
const MAX_TIMEOUT = 2 ** 31 - 1;

/** A timer that keeps neither the process nor its target alive. */
function startWeakTimer({ ref }: WeakLink<Sweeper>, delay: number): NodeJS.Timeout {
  return setTimeout(() => ref.deref()?.target?.slice(), Math.min(delay, MAX_TIMEOUT)).unref();
}

function sweepStep(shard: Shard): void {
  if (isDue(shard, shard.now)) sweep(shard, STEP_EFFORT);
}

/**
 * Removes expired and invalidated entries, in slices. Every attached thread has one, as any of them may be blocked or
 * gone; the progress lies in shared memory, so they share the work and do not repeat it.
 */
export class Sweeper {
  private readonly engine: Engine;
  private readonly period: number;
  private readonly self = WeakLink.to<Sweeper>(this);
  private timer: NodeJS.Timeout;
  /** The shard that this round has come to, and the time at which the round began. */
  private position = 0;
  private roundTime = Number.NaN;
  /** The time spent on the running purge, and the rounds to let pass before the next. */
  private purgeTime = 0;
  private restingRounds = 0;

  constructor(engine: Engine) {
    this.engine = engine;
    this.period = engine.store.settings.cleanWindow;
    this.timer = startWeakTimer(this.self, this.period);
  }

  stop(): void {
    clearTimeout(this.timer);
    this.self.release();
  }

  slice(): void {
    const { engine } = this;
    const end = performance.now() + SLICE_MS;
    let more = true;
    try {
      do {
        more = this.step();
        engine.settle();
      } while (more && !engine.isClosed && performance.now() < end);
    } catch (error) {
      more = false;
      if (!engine.isClosed) engine.logger.error('bigcache: the sweep failed', error);
    }
    if (!more) this.position = 0;
    if (!more) this.roundTime = Number.NaN;
    if (!engine.isClosed) this.timer = startWeakTimer(this.self, more ? 0 : this.period);
  }

  /** Returns false when the round is over. */
  private step(): boolean {
    const { engine } = this;
    // A thread that lacks the cache's clock cannot tell what has expired.
    const knowsTime = engine.clock !== undefined || !engine.hasCustomClock;
    if (Number.isNaN(this.roundTime) && knowsTime && engine.store.control.has(EXPIRING)) this.roundTime = engine.now();
    for (const { shards } = engine.store; this.position < shards.length; this.position++) {
      const shard = shards[this.position]!;
      if (!isDue(shard, this.roundTime)) continue;
      shard.now = this.roundTime;
      shard.write(sweepStep, undefined);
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
    const more = this.engine.store.invalidations.purge(STEP_EFFORT);
    this.purgeTime += performance.now() - start;
    if (more) return true;
    this.restingRounds = Math.floor((this.purgeTime * PURGE_REST) / this.period);
    this.purgeTime = 0;
    return false;
  }
}
