/**
 * Lets a test's fake timers drive the sweep. The sweeper's own timer is always a real one, since a fake timer that
 * repeats would never let a test's `runAll` end. So a single fake timer is set here, for the next deadline.
 */
import { MAX_TIMER_MS } from '../arguments.js';
import { NEXT_DUE } from '../shard/header.js';
import type { Engine } from './engine.js';
import type { Sweeper } from './sweeper.js';

/** Fake timers give up on a chain of 1,000, so no more than this many are set in a row. */
const MAX_CHAIN = 500;

/** Returns a function that ends this. */
export function sweepOnFakeTimers(engine: Engine, sweeper: Sweeper): () => void {
  let pending: { readonly due: number; readonly setBy: unknown; cancel(): void } | undefined;

  function setTimer(due: number, left: number): void {
    if (due === Infinity || engine.hasCustomClock) return;
    if (pending?.setBy === setTimeout && pending.due <= due) return;
    pending?.cancel();
    const clear = clearTimeout;
    const delay = Math.min(Math.max(due - Date.now(), sweeper.period), MAX_TIMER_MS);
    const timer = setTimeout(() => {
      pending = undefined;
      sweeper.sweepAll();
      // If the timers are fake and the clock is not, the deadline has not come, and another timer would not bring it.
      if (engine.isClosed || left === 0 || engine.now() < due) return;
      setTimer(Math.min(...engine.store.shards.map(({ totals }) => totals[NEXT_DUE]!)), left - 1);
    }, delay);
    // A browser's fake timers give a number.
    timer.unref?.();
    pending = { due, setBy: setTimeout, cancel: () => clear(timer) };
  }

  engine.store.onDeadline = (due) => setTimer(due, MAX_CHAIN);
  return () => pending?.cancel();
}
