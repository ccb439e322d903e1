import { type Context, formatFigure, median, type Part, percentile, Subject } from '../../harness/index.js';
import { countInWords } from '../../stores/workload.js';
import type { Cache } from './server.js';

/** Well below what one client process can send, so that the latencies are not its own queue. */
const REQUESTS_PER_SECOND = 1500;
const WARM_UP_SECONDS = 2;
/** Set, because Node's default depends on the machine's memory, and with it how often a full collection comes. */
const HEAP_MIB = 2048;

const TITLES: Record<Cache, string> = { bigcache: 'bigcache', 'lru-cache': 'lru-cache', none: 'no cache' };

type Run = Awaited<ReturnType<typeof serve>>;

/** A row, made from all the runs of one cache. */
interface Figure {
  readonly title: string;
  readonly unit: string;
  readonly of: (runs: readonly Run[]) => number;
  readonly charted?: boolean;
  readonly headline?: boolean;
  readonly detail?: boolean;
}

const overall = (q: number) => (runs: readonly Run[]) =>
  percentile(
    runs.flatMap((run) => [...run.latencies]),
    q,
  );
const worst = (of: (run: Run) => number) => (runs: readonly Run[]) => Math.max(...runs.map(of));

const FIGURES: readonly Figure[] = [
  { title: 'latency, median', unit: 'ms', of: overall(0.5) },
  { title: 'latency, p99', unit: 'ms', of: overall(0.99), charted: true, headline: true },
  { title: 'latency, p99 of the worst run', unit: 'ms', of: worst((run) => percentile(run.latencies, 0.99)) },
  { title: 'latency, p99.9', unit: 'ms', of: overall(0.999), charted: true, detail: true },
  { title: 'longest garbage collection', unit: 'ms', of: worst((run) => run.longestCollection), detail: true },
  { title: 'longest stall of the event loop', unit: 'ms', of: worst((run) => run.longestStall), charted: true },
  { title: 'resident memory', unit: 'MiB', of: (runs) => median(runs.map((run) => run.residentMiB)), charted: true },
];

/** One run, in new processes. */
async function serve(cache: Cache, entries: number, seconds: number, leastBytes: number) {
  const server = new Subject<typeof import('./server.js')>(new URL('./server.js', import.meta.url), {
    execArgv: [`--max-old-space-size=${HEAP_MIB}`],
  });
  const client = new Subject<typeof import('./client.js')>(new URL('./client.js', import.meta.url));
  const { port, filledBytes } = await server.call('start', cache, entries, leastBytes);
  await client.call('load', port, entries, REQUESTS_PER_SECOND, WARM_UP_SECONDS);
  await server.call('watch');
  const load = await client.call('load', port, entries, REQUESTS_PER_SECOND, seconds);
  const seen = await server.call('observations');
  await Promise.all([client.stop(), server.stop()]);
  return { ...load, ...seen, filledBytes };
}

/** Keeps what tells apart the causes of a slow run: the collector, the cache, overload, or the machine. */
function reportRun(context: Context, name: string, run: Run): void {
  const figures = [
    ['latency, p99', percentile(run.latencies, 0.99), 'ms'],
    ['longest stall of the event loop', run.longestStall, 'ms'],
    ['longest garbage collection', run.longestCollection, 'ms'],
    ['full collections', run.fullCollections, ''],
    ['longest call to the cache', run.longestCall, 'ms'],
    ['event loop busy', run.busyPercent, '%'],
    ['longest stall of the client', run.clientStall, 'ms'],
  ] as const;
  for (const [title, value, unit] of figures)
    context.report({ measure: `${name}: ${title}`, value, unit, detail: true });
  context.log(`${name}: p99 ${formatFigure(figures[0][1], 'ms')}`);
}

export default {
  title: 'An HTTP application',
  async run(context) {
    const entries = context.full ? 5e6 : 5e5;
    const seconds = context.appSeconds ?? (context.full ? 20 : 2);
    // A run has to be long enough to meet a full collection, so there is time for one fewer than of other timings.
    const rounds = Math.max(1, context.repeats - 1);
    const caches = (Object.keys(TITLES) as Cache[]).filter((cache) => context.wantsSubject(cache));
    const runs = new Map(caches.map((cache) => [cache, [] as Run[]]));
    for (let round = 1; round <= rounds; round++) {
      for (const [cache, done] of runs) {
        // The server without a cache holds as much memory as ours.
        const leastBytes = cache === 'none' ? (runs.get('bigcache')?.at(-1)?.filledBytes ?? 0) : 0;
        done.push(await serve(cache, entries, seconds, leastBytes));
        reportRun(context, `${TITLES[cache]}, run ${round}`, done.at(-1)!);
      }
    }
    if (!runs.has('bigcache')) return;

    const size = `${countInWords(entries)} entries`;
    const panels = FIGURES.flatMap(({ title, unit, of, charted, headline, detail }) => {
      const bars = [...runs].map(([cache, done]) => ({ name: TITLES[cache], value: of(done) }));
      const row = {
        measure: headline ? `HTTP ${title}, ${size}` : title,
        unit,
        value: bars[0]!.value,
        headline,
        detail,
      };
      context.compare(row, bars.slice(1));
      return charted ? [{ title: title[0]!.toUpperCase() + title.slice(1), unit, bars }] : [];
    });
    const load = `${countInWords(REQUESTS_PER_SECOND)} requests a second, ${rounds} runs of ${seconds} s`;
    context.chart('app', {
      kind: 'bars',
      title: `An HTTP server that holds ${size}`,
      subtitle: `${load}, Node ${process.versions.node}; shorter is better`,
      panels,
    });
  },
} satisfies Part;
