import { rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { BigCache, type Config, RemoveReason } from 'bigcache';
import { checkingCallbacks, strictLogger } from './actor.js';
import { Crew } from './crew.js';
import { fillFolder, ownFolder, widenFolder } from './folder.js';
import { GROUP_SIZE, Ledger, Tally } from './ledger.js';
import { seeded } from './random.js';
import { mapFile } from './shared-file.js';
import { checkSnapshot } from './snapshot.js';
import { keyCount, workloadFor } from './workload.js';

/** One run: a cache under one policy. */
export interface Settings {
  readonly policy: 'fifo' | 'tinylfu';
  /** The run lasts until both are reached. */
  readonly seconds: number;
  readonly kills: number;
  readonly mib: number;
  /** Workers, beside the main thread. */
  readonly workers: number;
  readonly workersAre: 'threads' | 'processes';
  readonly seed: number;
}

const MiB = 2 ** 20;
const KILLS_PER_REPORT = 500;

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
  ensure(ledger.total(Tally.KeptHits) > 0, 'No view ever gave a value that it had kept');
  const seen = new Set<string>();
  for (const [key, value] of cache) {
    ledger.checkEntry(key, value, ledger.floors);
    ensure(!seen.has(key), `${key} is held twice`);
    seen.add(key);
  }
  ensure([...cache.values()].length <= seen.size, 'There are more values than keys');
}

/** A backlog of removals and a change of config may pass the cap, but their memory has to go back. */
async function checkCap(cache: BigCache, capBytes: number): Promise<void> {
  const { path } = cache.info();
  // Only a tmpfs counts a file's blocks exactly.
  const taken = (): number => Math.max(cache.capacity(), ownFolder ? statSync(path!).blocks * 512 : 0);
  for (let tries = 0; tries < 300 && taken() > capBytes; tries++) await sleep(100);
  ensure(taken() <= capBytes, `The cache at rest takes ${taken()} bytes, above its cap`);
}

/** Soaks one cache, and gives the figures of the run. Throws at the first thing that is wrong. */
export async function soak(settings: Settings): Promise<Record<string, number>> {
  const { policy, seconds, kills, mib, workers, seed } = settings;
  const random = seeded(seed);
  const workload = workloadFor(mib * MiB, workers + 1);
  const name = settings.workersAre === 'processes' ? `soak-${crypto.randomUUID()}` : undefined;
  const directory = ownFolder;
  const ledgerFile = join(tmpdir(), `bigcache-${name}.ledger`);
  const removeFiles = (): void => {
    if (name === undefined) return;
    rmSync(ledgerFile, { force: true });
    BigCache.unlink(name, { directory });
  };
  process.on('exit', removeFiles);
  const ledger = Ledger.create(
    keyCount(workload),
    workload.threads,
    name ? (bytes) => mapFile(ledgerFile, bytes) : undefined,
  );
  let crew: Crew | undefined;
  const config: Config = {
    policy,
    hardMaxCacheSize: mib,
    maxCost: workload.maxCost,
    maxEntriesInWindow: 1,
    cleanWindow: 20,
    statsEnabled: seed % 2 === 1,
    logger: strictLogger(ledger, (error) => crew?.fail(error)),
    ...checkingCallbacks(ledger, (error) => crew?.fail(error)),
  };
  const cache = name ? BigCache.open(name, { ...config, directory }) : BigCache.create(config);
  const access = name
    ? { name, directory, ledgerFile, parent: process.pid }
    : { handle: cache.handle, memory: ledger.memory };
  const snapshots: Promise<number>[] = [];
  const snapshot = (): void => {
    snapshots.push(checkSnapshot(cache, ledger, mib));
    snapshots.at(-1)!.catch((error) => crew?.fail(error));
  };
  // Each happens once, when that share of the run has passed.
  const events = [
    // The folder is first too small for the cache, and later has no room for anything beside it.
    { share: 0, act: () => directory && fillFolder(directory, (mib * MiB) / 16) },
    { share: 0.15, act: () => directory && widenFolder(directory) },
    { share: 0.2, act: snapshot },
    { share: 0.25, act: () => name && crew!.startChanges(cache) },
    // A change allocates only what its entries need, so a folder that fills then may leave no room for a large value.
    { share: 0.5, act: () => directory && ledger.allowOutOfMemory() },
    // Taking the last page under a process that has been stopped through a change is the one SIGBUS that the docs name.
    { share: 0.5, act: () => directory && crew!.betweenStops(() => fillFolder(directory, 0)) },
    { share: 0.6, act: () => directory && crew!.betweenStops(() => widenFolder(directory)) },
    { share: 0.65, act: snapshot },
    { share: 0.68, act: () => crew!.endChanges() },
    { share: 0.7, act: () => cache.updateMaxCost(Math.max(100, cache.len())) },
    { share: 0.8, act: () => cache.updateMaxCost(workload.maxCost) },
    { share: 0.9, act: () => cache.reset() },
  ];
  let peakBytes = 0;
  try {
    crew = new Crew(cache, access, ledger, workload, random);
    const start = performance.now();
    let nextReport = KILLS_PER_REPORT;
    for (let share = 0; share < 1 || events.length > 0; ) {
      await sleep(10);
      crew.check();
      share = Math.min((performance.now() - start) / (1000 * seconds), crew.kills / kills);
      if (crew.kills >= nextReport) {
        console.log(`  ${crew.kills} kills so far`);
        nextReport += KILLS_PER_REPORT;
      }
      peakBytes = Math.max(peakBytes, cache.stats().usedBytes);
      if (events[0] && share >= events[0].share) events.shift()!.act();
    }
    const restored = await Promise.all(snapshots);
    await crew.finish();
    crew.check();
    // This also waits for a change that a killed worker has started.
    if (name) await cache.reconfigure({ hardMaxCacheSize: mib, policy });
    await cache.flush();
    await checkCap(cache, mib * MiB);
    crew.check();
    const unsure = ledger.total(Tally.Loads) + ledger.total(Tally.Increments) + GROUP_SIZE * crew.kills;
    const removals = [...ledger.removals];
    audit(cache, ledger, sum(removals), unsure);
    cache.reset();
    const { usedBytes, recoveries, entriesLost, setsRejected } = cache.stats();
    ensure(usedBytes === 0 && cache.remainingCost() === cache.maxCost(), 'An empty cache still counts bytes or cost');
    return {
      operations: ledger.total(Tally.Operations),
      'values checked': ledger.total(Tally.Hits) + sum(removals),
      'of them kept decoded': ledger.total(Tally.KeptHits),
      loads: ledger.total(Tally.Loads),
      'entries restored': sum(restored),
      'MiB held at most': Math.round(peakBytes / MiB),
      ...Object.fromEntries(Object.entries(RemoveReason).map(([name, reason]) => [name, removals[reason]!])),
      'writes refused': setsRejected,
      [`${settings.workersAre} killed`]: crew.kills,
      ...(name && { 'processes stopped': crew.stops, 'changes of config': crew.changes }),
      recoveries,
      'entries lost': entriesLost,
    };
  } finally {
    await crew?.finish();
    await Promise.allSettled(snapshots);
    cache.close();
    removeFiles();
  }
}
