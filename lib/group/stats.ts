import type { Account } from '../internal.js';
import { Count } from './counters.js';
import type { Entries } from './entries.js';

/** Figures on a group's main entries, or on its hot copies. */
export interface EntryStats {
  /** The lengths of the keys and the values. */
  bytes: number;
  items: number;
  gets: number;
  hits: number;
  /** Entries that left to make room. */
  evictions: number;
}

/** What a group has done, over all threads of the process. The names are groupcache's. */
export interface GroupStats {
  /** Lookups, those of peers included. */
  gets: number;
  /** Lookups that found a main entry or a hot copy. */
  cacheHits: number;
  /** The other lookups. */
  loads: number;
  /** Fetches and loads that were started, after callers were merged. A fetch that ends in a local load counts once. */
  loadsDeduped: number;
  /** Fetches that gave a value or "no such thing". */
  peerLoads: number;
  /** Fetches that got no answer, or were skipped because the peer counts as down. */
  peerErrors: number;
  /** Runs of the loader that returned. */
  localLoads: number;
  /** Runs of the loader that threw. */
  localLoadErrs: number;
  /** Requests of peers, writes included. */
  serverRequests: number;
  main: EntryStats;
  hot: EntryStats;
}

function entryStats({ bytes, items, evictions }: Account, hits: number, misses: number): EntryStats {
  return { bytes, items, gets: hits + misses, hits, evictions };
}

/** Reads the counts. A hit adds to only one of them, so the totals are worked out here. */
export function statsOf({ counters, main: mainAccount, hot: hotAccount }: Entries): GroupStats {
  // Hot hits first: each follows a main miss, so that `loads` is never negative while other threads count.
  const hot = entryStats(hotAccount, counters.read(Count.HotHits), counters.read(Count.HotMisses));
  const main = entryStats(mainAccount, counters.read(Count.MainHits), counters.read(Count.MainMisses));
  const cacheHits = main.hits + hot.hits;
  return {
    gets: main.gets,
    cacheHits,
    loads: main.gets - cacheHits,
    loadsDeduped: counters.read(Count.LoadsDeduped),
    peerLoads: counters.read(Count.PeerLoads),
    peerErrors: counters.read(Count.PeerErrors),
    localLoads: counters.read(Count.LocalLoads),
    localLoadErrs: counters.read(Count.LocalLoadErrs),
    serverRequests: counters.read(Count.ServerRequests),
    main,
    hot,
  };
}
