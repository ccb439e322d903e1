// Two processes on each kind of cache: their speed, their memory, and how often they go to the source.
import { BURST_MS, type Context, interleave, type Row, Subject } from '../../harness/index.js';
import { type Places, proportionalKiB, startRedis } from '../../harness/places.js';
import { countInWords } from '../../stores/workload.js';
import type { Kind } from './clients.js';

type Member = Subject<typeof import('./member.js')>;
type Pair = readonly [Member, Member];

const TITLES: Record<Kind, string> = { bigcache: 'bigcache', 'lru-cache': 'lru-cache', lmdb: 'lmdb', redis: 'Redis' };
const BURSTS_IN_A_REPEAT = 4;
const WARM_UP_MS = 200;
const NEW_KEYS = 10_000;

const sumOf = async (numbers: Promise<number>[]): Promise<number> =>
  (await Promise.all(numbers)).reduce((sum, each) => sum + each);

async function startPair(kind: Kind, places: Places, entries: number): Promise<Pair> {
  const start = async (seed: number): Promise<Member> => {
    const member: Member = new Subject(new URL('./member.js', import.meta.url));
    await member.call('join', kind, places, entries, seed);
    return member;
  };
  const pair = [await start(1), await start(2)] as const;
  // A cache that is not shared has to be filled in each process.
  const [firstEnds, secondStarts] = kind === 'lru-cache' ? [entries, 0] : [entries / 2, entries / 2];
  await Promise.all([pair[0].call('fill', 0, firstEnds), pair[1].call('fill', secondStarts, entries)]);
  return pair;
}

function report(context: Context, row: Omit<Row, 'value'>, figures: ReadonlyMap<Kind, number>): void {
  const peers = [...figures].slice(1).map(([kind, value]) => ({ name: TITLES[kind], value }));
  context.compare({ ...row, value: figures.get('bigcache')! }, peers);
}

async function measureSpeed(context: Context, pairs: ReadonlyMap<Kind, Pair>, size: string): Promise<void> {
  const rate = (members: readonly Member[], milliseconds = BURST_MS): Promise<number> =>
    sumOf(members.map((member) => member.call('rate', milliseconds)));
  const trials: Record<string, () => Promise<number>> = {};
  for (const [kind, pair] of pairs) {
    await rate(pair, WARM_UP_MS);
    for (const count of [1, 2]) trials[`${kind} ${count}`] = () => rate(pair.slice(0, count));
  }
  const rates = await interleave(BURSTS_IN_A_REPEAT * context.repeats, trials);
  for (const [index, who] of ['one process', 'two processes'].entries()) {
    const figures = new Map([...pairs.keys()].map((kind) => [kind, rates[`${kind} ${index + 1}`]! / 1000]));
    report(context, { measure: `thousand calls a second, ${who}, ${size}`, unit: '', better: 'higher' }, figures);
  }
}

/** Compares a named bigcache with the other kinds of cache that `--subject` leaves in. */
export async function compareFleets(context: Context, places: Places, entries: number): Promise<void> {
  const peers = (['lru-cache', 'lmdb', 'redis'] as const).filter(
    (kind) => context.wantsSubject(kind) && (kind !== 'redis' || context.needs('Redis', 'redis-server')),
  );
  const redis = peers.includes('redis') ? await startRedis(places) : undefined;
  const starts = ['bigcache' as const, ...peers].map(
    async (kind) => [kind, await startPair(kind, places, entries)] as const,
  );
  const pairs = new Map(await Promise.all(starts));
  const sumOverPairs = async (of: (member: Member) => Promise<number>): Promise<Map<Kind, number>> => {
    const sums = new Map<Kind, number>();
    for (const [kind, pair] of pairs) sums.set(kind, await sumOf(pair.map(of)));
    return sums;
  };

  await measureSpeed(context, pairs, `${countInWords(entries)} entries`);
  if (process.platform === 'linux') {
    const memory = await sumOverPairs(async (member) => (await member.call('proportionalKiB')) / 1024);
    if (redis) memory.set('redis', memory.get('redis')! + proportionalKiB(redis.pid) / 1024);
    report(context, { measure: "memory of both processes, with Node's own and any server", unit: 'MiB' }, memory);
  }
  const loads = await sumOverPairs((member) => member.call('readThrough', entries, entries + NEW_KEYS));
  report(context, { measure: `loads when both ask for the same ${countInWords(NEW_KEYS)} new keys`, unit: '' }, loads);
  await Promise.all([...pairs.values()].flat().map((member) => member.stop()));
  redis?.kill();
}
