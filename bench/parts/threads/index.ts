import { availableParallelism } from 'node:os';
import { interleave, type Part, Subject } from '../../harness/index.js';
import { countInWords } from '../../stores/workload.js';

const ENTRIES = 1e6;

export default {
  title: 'Threads',
  async run(context) {
    const threads = [2, 4, 8, 16].filter((count) => count <= availableParallelism());
    if (threads.length === 0) return context.skip('two threads against one', 'this machine has one core');
    const subject = new Subject<typeof import('./subject.js')>(new URL('./subject.js', import.meta.url));
    await subject.call('open', ENTRIES, threads.at(-1)!);
    const milliseconds = context.full ? 1000 : 300;
    const rate = (count: number, shared: boolean) => () => subject.call('rate', count, shared, milliseconds);
    for (const count of threads) {
      const trials = { one: rate(1, true), shared: rate(count, true), apart: rate(count, false) };
      await interleave(1, trials);
      const { one, shared, apart } = await interleave(context.repeats, trials);
      const measure = `${count} threads, 90% reads, ${countInWords(ENTRIES)} entries`;
      const row = { measure, unit: 'calls/s', better: 'higher', value: shared } as const;
      const target = count === 2 ? { times: 1.7 } : undefined;
      context.report({ ...row, peer: { name: 'one thread', value: one }, target });
      // What the machine gives threads that share nothing: two cores may be two halves of one.
      context.report({ ...row, peer: { name: 'a cache for each thread', value: apart } });
    }
  },
} satisfies Part;
