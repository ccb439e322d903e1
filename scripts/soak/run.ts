import { BigCache, RemoveReason } from 'bigcache';
import { strictLogger } from './actor.js';
import { Crew } from './crew.js';
import { Ledger, Tally } from './ledger.js';
import { seeded } from './random.js';
import { checkSnapshot } from './snapshot.js';
import { idOf } from './values.js';
import { keyCount, workloadFor } from './workload.js';

/** One run: a cache under one policy. */
export interface Settings {
  readonly policy: 'fifo' | 'tinylfu';
  readonly seconds: number;
  readonly mib: number;
  /** Workers, beside the main thread. */
  readonly threads: number;
  readonly seed: number;
}

const MiB = 2 ** 20;

const sum = (counts: number[]): number => counts.reduce((total, count) => total + count, 0);

function ensure(isTrue: boolean, complaint: string): void {
  if (!isTrue) throw new Error(complaint);
}

/** Checks a cache that no thread uses any more. `unsure` stores may or may not have happened. */
function audit(cache: BigCache, ledger: Ledger, reported: number, unsure: number): void {
  const { keysAdded, keysUpdated, entriesLost } = cache.stats();
  const [stored, counted] = [keysAdded + keysUpdated, ledger.total(Tally.Stores)];
  ensure(
    stored === reported + cache.len() + entriesLost,
    `The books are off: ${stored} stored, but ${reported} reported, ${cache.len()} held and ${entriesLost} lost`,
  );
  ensure(stored >= counted && stored <= counted + unsure, `The cache counted ${stored} stores, the threads ${counted}`);
  ensure(ledger.total(Tally.Hits) > 0, 'No read ever hit');
  const seen = new Set<number>();
  for (const [key, value] of cache) {
    const id = idOf(key);
    ledger.check(id, ledger.floor(id), value);
    ensure(!seen.has(id), `${key} is held twice`);
    seen.add(id);
  }
}

/** Soaks one cache, and gives the figures of the run. Throws at the first thing that is wrong. */
export async function soak({ policy, seconds, mib, threads, seed }: Settings): Promise<Record<string, number>> {
  const random = seeded(seed);
  const workload = workloadFor(mib * MiB, threads + 1);
  const ledger = Ledger.create(keyCount(workload), workload.threads);
  const removals: number[] = [];
  let crew: Crew | undefined;
  const cache = BigCache.create({
    policy,
    hardMaxCacheSize: mib,
    maxCost: workload.maxCost,
    maxEntriesInWindow: 1,
    cleanWindow: 20,
    statsEnabled: seed % 2 === 1,
    logger: strictLogger((error) => crew?.fail(error)),
    onRemoveFilter: Object.values(RemoveReason),
    onRemoveWithReason(key, value, reason) {
      removals[reason] = (removals[reason] ?? 0) + 1;
      try {
        ledger.check(idOf(key), 0, value);
      } catch (error) {
        crew?.fail(error);
      }
    },
  });
  const snapshots: Promise<number>[] = [];
  const snapshot = (): void => {
    snapshots.push(checkSnapshot(cache, ledger, mib));
    snapshots.at(-1)!.catch((error) => crew?.fail(error));
  };
  // Each happens once, when that share of the time has passed. The cache first gets to fill.
  const events = [
    { share: 0.2, act: snapshot },
    { share: 0.65, act: snapshot },
    { share: 0.7, act: () => cache.updateMaxCost(Math.max(100, cache.len())) },
    { share: 0.8, act: () => cache.updateMaxCost(workload.maxCost) },
    { share: 0.9, act: () => cache.reset() },
  ];
  let peakBytes = 0;
  try {
    crew = new Crew(cache, ledger, workload, random);
    const start = performance.now();
    for (let share = 0; share < 1 || events.length > 0; share = (performance.now() - start) / (1000 * seconds)) {
      await crew.replaceOne();
      ensure(cache.capacity() <= mib * MiB, `The cache takes ${cache.capacity()} bytes, above its cap`);
      peakBytes = Math.max(peakBytes, cache.stats().usedBytes);
      if (events[0] && share >= events[0].share) events.shift()!.act();
    }
    const restored = await Promise.all(snapshots);
    await crew.finish();
    await cache.flush();
    audit(cache, ledger, sum(removals), ledger.total(Tally.Loads) + crew.terminations);
    cache.reset();
    const { usedBytes, recoveries, entriesLost, setsRejected } = cache.stats();
    ensure(usedBytes === 0 && cache.remainingCost() === cache.maxCost(), 'An empty cache still counts bytes or cost');
    return {
      operations: ledger.total(Tally.Operations),
      'values checked': ledger.total(Tally.Hits) + sum(removals),
      loads: ledger.total(Tally.Loads),
      'entries restored': sum(restored),
      'MiB held at most': Math.round(peakBytes / MiB),
      ...Object.fromEntries(Object.entries(RemoveReason).map(([name, reason]) => [name, removals[reason] ?? 0])),
      'writes refused': setsRejected,
      'threads terminated': crew.terminations,
      recoveries,
      'entries lost': entriesLost,
    };
  } finally {
    await crew?.dismiss();
    await Promise.allSettled(snapshots);
    cache.close();
  }
}
