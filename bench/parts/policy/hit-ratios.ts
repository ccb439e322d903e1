import { type Context, type LinePanel, listTraces, readTrace, type Target } from '../../harness/index.js';
import { optimalHitRatio } from './optimum.js';
import { PATTERN_CAPACITY, PATTERNS } from './patterns.js';
import { REFERENCES } from './references.js';
import { mixedSizes, replay, replayLru, replayLruBySize } from './replay.js';

/** Traces by name, as the id of each request's key. */
export type Traces = ReadonlyMap<string, Uint32Array>;

/** The points by which a hit ratio may fall short of the one that it is held to. */
const TOLERANCE = 1;
/** Where a trace is replayed many times, only this many of its requests are. */
const LONGEST_REPEATED = 1_000_000;
/** The capacities of a chart, as shares of the trace's distinct keys. */
const CURVE = [0.005, 0.01, 0.02, 0.04, 0.08, 0.14, 0.2, 0.3, 0.45, 0.7];
const SMALLEST_CAPACITY = 100;

const tinylfu = (requests: Uint32Array, maxCost: number): number =>
  replay(requests, { policy: 'tinylfu', maxCost, shards: 1 });
const fifo = (requests: Uint32Array, maxCost: number): number => replay(requests, { maxCost, shards: 1 });
const grouped = (n: number): string => n.toLocaleString('en-US');
const distinct = (requests: Uint32Array): number => requests.reduce((a, b) => Math.max(a, b), 0) + 1;

function report(context: Context, measure: string, value: number, name: string, peer: number, target?: Target): void {
  context.report({ measure, value, unit: '%', better: 'higher', peer: { name, value: peer }, target });
}

/** Reports 'tinylfu' beside lru-cache, 'fifo' and the optimum, and gives its hit ratio. */
function compare(context: Context, name: string, requests: Uint32Array, capacity: number, floor?: number): number {
  const measure = `${name}, ${grouped(capacity)} entries`;
  const ours = tinylfu(requests, capacity);
  const lru = replayLru(requests, capacity);
  const target = floor === undefined ? undefined : { atLeast: Math.max(floor, lru - TOLERANCE) };
  report(context, measure, ours, 'lru-cache', lru, target);
  report(context, measure, ours, 'fifo', fifo(requests, capacity));
  report(context, measure, ours, 'optimum', optimalHitRatio(requests, capacity));
  return ours;
}

/** Reads every trace of a folder. */
export async function readTraces(folder: string): Promise<Traces> {
  const traces = new Map<string, Uint32Array>();
  for (const [name, path] of await listTraces(folder)) traces.set(name, (await readTrace(path)).requests);
  return traces;
}

/** The made-up patterns. */
export function comparePatterns(context: Context): void {
  for (const [name, make] of Object.entries(PATTERNS)) compare(context, name, make(), PATTERN_CAPACITY);
}

/** Each known trace at the capacities that have a reference figure, and any other at a tenth of its keys. */
export function compareTraces(context: Context, traces: Traces): void {
  const ratios: number[] = [];
  for (const [name, requests] of traces) {
    const references = REFERENCES.filter(({ trace }) => trace === name);
    if (references.length === 0) compare(context, name, requests, Math.ceil(distinct(requests) / 10));
    for (const { capacity, ristretto } of references)
      ratios.push(compare(context, name, requests, capacity, ristretto));
  }
  const measure = `mean of the ${REFERENCES.length} rows with a target`;
  if (ratios.length < REFERENCES.length) {
    context.skip(measure, `the folder lacks one of ${[...new Set(REFERENCES.map(({ trace }) => trace))].join(', ')}`);
    return;
  }
  const mean = (values: number[]): number => values.reduce((a, b) => a + b) / values.length;
  const simulated = mean(REFERENCES.map((reference) => reference.simulated));
  report(context, measure, mean(ratios), 'best simulation', simulated, { atLeast: simulated - TOLERANCE });
}

/** What splitting the cache into shards, each with a policy of its own, costs in hits. */
export function compareShards(context: Context, name: string, requests: Uint32Array, maxCost: number): void {
  const one = tinylfu(requests, maxCost);
  const many = replay(requests, { policy: 'tinylfu', maxCost });
  const measure = `${name}, ${grouped(maxCost)} entries, default shards`;
  report(context, measure, many, 'one shard', one, { atLeast: one - TOLERANCE });
}

/** A cap on bytes in place of a count, with values of mixed sizes and default shards. */
export function compareUnderCap(context: Context, name: string, trace: Uint32Array, mebibytes: number): void {
  const requests = trace.subarray(0, LONGEST_REPEATED);
  const sizes = mixedSizes();
  const measure = `${name}, ${mebibytes} MiB, values of 64 B to 16 KiB`;
  const ours = replay(requests, { policy: 'tinylfu', hardMaxCacheSize: mebibytes }, sizes);
  report(context, measure, ours, 'lru-cache', replayLruBySize(requests, mebibytes, sizes));
  report(context, measure, ours, 'fifo', replay(requests, { hardMaxCacheSize: mebibytes }, sizes));
}

function curves(name: string, trace: Uint32Array): LinePanel {
  const requests = trace.subarray(0, LONGEST_REPEATED);
  const keys = distinct(requests);
  const capacities = [...new Set(CURVE.map((share) => Math.max(SMALLEST_CAPACITY, Math.round(share * keys))))];
  const points = (policy: typeof tinylfu): [number, number][] => capacities.map((n) => [n, policy(requests, n)]);
  return {
    title: requests.length < trace.length ? `${name}, first ${grouped(requests.length)} requests` : name,
    xLabel: 'capacity in entries',
    yLabel: 'hits, %',
    logX: true,
    series: [
      { name: 'bigcache tinylfu', points: points(tinylfu) },
      { name: 'bigcache fifo', points: points(fifo) },
      { name: 'lru-cache', points: points(replayLru) },
      { name: 'optimum', dashed: true, points: points(optimalHitRatio) },
    ],
  };
}

/** Hit ratio against capacity, a panel for each trace. */
export function chartTraces(context: Context, traces: Traces): void {
  context.chart('hit-ratio', {
    kind: 'lines',
    title: 'Hit ratio against capacity',
    subtitle: 'Each key is read, and written after a miss. Higher is better.',
    panels: [...traces].map(([name, requests]) => curves(name, requests)),
  });
}
