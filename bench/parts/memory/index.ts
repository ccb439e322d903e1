import { type Context, KEY_LENGTH, type Part, runAlone, Subject } from '../../harness/index.js';
import { countInWords, MIB, VALUE_BYTES } from '../../stores/workload.js';

type Module = typeof import('./subject.js');
const MODULE = new URL('./subject.js', import.meta.url);

const PAYLOAD_BYTES = KEY_LENGTH + VALUE_BYTES;
const OVERHEAD = { unit: 'B', target: { atMost: 48 } };
/** V8 boxes the result of `Date.now()` in so many bytes. */
const BOXED_NUMBER_BYTES = 16;

async function measureGrowth(context: Context): Promise<void> {
  const entries = context.full ? 1e7 : 1e6;
  const size = countInWords(entries);
  const run = await runAlone<Module, 'growAndExpire'>(MODULE, 'growAndExpire', entries);
  const overhead = (bytes: number): number => bytes / entries - PAYLOAD_BYTES;
  const label = `bytes an entry beyond key and value, grown to ${size}`;
  context.report({ measure: `${label}: resident`, value: overhead(run.resident), ...OVERHEAD });
  context.report({ measure: `${label}: capacity()`, value: overhead(run.capacity), ...OVERHEAD });
  const pause = { unit: 'ms', target: { under: 20 } };
  context.report({ measure: `longest set while growing to ${size} entries`, value: run.longestSet, ...pause });
  context.report({ measure: `longest sweep slice while ${size} entries expire`, value: run.longestSlice, ...pause });
  context.report({ measure: `time to sweep ${size} entries`, value: run.sweepTime / 1000, unit: 's' });
}

async function measureCap(context: Context): Promise<void> {
  const capMiB = context.full ? 1024 : 128;
  const { resident, entries } = await runAlone<Module, 'overfill'>(MODULE, 'overfill', capMiB);
  const cap = `a cap of ${capMiB.toLocaleString('en-US')} MiB`;
  const value = (capMiB * MIB) / entries - PAYLOAD_BYTES;
  context.report({ measure: `bytes an entry beyond key and value, full at ${cap}`, value, ...OVERHEAD });
  const measure = `peak resident memory beyond Node's own, as a share of ${cap}`;
  context.report({ measure, value: (100 * resident) / (capMiB * MIB), unit: '%', target: { atMost: 105 } });
}

async function measureAllocation(context: Context): Promise<void> {
  // A young generation large enough that no collection falls inside a sample.
  const subject = new Subject<Module>(MODULE, { execArgv: ['--min-semi-space-size=64', '--max-semi-space-size=64'] });
  for (const call of ['set', 'getInto', 'get', 'getString'] as const) {
    const value = Math.round(await subject.call('allocation', call));
    const target = call === 'set' || call === 'getInto' ? { atMost: BOXED_NUMBER_BYTES } : undefined;
    context.report({ measure: `heap allocated by one ${call}`, value, unit: 'B', target });
  }
  await subject.stop();
}

export default {
  title: 'Memory and pauses',
  async run(context) {
    if (context.wantsCase('growth')) await measureGrowth(context);
    if (context.wantsCase('cap')) await measureCap(context);
    if (context.wantsCase('allocation')) await measureAllocation(context);
  },
} satisfies Part;
