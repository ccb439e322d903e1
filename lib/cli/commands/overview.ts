/** `ls` and `info`. They read counters alone, so they answer at once, whatever the cache holds and whoever is stopped. */

import type { Inspector } from '../../internal.js';
import { messageOf } from '../../internal.js';
import { columns, countOf, durationText, json, MIB, paint, percent, printable, sizeText, whole } from '../text.js';
import { command, holdersText, jsonFlag, namesIn, open, print, stoppedNotices, tryOpen, warn } from './command.js';

/** What somebody who looks at this cache should know first. */
export async function notices(inspector: Inspector): Promise<string[]> {
  const { name } = inspector.cache.info();
  const lines = await stoppedNotices(inspector);
  const { changeDone } = inspector;
  if (changeDone !== undefined) lines.push(`"${name}" is being reconfigured, and ${percent(changeDone)} is done`);
  if (inspector.isOlder) lines.push(`"${name}" is of an older release, which records no pids and samples no reads`);
  if (inspector.isUnlinked) lines.push(`"${name}" has been unlinked; this is the cache that had the name before`);
  return lines;
}

/** Prints a result with the notices on its caches. With `--json` those go to standard error. */
async function report(inspectors: Inspector[], asJson: boolean | undefined, result: string[]): Promise<void> {
  const lines = (await Promise.all(inspectors.map(notices))).flat();
  if (asJson) lines.forEach(warn);
  else if (lines.length > 0) result.push('', ...lines.map((line) => paint('yellow', line)));
  await print(...result);
}

export const ls = command({
  operands: '',
  summary: 'List the named caches',
  details: `SIZE is the cap, and FILL the share of it that the entries take.
HOLDERS are the ids of the processes that have the cache open.`,
  flags: jsonFlag("Print an array of each cache's info()"),
  async run({ directory, json: asJson }) {
    const inspectors = namesIn(directory).flatMap((name) => {
      try {
        return tryOpen(name, directory) ?? [];
      } catch (error) {
        warn(messageOf(error));
        return [];
      }
    });
    await report(inspectors, asJson, asJson ? [json(inspectors.map(({ cache }) => cache.info()))] : list(inspectors));
  },
});

function list(inspectors: Inspector[]): string[] {
  if (inspectors.length === 0) return ['There are no caches here. For those in another folder, pass --directory.'];
  const rows = inspectors.map((inspector) => {
    const { cache } = inspector;
    const { name, config } = cache.info();
    const cap = config.hardMaxCacheSize * MIB;
    return [name!, sizeText(cap), percent(cache.stats().usedBytes / cap), whole(cache.len()), holdersText(inspector)];
  });
  const [heading, ...lines] = columns([['NAME', 'SIZE', 'FILL', 'ENTRIES', 'HOLDERS'], ...rows], [1, 2, 3]);
  return [paint('bold', heading!), ...lines];
}

export const info = command({
  operands: 'NAME',
  summary: "Show a cache's config, holders and statistics",
  details: 'The statistics are those of all processes, since the cache was made or since resetStats().',
  flags: jsonFlag('Print info(), with entries and stats'),
  async run({ operands: [name], directory, json: asJson }) {
    const inspector = open(name!, directory);
    const { cache } = inspector;
    const asData = () => json({ ...cache.info(), entries: cache.len(), stats: cache.stats() });
    await report([inspector], asJson, asJson ? [asData()] : describe(inspector));
  },
});

function describe(inspector: Inspector): string[] {
  const { cache } = inspector;
  const { name, path, config } = cache.info();
  const stats = cache.stats();
  const cap = config.hardMaxCacheSize * MIB;
  const meanAge = Math.round(stats.evictedLifetimes.sum / stats.keysEvicted / 100) * 100;
  const cost = `${whole(config.maxCost - cache.remainingCost())} of ${whole(config.maxCost)}`;
  const rows = {
    Name: name!,
    File: printable(path!),
    Holders: holdersText(inspector),
    Size: `${sizeText(cap)} in ${whole(config.shards)} ${config.shards === 1 ? 'shard' : 'shards'}`,
    Policy: config.policy,
    Lifetime: config.lifeWindow === 0 ? 'no end' : durationText(config.lifeWindow),
    ...(config.maxCost !== Infinity && { Cost: cost }),
    Entries: whole(cache.len()),
    Fill: `${percent(stats.usedBytes / cap)}: ${sizeText(stats.usedBytes)} used, ${sizeText(cache.capacity())} allocated`,
    Reads: `${whole(stats.hits)} hits (${percent(stats.ratio, 1)}), ${whole(stats.misses)} misses`,
    Writes: `${whole(stats.keysAdded)} added, ${whole(stats.keysUpdated)} updated, ${whole(stats.setsRejected)} rejected`,
    Deletes: `${whole(stats.delHits)} hits, ${whole(stats.delMisses)} misses`,
    Evicted: whole(stats.keysEvicted) + (meanAge > 0 ? `, at a mean age of ${durationText(meanAge)}` : ''),
    Expired: whole(stats.keysExpired),
    Recoveries: `${whole(stats.recoveries)}, with ${countOf(stats.entriesLost)} lost`,
  };
  return columns(Object.entries(rows).map(([label, value]) => [paint('bold', label), value]));
}
