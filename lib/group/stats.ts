import type { Account, Counters } from '../internal.js';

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

/** What a group has done, over all who share its cache. The names are groupcache's. */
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

/** The numbers of a group's counters, which are stored in a named cache. Counter 0 has the main hits. */
export const Count = {
  MainMisses: 1,
  HotHits: 2,
  HotMisses: 3,
  LoadsDeduped: 4,
  PeerLoads: 5,
  PeerErrors: 6,
  LocalLoads: 7,
  LocalLoadErrs: 8,
  ServerRequests: 9,
  Writes: 10,
} as const;

function entryStats({ bytes, items, evictions }: Account, hits: number, misses: number): EntryStats {
  return { bytes, items, gets: hits + misses, hits, evictions };
}

/** Reads the counts. A hit adds to only one of them, so the totals are worked out here. */
export function statsOf(counters: Counters, mainAccount: Account, hotAccount: Account): GroupStats {
  // Hot hits first: each follows a main miss, so that `loads` is never negative while other threads count.
  const hot = entryStats(hotAccount, counters.get(Count.HotHits), counters.get(Count.HotMisses));
  const main = entryStats(mainAccount, counters.hits, counters.get(Count.MainMisses));
  const cacheHits = main.hits + hot.hits;
  return {
    gets: main.gets,
    cacheHits,
    loads: main.gets - cacheHits,
    loadsDeduped: counters.get(Count.LoadsDeduped),
    peerLoads: counters.get(Count.PeerLoads),
    peerErrors: counters.get(Count.PeerErrors),
    localLoads: counters.get(Count.LocalLoads),
    localLoadErrs: counters.get(Count.LocalLoadErrs),
    serverRequests: counters.get(Count.ServerRequests),
    main,
    hot,
  };
}
