import { fromDescription, type Settings, toDescription } from '../cache/settings.js';
import type { Store } from '../cache/store.js';
import { Lock } from '../shard/lock.js';
import { READING } from '../shard/shard.js';

/**
 * Replaces the settings in a named cache's file by what `change` makes of them, unless that is undefined. The store
 * is up to date while `change` runs. The new settings come into force by a single store, so a kill needs no repair.
 */
export function revise(store: Store, change: (stored: Settings) => Settings | undefined): void {
  const memory = store.connection.named!;
  const lock = new Lock(store.control.settingsLock, store.threads);
  lock.acquire(READING);
  try {
    store.follow();
    const changed = change(fromDescription(memory.readDescription()[0]));
    if (changed !== undefined) memory.writeDescription(toDescription(changed));
  } finally {
    lock.release();
  }
  store.follow();
}
