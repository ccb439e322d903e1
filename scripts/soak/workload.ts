import type { BigCache } from 'bigcache';
import { GROUP_SIZE } from './ledger.js';
import type { Random } from './random.js';

/** The shape of the traffic. Every thread gets the same. */
export interface Workload {
  /** The main thread, which is number 0, included. */
  readonly threads: number;
  /** Groups of keys that each thread writes. */
  readonly groupsPerThread: number;
  readonly typicalSize: number;
  readonly capBytes: number;
  /** The cost budget while it does not bind. */
  readonly maxCost: number;
}

/** Half of all traffic goes to this many groups of each thread, so that threads meet. */
const HOT_GROUPS = 4;

/** Keys for about three times the cap. Values grow with the cap, so that a large cache fills in minutes. */
export function workloadFor(capBytes: number, threads: number): Workload {
  const typicalSize = Math.max(256, Math.round(capBytes / 500_000));
  const groupsPerThread = Math.max(HOT_GROUPS, Math.ceil((3 * capBytes) / typicalSize / GROUP_SIZE / threads));
  return { threads, groupsPerThread, typicalSize, capBytes, maxCost: Math.ceil((8 * capBytes) / typicalSize) };
}

/** How many keys there are. Their ids start at 0. */
export const keyCount = ({ threads, groupsPerThread }: Workload): number => threads * groupsPerThread * GROUP_SIZE;

/** Picks the id of a key that `writer` writes. */
export function pickId(workload: Workload, random: Random, writer: number, isHot = random(2) === 0): number {
  const nth = random(isHot ? HOT_GROUPS : workload.groupsPerThread);
  return (nth * workload.threads + writer) * GROUP_SIZE + random(GROUP_SIZE);
}

/** The ids of the group that this one is in. */
export const groupOf = (id: number): number[] =>
  Array.from({ length: GROUP_SIZE }, (_, index) => id - (id % GROUP_SIZE) + index);

/** Often the typical size, so that values are rewritten in place, and now and then a very large one. */
export function pickSize({ typicalSize }: Workload, random: Random): number {
  if (random(3) === 0) return typicalSize;
  return random(typicalSize * (random(1000) === 0 ? 100 : 2));
}

export type Changes = Parameters<BigCache['reconfigure']>[0];

/** Another config for a named cache. Its cap is no higher than the first. */
export const pickChanges = ({ capBytes, maxCost }: Workload, random: Random): Changes => ({
  hardMaxCacheSize: capBytes / 2 ** (20 + random(3)),
  policy: random(2) === 0 ? 'fifo' : 'tinylfu',
  lifeWindow: 3_600_000 * random(2),
  maxCost: Math.ceil(maxCost / (random(4) === 0 ? 50 : 1)),
});

/** What a key is used for: the tags on its every write, and whether any thread may load it. */
export function traitsOf({ threads }: Workload, id: number): { tags: string[]; isLoadable: boolean } {
  const group = Math.floor(id / GROUP_SIZE);
  const nth = Math.floor(group / threads);
  return { tags: nth % 2 === 1 ? [`group${group}`, 'never invalidated'] : [], isLoadable: nth % 4 >= 2 };
}
