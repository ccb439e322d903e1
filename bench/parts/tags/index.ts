import { type Context, median, type Part, Subject } from '../../harness/index.js';
import { Race } from '../../stores/race.js';
import { VALUE_BYTES } from '../../stores/workload.js';

const ENTRIES = 1e6;
const INVALIDATED_TAGS = 1000;

async function measureInvalidation(context: Context): Promise<void> {
  const subject = new Subject<typeof import('./subject.js')>(new URL('./subject.js', import.meta.url));
  const rounds: { many: number; one: number }[] = [];
  for (let round = 0; round < (context.full ? 2 : 1) * context.repeats; round++) {
    rounds.push(await subject.call('invalidate', ENTRIES, round % 2 === 0));
  }
  await subject.stop();
  context.report({
    measure: 'invalidating a tag on 1 million entries',
    value: median(rounds.map(({ many }) => many)),
    unit: 'µs',
    peer: { name: 'a tag on one', value: median(rounds.map(({ one }) => one)) },
    target: { within: 2 },
  });
}

async function measureReads(context: Context): Promise<void> {
  const plain = { entries: ENTRIES, valueBytes: VALUE_BYTES };
  const workloads = {
    plain,
    tagged: { ...plain, tagged: true },
    plainAfter: { ...plain, invalidatedTags: INVALIDATED_TAGS },
    taggedAfter: { ...plain, tagged: true, invalidatedTags: INVALIDATED_TAGS },
  };
  type Name = keyof typeof workloads;
  await Race.run<Name>(context, ENTRIES, async (race) => {
    for (const name of Object.keys(workloads) as Name[]) await race.enter(name, 'bigcache', workloads[name]);
    await race.fill(ENTRIES);
    await race.settle();
    const figures = await race.time('get');
    const peer = { name: 'a cache without tags', value: figures.plain! };
    const report = (measure: string, name: Name, times: number): void =>
      context.report({ measure, value: figures[name]!, unit: 'ns', peer, target: { times } });
    const outstanding = `${INVALIDATED_TAGS.toLocaleString('en-US')} invalidations outstanding`;
    report('get of an entry with 2 tags, no invalidation outstanding', 'tagged', 0.8);
    report(`get of an entry with 2 tags, ${outstanding}`, 'taggedAfter', 0.8);
    // The same cost, give or take what two runs of one cache differ by.
    report(`get of an untagged entry, ${outstanding}`, 'plainAfter', 0.95);
  });
}

export default {
  title: 'Tags',
  async run(context) {
    if (context.wantsCase('invalidate')) await measureInvalidation(context);
    if (context.wantsCase('get')) await measureReads(context);
  },
} satisfies Part;
