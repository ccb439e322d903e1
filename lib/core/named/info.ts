import { basename } from 'node:path';
import type { Store } from '../cache/store.js';
import { FILE_PREFIX } from '../memory/file.js';
import { holdersOf } from '../threads/registry.js';

/** What `info()` tells of a cache. */
export interface CacheInfo {
  /** The name that it was opened by, and its file. A cache from `create` has neither. */
  name: string | undefined;
  path: string | undefined;
  /** The fields that all its users share, as they are in force. While they change, these are the new ones. */
  config: {
    /** 0 if there is no cap. */
    hardMaxCacheSize: number;
    /** 0 if entries do not expire by default. */
    lifeWindow: number;
    policy: 'fifo' | 'tinylfu';
    /** Infinity if there is no cost budget. */
    maxCost: number;
    shards: number;
    /** Only if the config has named it. */
    numCounters?: number;
    statsEnabled: boolean;
  };
  /** The living processes that have it open. */
  holders: { pid: number }[];
}

export function infoOf({ settings, connection: { named }, control, threads, budget }: Store): CacheInfo {
  const { hardMaxCacheSize, lifeWindow, policy, shards, numCounters, statsEnabled } = settings;
  const pids = holdersOf(control.slots, (slot) => slot === threads.slot || !named || named.isSlotTaken(slot));
  return {
    name: named && basename(named.file.path).slice(FILE_PREFIX.length),
    path: named?.file.path,
    config: {
      hardMaxCacheSize,
      lifeWindow: lifeWindow === Infinity ? 0 : lifeWindow,
      policy,
      maxCost: settings.change?.phase === 'cost' ? settings.maxCost : budget.max,
      shards,
      ...(numCounters > 0 && { numCounters }),
      statsEnabled,
    },
    holders: pids.map((pid) => ({ pid })),
  };
}
