/** Helpers for what loads through a cache: views, groups and the Redis tier. */
import type { Log } from '../log.js';

const WARNING_PAUSE_MS = 60_000;

/** The keys that this thread is fetching from elsewhere. A key may have several fetches at once. */
export class RunningFetches {
  readonly #counts = new Map<string, number>();

  has(key: string): boolean {
    return this.#counts.has(key);
  }

  async run<T>(key: string, fetch: () => Promise<T>): Promise<T> {
    this.#counts.set(key, (this.#counts.get(key) ?? 0) + 1);
    try {
      return await fetch();
    } finally {
      const others = this.#counts.get(key)! - 1;
      if (others > 0) this.#counts.set(key, others);
      else this.#counts.delete(key);
    }
  }
}

/** A function that warns at most once a minute, for a failure that each load would otherwise report. */
export function throttledWarning(logger: Log): (message: string) => void {
  let quietUntil = 0;
  return (message) => {
    const now = performance.now();
    if (now < quietUntil) return;
    quietUntil = now + WARNING_PAUSE_MS;
    logger.warn(`bigcache: ${message}`);
  };
}
