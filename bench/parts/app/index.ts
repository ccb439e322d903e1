import { type Context, type Part, percentile, Subject } from '../../harness/index.js';
import { LARGE_HEAP } from '../../stores/contender.js';
import type { StoreName } from '../../stores/stores.js';
import { countInWords, MIB } from '../../stores/workload.js';

/** Well below what one client process can send, so that the latencies are not its own queue. */
const REQUESTS_PER_SECOND = 3000;
const WARM_UP_SECONDS = 2;

const UNITS = {
  'latency, median': 'ms',
  'latency, p99': 'ms',
  'latency, p99.9': 'ms',
  'latency, longest': 'ms',
  'longest stall of the event loop': 'ms',
  'longest garbage collection': 'ms',
  'time in garbage collection': 'ms',
  'resident memory': 'MiB',
} as const;

type Figure = keyof typeof UNITS;

const CHARTED: Figure[] = ['latency, p99', 'latency, p99.9', 'longest stall of the event loop', 'resident memory'];

async function serve(context: Context, name: StoreName, entries: number, seconds: number) {
  context.log(`${name}: filling, then ${seconds} s of requests`);
  const server = new Subject<typeof import('./server.js')>(new URL('./server.js', import.meta.url), {
    execArgv: LARGE_HEAP,
  });
  const client = new Subject<typeof import('./client.js')>(new URL('./client.js', import.meta.url));
  const port = await server.call('start', name, entries);
  await client.call('load', port, entries, REQUESTS_PER_SECOND, WARM_UP_SECONDS);
  await server.call('watch');
  const latencies = await client.call('load', port, entries, REQUESTS_PER_SECOND, seconds);
  const seen = await server.call('observations');
  await Promise.all([client.stop(), server.stop()]);
  return {
    'latency, median': percentile(latencies, 0.5),
    'latency, p99': percentile(latencies, 0.99),
    'latency, p99.9': percentile(latencies, 0.999),
    'latency, longest': percentile(latencies, 1),
    'longest stall of the event loop': seen.longestStall,
    'longest garbage collection': seen.longestCollection,
    'time in garbage collection': seen.collecting,
    'resident memory': seen.resident / MIB,
  } satisfies Record<Figure, number>;
}

export default {
  title: 'An HTTP application',
  async run(context) {
    const [entries, seconds] = context.full ? [1e7, 30] : [1e6, 3];
    const size = `${countInWords(entries)} entries`;
    const ours = await serve(context, 'bigcache', entries, seconds);
    const theirs = context.wantsSubject('lru-cache') ? await serve(context, 'lru-cache', entries, seconds) : undefined;
    for (const [figure, unit] of Object.entries(UNITS) as [Figure, string][]) {
      const peer = theirs && { name: 'lru-cache', value: theirs[figure] };
      context.report({ measure: `${size}: ${figure}`, value: ours[figure], unit, peer });
    }
    if (theirs === undefined) return;
    context.chart('app', {
      kind: 'bars',
      title: `One HTTP application holding ${size}`,
      subtitle: `${countInWords(REQUESTS_PER_SECOND)} requests a second for ${seconds} s, 10% writes; shorter is better`,
      panels: CHARTED.map((figure) => ({
        title: figure[0]!.toUpperCase() + figure.slice(1),
        unit: UNITS[figure],
        bars: [
          { name: 'bigcache', value: ours[figure] },
          { name: 'lru-cache', value: theirs[figure] },
        ],
      })),
    });
  },
} satisfies Part;
