import { BigCache, type Config } from '../../index.js';
import { MAX_SHARDS, messageOf } from '../../internal.js';
import type { Flags } from './flags.js';
import type { ServerLog } from './log.js';

/** A shard's part of the cap, in MiB. A smaller one would go mostly to bookkeeping; a larger one cannot exist. */
const MIN_SHARD_MIB = 1 / 16;
const MAX_SHARD_MIB = 4096;

/** Makes the cache that the flags describe, or with `--name` joins it. */
export function openCache(flags: Flags, log: ServerLog): BigCache {
  const { name, directory, max } = flags;
  // A named cache has settings of its own, and a default that differed from them would be refused.
  const isGiven = (flag: 'max' | 'lifetime' | 'policy'): boolean => name === undefined || flags.typed.has(flag);
  const shards = flags.shards !== undefined && isGiven('max') ? fitShards(flags.shards, max) : flags.shards;
  const config: Config = {
    lifeWindow: isGiven('lifetime') ? flags.lifetime : undefined,
    hardMaxCacheSize: isGiven('max') ? max : undefined,
    policy: isGiven('policy') ? flags.policy : undefined,
    shards,
    maxEntriesInWindow: flags.maxInWindow,
    maxEntrySize: flags.maxShardEntrySize,
    verbose: flags.verbose,
    logger: log,
  };
  let cache: BigCache;
  try {
    cache = name === undefined ? BigCache.create(config) : BigCache.open(name, { ...config, directory });
  } catch (error) {
    const flag = name === undefined ? `--max ${max}MiB` : `--name ${name}`;
    throw new Error(`${flag}: ${inTermsOfFlags(messageOf(error))}`);
  }
  if (shards !== flags.shards) log.info(`using --shards ${shards}, as ${flags.shards} does not suit --max ${max}MiB`);
  return cache;
}

/** The library's errors name the fields of its config, which somebody who typed flags has never seen. */
function inTermsOfFlags(message: string): string {
  return message.replace('hardMaxCacheSize', '$& (--max)').replace('lifeWindow', '$& (--lifetime)');
}

/** The nearest count that suits the cap. The Go server takes any pair, and its start-up scripts have to go on working. */
function fitShards(wanted: number, capMib: number): number {
  let shards = Math.min(wanted, MAX_SHARDS);
  if (capMib === 0) return shards;
  while (capMib / shards < MIN_SHARD_MIB && shards > 1) shards /= 2;
  while (capMib / shards > MAX_SHARD_MIB && shards < MAX_SHARDS) shards *= 2;
  return shards;
}
