import { type Context, interleave, type Part, Subject, zipfIds } from '../../harness/index.js';
import type * as FullCache from './full-cache.js';
import {
  chartTraces,
  comparePatterns,
  compareShards,
  compareTraces,
  compareUnderCap,
  readTraces,
  type Traces,
} from './hit-ratios.js';
import { reportMemory } from './memory.js';

/** The share of the speed of 'fifo' that 'tinylfu' has to keep. */
const SPEED_TARGET = { times: 0.75 };

/** Many short timings in turn, so that a change in the machine's pace falls on both policies alike. */
const SLICES = 8;

async function compareSpeed(context: Context): Promise<void> {
  const [mebibytes, milliseconds] = context.full ? [32, 40] : [8, 20];
  const start = (): Subject<typeof FullCache> => new Subject(new URL('./full-cache.js', import.meta.url));
  const [tinylfu, fifo] = [start(), start()];
  await Promise.all([tinylfu.call('fill', 'tinylfu', mebibytes), fifo.call('fill', 'fifo', mebibytes)]);
  for (const operation of ['get', 'get, and set on a miss', 'set'] as const) {
    const times = await interleave(context.repeats * SLICES, {
      tinylfu: () => tinylfu.call('time', operation, milliseconds),
      fifo: () => fifo.call('time', operation, milliseconds),
    });
    context.report({
      measure: `${operation}: full cache of ${mebibytes} MiB, Zipf keys`,
      value: times.tinylfu,
      unit: 'ns',
      peer: { name: 'fifo', value: times.fifo },
      target: SPEED_TARGET,
    });
  }
  await Promise.all([tinylfu.stop(), fifo.stop()]);
}

function compareHitRatios(context: Context, traces: Traces): void {
  const oltp = traces.get('oltp');
  const web = traces.get('web07');
  const zipf = zipfIds(300_000, 100_000, 1, 0.9);
  if (context.wantsCase('patterns')) comparePatterns(context);
  if (context.wantsCase('traces') && traces.size > 0) compareTraces(context, traces);
  if (context.wantsCase('shards')) compareShards(context, oltp ? 'oltp' : 'Zipf', oltp ?? zipf, 15_000);
  if (context.wantsCase('byte-cap')) {
    compareUnderCap(context, 'Zipf', zipf, 16);
    if (oltp) compareUnderCap(context, 'oltp', oltp, 8);
    if (web) compareUnderCap(context, 'web07', web, 4);
  }
  if (context.wantsCase('curves') && traces.size > 0) {
    if (context.full) chartTraces(context, traces);
    else context.skip('the chart of hit ratio against capacity', 'it takes --full');
  }
}

export default {
  title: "The 'tinylfu' policy",
  async run(context) {
    if (context.wantsCase('speed')) await compareSpeed(context);
    if (context.wantsCase('policy-memory')) reportMemory(context);
    const traces: Traces = context.traces === undefined ? new Map() : await readTraces(context.traces);
    if (traces.size === 0) context.skip('hit ratios on real traces', 'give a folder of them with --traces');
    compareHitRatios(context, traces);
  },
} satisfies Part;
