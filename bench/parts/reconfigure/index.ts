import { BigCache } from 'bigcache';
import { type Part, Subject } from '../../harness/index.js';
import { countInWords } from '../../stores/workload.js';

/** What an entry of the workload takes, with its key, its header and its bucket. */
const ENTRY_BYTES = 145;

export default {
  title: 'Reconfiguring',
  async run(context) {
    const entries = context.full ? 10_000_000 : 1_000_000;
    const held = Math.round((entries * ENTRY_BYTES) / 2 ** 20);
    const name = `bench-reconfigure-${process.pid}`;
    const start = () => new Subject<typeof import('./subject.js')>(new URL('./subject.js', import.meta.url));
    const [caller, asker] = [start(), start()];
    try {
      await caller.call('open', name, { hardMaxCacheSize: 1.5 * held }, entries);
      await asker.call('open', name, {}, 0);
      const what = `${countInWords(entries)} entries`;
      for (const [verb, cap] of [
        ['growing', 4 * held],
        ['halving', held / 2],
      ] as const) {
        const steady = await caller.call('call', entries, false);
        const [during, seconds] = await Promise.all([caller.call('call', entries, true), asker.call('change', cap)]);
        const peer = (value: number) => ({ name: 'with no change', value });
        context.report({ measure: `${verb} a busy cache of ${what}`, value: seconds, unit: 's' });
        context.report({
          measure: `a call while ${verb}`,
          value: 1e9 / during.perSecond,
          unit: 'ns',
          peer: peer(1e9 / steady.perSecond),
        });
        context.report({
          measure: `the longest pause while ${verb}`,
          value: during.longestMs,
          unit: 'ms',
          peer: peer(steady.longestMs),
        });
      }
    } finally {
      BigCache.unlink(name);
    }
  },
} satisfies Part;
