// Calls on objects, while another process writes other keys to the same cache.
import { BigCache } from 'bigcache';
import { BASELINE, BURST_MS, type Context, interleave, type Part, Subject } from '../../harness/index.js';
import { makePlaces } from '../../harness/places.js';
import { countInWords } from '../../stores/workload.js';
import { PRODUCT_BYTES } from './products.js';
import type { ObjectStoreName, Shape } from './stores.js';
import type { Operation } from './subject.js';

type Member = Subject<typeof import('./subject.js')>;

const SUBJECT = new URL('./subject.js', import.meta.url);
const WRITES_PER_SECOND = 20_000;
const WARM_UP_MS = 300;
const BURSTS_IN_A_REPEAT = 4;

const TITLES: Record<ObjectStoreName, string> = {
  bigcache: 'bigcache',
  plain: 'without keepDecoded',
  'lru-cache': 'lru-cache',
  lmdb: 'lmdb',
  baseline: BASELINE,
};

interface Case extends Shape {
  readonly title: string;
  /** Whether all its objects fit in `keepDecoded`. If not, only the views take part. */
  readonly isHot: boolean;
  readonly operations: readonly Operation[];
  /** Those that the README shows. */
  readonly headlines: readonly Operation[];
}

const hot = (size: string, bytes: number, entries: number, headlines: Operation[] = []): Case => ({
  title: `a hot object of ${size}`,
  entries,
  bytes,
  keepDecoded: 16,
  isHot: true,
  operations: bytes === PRODUCT_BYTES ? ['get', 'getOrLoad', 'set'] : ['get', 'getOrLoad'],
  headlines,
});

/** About 3% of the objects fit in `keepDecoded`. */
const seldom = (size: string, bytes: number, entries: number): Case => ({
  title: `an object of ${size} that is read seldom`,
  entries,
  bytes,
  keepDecoded: (0.04 * entries * bytes) / 2 ** 20,
  isHot: false,
  operations: ['get'],
  headlines: [],
});

const casesOf = (scale: number): Record<string, Case> => ({
  'hot-370': hot('370 B', PRODUCT_BYTES, 1000, ['get', 'set']),
  'hot-3k': hot('3 KB', 3000, 1000),
  'hot-50k': hot('50 KB', 50_000, 100, ['get']),
  'seldom-370': seldom('370 B', PRODUCT_BYTES, 50_000 * scale),
  'seldom-3k': seldom('3 KB', 3000, 8000 * scale),
});

async function start(context: Context, name: ObjectStoreName, shape: Shape) {
  const places = await makePlaces();
  const join = async (as: ObjectStoreName): Promise<Member> => {
    const member: Member = new Subject(SUBJECT);
    await member.call('open', as, places, shape, context.baseline);
    return member;
  };
  const reader = await join(name);
  // Nobody else can write to an lru-cache. Its writer has a bigcache, and only takes as much of the machine.
  const writer = await join(name === 'bigcache' || name === 'lru-cache' ? 'plain' : name);
  BigCache.unlink(places.name);
  // The writer fills, because lmdb never validates an object that the reading process has put itself.
  await (name === 'lru-cache' ? reader : writer).call('fill');
  await writer.call('prepareWriting');
  await reader.call('settle');
  return { name, reader, writer, stop: () => Promise.all([reader.stop(), writer.stop()]) };
}

async function measureCalls(context: Context, each: Case): Promise<void> {
  const { title, isHot, operations, headlines, ...shape } = each;
  const peers: ObjectStoreName[] = isHot ? ['plain', 'lru-cache', 'lmdb'] : ['plain'];
  if (context.baseline) peers.push('baseline');
  const names = ['bigcache' as const, ...peers.filter((name) => context.wantsSubject(name))];
  const entrants = await Promise.all(names.map((name) => start(context, name, shape)));
  for (const operation of operations) {
    const turnsOf = (milliseconds: number) =>
      entrants.map(({ name, reader, writer }) => {
        const turn = async (): Promise<number> => {
          await writer.call('startWriting', WRITES_PER_SECOND);
          const decodes = !isHot || name === 'plain' || name === 'baseline';
          return reader.call('time', operation, milliseconds, decodes).finally(() => writer.call('stopWriting'));
        };
        return [name, turn] as const;
      });
    for (const [, turn] of turnsOf(WARM_UP_MS)) await turn();
    const bursts = (context.full ? BURSTS_IN_A_REPEAT : 1) * context.repeats;
    const times = await interleave<string>(bursts, Object.fromEntries(turnsOf(BURST_MS)));
    const row = { measure: `${operation}, ${title}`, unit: 'ns', value: times.bigcache! };
    const beside = names.slice(1).map((name) => ({ name: TITLES[name], value: times[name]! }));
    context.compare({ ...row, headline: headlines.includes(operation) }, beside);
  }
  await Promise.all(entrants.map((entrant) => entrant.stop()));
}

async function measureHeap(context: Context, entries: number): Promise<void> {
  const keepDecoded = 16;
  const reader: Member = new Subject(SUBJECT);
  await reader.call('open', 'bigcache', await makePlaces(), { entries, bytes: PRODUCT_BYTES, keepDecoded });
  const measure = `heap with keepDecoded: ${keepDecoded}, after ${countInWords(entries)} objects of 370 B were hot`;
  context.report({ measure, value: await reader.call('heapGrowth'), unit: 'MiB' });
  await reader.stop();
}

export default {
  title: 'Objects',
  async run(context) {
    // Each case's places are removed when the process ends.
    process.setMaxListeners(0);
    for (const [name, each] of Object.entries(casesOf(context.full ? 5 : 1))) {
      if (context.wantsCase(name)) await measureCalls(context, each);
    }
    if (context.wantsCase('heap')) await measureHeap(context, context.full ? 250_000 : 50_000);
  },
} satisfies Part;
