// An application whose values are objects, in two processes.
import { type Context, interleave, type Part, percentile, Subject } from '../../harness/index.js';
import { makePlaces, proportionalKiB, startRedis } from '../../harness/places.js';
import { countInWords } from '../../stores/workload.js';
import type { Kind } from './server.js';

type Server = Subject<typeof import('./server.js')>;

/** Of both processes together. Each turn of a cache lasts a second. */
const REQUESTS_PER_SECOND = 1500;
/** Set, because Node's default depends on the machine's memory, and with it how often a full collection comes. */
const HEAP_MIB = 2048;

const TITLES: Record<Kind, string> = {
  bigcache: 'bigcache',
  plain: 'without keepDecoded',
  'lru-cache': 'lru-cache',
  redis: 'Redis',
};

const sumOf = async (numbers: Promise<number>[]): Promise<number> =>
  (await Promise.all(numbers)).reduce((sum, each) => sum + each);

async function startShop(kind: Kind, entries: number) {
  const places = await makePlaces();
  const redis = kind === 'redis' ? await startRedis(places) : undefined;
  const execArgv = [`--max-old-space-size=${HEAP_MIB}`];
  const servers = [0, 1].map((): Server => new Subject(new URL('./server.js', import.meta.url), { execArgv }));
  // A cache that is not shared has to be filled in each process.
  const [firstEnds, secondStarts] = kind === 'lru-cache' ? [entries, 0] : [entries / 2, entries / 2];
  const ports = await Promise.all([
    servers[0]!.call('start', kind, places, entries, 0, firstEnds),
    servers[1]!.call('start', kind, places, entries, secondStarts, entries),
  ]);
  // Only kept values take long to reach their steady state.
  const reads = kind === 'bigcache' ? entries : entries / 20;
  await Promise.all(servers.map((server, index) => server.call('warmUp', reads, index + 2)));
  return {
    kind,
    ports,
    latencies: [] as number[],
    /** The microseconds of each turn. */
    times: [] as number[],
    processorTime: () => sumOf(servers.map((server, index) => server.call('processorTime', index === 0))),
    async memoryMiB(): Promise<number> {
      const own = await sumOf(servers.map((server) => server.call('proportionalKiB')));
      return (own + (redis ? proportionalKiB(redis.pid) : 0)) / 1024;
    },
  };
}

type Shop = Awaited<ReturnType<typeof startShop>>;

/** The shops get the same requests, in turns of a second. */
async function serve(shops: readonly Shop[], entries: number, seconds: number, warmUpSeconds: number): Promise<void> {
  const client = new Subject<typeof import('./client.js')>(new URL('./client.js', import.meta.url));
  await client.call('prepare', (warmUpSeconds + seconds) * REQUESTS_PER_SECOND, entries);
  const turnOf = (shop: Shop) => {
    let second = 0;
    return async (): Promise<number> => {
      const before = await shop.processorTime();
      const first = second * REQUESTS_PER_SECOND;
      const { latencies } = await client.call('load', shop.ports, first, REQUESTS_PER_SECOND, REQUESTS_PER_SECOND);
      const time = (await shop.processorTime()) - before;
      if (second++ >= warmUpSeconds) {
        shop.latencies.push(...latencies);
        shop.times.push(time);
      }
      return time;
    };
  };
  await interleave(warmUpSeconds + seconds, Object.fromEntries(shops.map((shop) => [shop.kind, turnOf(shop)])));
}

const meanTime = ({ times, latencies }: Shop): number => times.reduce((sum, time) => sum + time) / latencies.length;

async function report(context: Context, shops: readonly Shop[], entries: number, seconds: number): Promise<void> {
  const size = `${countInWords(entries)} objects`;
  const figures = [
    { title: 'processor time for a request', unit: 'µs', of: meanTime },
    { title: 'latency, median', unit: 'ms', of: (shop: Shop) => percentile(shop.latencies, 0.5), isMinor: true },
    { title: 'latency, p99', unit: 'ms', of: (shop: Shop) => percentile(shop.latencies, 0.99) },
    ...(process.platform === 'linux' ? [{ title: 'memory', unit: 'MiB', of: (shop: Shop) => shop.memoryMiB() }] : []),
  ];
  const panels = [];
  for (const { title, unit, of, isMinor } of figures) {
    const bars = await Promise.all(shops.map(async (shop) => ({ name: TITLES[shop.kind], value: await of(shop) })));
    const measure = `${title}, a shop of ${size}`;
    context.compare({ measure, unit, value: bars[0]!.value, headline: !isMinor }, bars.slice(1));
    if (!isMinor) panels.push({ title: title[0]!.toUpperCase() + title.slice(1), unit, bars });
  }
  const load = `${countInWords(REQUESTS_PER_SECOND)} requests a second for ${seconds} s`;
  context.chart('shop', {
    kind: 'bars',
    title: `Two HTTP servers that read from ${size}`,
    subtitle: `${load}, Node ${process.versions.node}; shorter is better`,
    panels,
  });
}

export default {
  title: 'An application with objects',
  async run(context) {
    const entries = context.full ? 1e6 : 2e4;
    const seconds = context.appSeconds ?? (context.full ? 12 : 1);
    const peers = (['plain', 'lru-cache', 'redis'] as const).filter(
      (kind) => context.wantsSubject(kind) && (kind !== 'redis' || context.needs('Redis', 'redis-server')),
    );
    const shops = await Promise.all(['bigcache' as const, ...peers].map((kind) => startShop(kind, entries)));
    await serve(shops, entries, seconds, context.full ? 3 : 1);
    await report(context, shops, entries, seconds);
  },
} satisfies Part;
