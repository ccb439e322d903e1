/** Watches a word of shared memory whose writers cannot notify this thread. */
import { after } from './timers.js';

const SHORTEST_PAUSE = 1;
const LONGEST_PAUSE = 16;

/**
 * Calls back each time that it finds the word changed, until the returned function is called. It looks often at first
 * and after a change, and less often while nothing happens.
 */
export function poll(words: Int32Array, index: number, onChange: () => void): () => void {
  let seen = Atomics.load(words, index);
  let delay = SHORTEST_PAUSE;

  const look = (): void => {
    const value = Atomics.load(words, index);
    const changed = value !== seen;
    seen = value;
    delay = changed ? SHORTEST_PAUSE : Math.min(2 * delay, LONGEST_PAUSE);
    // The next look is arranged first, so that a callback that throws does not end the watch.
    cancel = after(delay, look);
    if (changed) onChange();
  };
  let cancel = after(delay, look);
  return () => cancel();
}
