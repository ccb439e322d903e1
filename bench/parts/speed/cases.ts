import type { Target } from '../../harness/index.js';
import type { SubjectName } from '../../stores/race.js';
import { type Operation, VALUE_BYTES, type Workload } from '../../stores/workload.js';

/** An operation, or writing all the entries: into the new cache (`firstFill`), or after emptying it (`fill`). */
export type Measure = Operation | 'firstFill' | 'fill';

/** What bigcache has to reach against one peer. */
export interface Goal {
  readonly peer: SubjectName;
  readonly target: Target;
  readonly stretch?: boolean;
}

/** One filling of the caches, and all that is measured on it. */
export interface Case {
  readonly name: string;
  /** Follows the name of the call in a row: "get, 1 million entries". */
  readonly label: string;
  readonly workload: Workload;
  readonly peers: readonly SubjectName[];
  /** In order. Writes come last, because fastcache evicts to make room for them. */
  readonly measures: readonly Measure[];
  /** Narrows the peers of a measure. */
  readonly peersOf?: Partial<Record<Measure, readonly SubjectName[]>>;
  readonly goals?: Partial<Record<Measure, readonly Goal[]>>;
  /** Also measure the resident memory and the pause of a full collection. */
  readonly footprint?: boolean;
  readonly fullOnly?: boolean;
}

const GO_AIMS: Goal[] = [
  { peer: 'go-bigcache', target: { times: 1.25 }, stretch: true },
  { peer: 'fastcache', target: { times: 1 }, stretch: true },
];
const LARGE_GET: Goal[] = [
  { peer: 'lru-cache', target: { times: 2.5 } },
  { peer: 'lmdb', target: { times: 3 } },
  { peer: 'go-bigcache', target: { times: 1 } },
  ...GO_AIMS,
];
const LARGE_SET: Goal[] = [
  { peer: 'lru-cache', target: { times: 2 } },
  { peer: 'go-bigcache', target: { times: 1 } },
  ...GO_AIMS,
];
const LEVEL_WITH_LRU: Goal = { peer: 'lru-cache', target: { times: 1 }, stretch: true };

const ALL_PEERS: SubjectName[] = ['lru-cache', 'mnemonist', 'lmdb', 'go-bigcache', 'fastcache', 'limit'];

/** The cases of a run. A quick run has the same ones, but for the largest, and some of them smaller. */
export function casesOf(full: boolean): Case[] {
  const scale = full ? 1 : 0.1;
  const small = (entries: number): Workload => ({ entries, valueBytes: VALUE_BYTES });
  return [
    {
      name: '10k',
      label: '10,000 entries',
      workload: small(10_000),
      peers: ALL_PEERS,
      measures: ['get', 'getInto', 'getString', 'overwrite'],
      goals: { get: [{ peer: 'lru-cache', target: { times: 0.6 } }, LEVEL_WITH_LRU], overwrite: [LEVEL_WITH_LRU] },
    },
    {
      name: '1m',
      label: '1 million entries',
      workload: small(1e6),
      peers: ALL_PEERS,
      measures: ['firstFill', 'fill', 'get', 'getZipf', 'getInto', 'getString', 'overwrite'],
      goals: { get: LARGE_GET, fill: LARGE_SET, overwrite: LARGE_SET },
      footprint: !full,
    },
    {
      name: '10m',
      label: '10 million entries',
      workload: small(1e7),
      // mnemonist would take another 4 GiB to show what lru-cache shows.
      peers: ALL_PEERS.filter((peer) => peer !== 'mnemonist'),
      measures: ['firstFill', 'fill', 'get', 'getInto', 'getString', 'overwrite'],
      peersOf: { fill: ['go-bigcache', 'fastcache'], overwrite: ['lru-cache', 'go-bigcache', 'fastcache'] },
      goals: { get: LARGE_GET, fill: GO_AIMS, overwrite: GO_AIMS },
      footprint: true,
      fullOnly: true,
    },
    {
      name: '1kib',
      label: '1 KiB values',
      workload: { entries: 200_000 * scale, valueBytes: 1024 },
      peers: ['lru-cache', 'go-bigcache'],
      measures: ['get', 'getInto', 'overwrite', 'overwriteMisaligned'],
    },
    {
      name: '64kib',
      label: '64 KiB values',
      workload: { entries: 4000 * scale, valueBytes: 65_536 },
      peers: ['lru-cache', 'lmdb'],
      measures: ['get', 'getInto', 'overwrite'],
    },
    {
      name: 'long-keys',
      label: '256-character keys',
      workload: { ...small(1e6 * scale), keyPrefix: '/catalogue/item'.repeat(16) },
      peers: ['lru-cache'],
      measures: ['get', 'overwrite'],
    },
    {
      name: 'non-ascii',
      label: 'non-ASCII keys',
      workload: { ...small(1e6 * scale), keyPrefix: 'ключ:鍵🔑:' },
      peers: ['lru-cache'],
      measures: ['get', 'overwrite'],
    },
    {
      name: 'full',
      label: 'into a full cache',
      // Each holds about as many entries as lru-cache is told to.
      workload: full ? { ...small(1e6), capMiB: 150 } : { ...small(210_000), capMiB: 32 },
      peers: ['lru-cache', 'go-bigcache', 'fastcache'],
      measures: ['insert'],
    },
  ];
}
