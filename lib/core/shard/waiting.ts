/**
 * Whether this thread waits for a lock that another thread holds. A user's call does. Timers, listeners and cleanups do
 * not, since a holder that is stopped would freeze their whole event loop.
 */

/** The result of work that ended at a held lock. The lock throws it, and the functions below return it. */
export const BUSY = Symbol('the lock is held');

/** The headers that the running step has locked for writing, or undefined while this thread waits for locks. */
export let lockedByStep: Int32Array[] | undefined;

function run<R>(locked: typeof lockedByStep, work: () => R): R | typeof BUSY {
  const outer = lockedByStep;
  lockedByStep = locked;
  try {
    return work();
  } catch (error) {
    if (error === BUSY) return BUSY;
    throw error;
  } finally {
    lockedByStep = outer;
  }
}

/**
 * Runs work that ends with BUSY where it would have to wait for a lock. A dead holder's lock is taken as usual.
 *
 * Ending in the middle of a write means that the shard has to be repaired. So a second lock that a write needs (the
 * tags' or an arena's) is waited for briefly, unless it is taken inside {@link unlessBusy}.
 */
export const withoutWaiting = <R>(work: () => R): R | typeof BUSY => run([], work);

/** Runs a step that is safe to abandon. Within withoutWaiting(), a held lock ends this step at once, and no more. */
export const unlessBusy = <R>(step: () => R): R | typeof BUSY => run(lockedByStep && [], step);

/** Runs a user's function, whose calls of the cache wait as always. */
export const withWaiting = (userCode: () => void): unknown => run(undefined, userCode);
