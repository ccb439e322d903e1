/** Gives memory back that messages, removals or invalidations have taken beyond their part of the cap. */
import { withoutWaiting } from '../shard/waiting.js';
import type { Store } from './store.js';

/** The time between two looks, while that memory is still in use. */
export const TRIM_PAUSE_MS = 20;

/** Does a slice of that work. Returns the milliseconds until the next one, or undefined if there is no more to do. */
export function trim({ messages, invalidations, overflow }: Store): number | undefined {
  let pause: number | undefined;
  for (const [arena, user] of [
    [overflow, messages],
    [invalidations.shard.arena, invalidations],
  ] as const) {
    if (!arena.hasSurplus) continue;
    const freed = withoutWaiting(() => {
      user.freePages();
      return arena.trim();
    });
    if (freed === undefined || !arena.hasSurplus) continue;
    pause = Math.min(pause ?? Infinity, typeof freed === 'number' && freed > 0 ? 0 : TRIM_PAUSE_MS);
  }
  return pause;
}
