/**
 * Next.js reads the time from `performance`, which drifts from the wall clock when that is set or the machine sleeps.
 * Two processes with different drifts would disagree on whether an entry is older than a revalidation. So the times in
 * the cache are the wall clock's, and `performance` only adds the fraction of a millisecond.
 */

/** `Date.now` drops the fraction, so a difference of up to this many milliseconds is no drift. */
const TOLERANCE = 2;

let drift = 0;

/** The time as Next.js reads it in this process. */
export const localNow = (): number => performance.timeOrigin + performance.now();

/** The time that all processes agree on. */
export function sharedNow(): number {
  // The wall clock is read on both sides, so that a pause of this thread is not taken for drift.
  const before = Date.now();
  const local = localNow();
  if (local + drift < before - TOLERANCE || local + drift > Date.now() + TOLERANCE) drift = before - local;
  return local + drift;
}

/** Converts by the drift that the latest `sharedNow` found. */
export const toLocal = (shared: number): number => shared - drift;
export const toShared = (local: number): number => local + drift;
