import { type BarPanel, type Context, interleave, type Part } from '../../harness/index.js';
import { canBuildGoDriver, startNodeSubject } from '../../stores/contender.js';
import { type Figures, isGo, Race, type SubjectName } from '../../stores/race.js';
import { MIB } from '../../stores/workload.js';
import { type Case, casesOf, type Measure } from './cases.js';

const CALLS: Record<Measure, string> = {
  get: 'get',
  getZipf: 'get, Zipf keys',
  getInto: 'getInto',
  getString: 'getString',
  getOrLoad: 'getOrLoad',
  firstFill: 'set, filling new memory',
  fill: 'set, filling',
  overwrite: 'set, overwriting',
  overwriteMisaligned: 'set, misaligned source',
  insert: 'set',
};

/** The measures that not every peer takes part in, and the peers that do. */
const PEERS_OF: Partial<Record<Measure, readonly SubjectName[]>> = {
  getZipf: ['lru-cache', 'go-bigcache', 'fastcache'],
  getInto: ['fastcache'],
  getString: [],
  overwriteMisaligned: ['lru-cache'],
};

/** The caches that write to a ring, which reaches new memory until it has gone round. */
const RINGS: readonly SubjectName[] = ['bigcache', 'go-bigcache', 'fastcache'];
/** A ring may be much larger than a few entries need: fastcache's has at least 32 MiB. */
const MIN_LAP_BYTES = 40 * MIB;

function takesPart(name: SubjectName, measure: Measure, spec: Case): boolean {
  if (name === 'limit') return measure === 'get';
  return name === 'bigcache' || ((spec.peersOf?.[measure] ?? PEERS_OF[measure])?.includes(name) ?? true);
}

function titleOf(name: SubjectName): string {
  const titles: Partial<Record<SubjectName, string>> = { 'go-bigcache': 'Go bigcache', fastcache: 'Go fastcache' };
  return titles[name] ?? name;
}

/** Reports bigcache's figure beside each peer's, once for each goal. Without bigcache, the peers' figures stand alone. */
function report(context: Context, spec: Case, measure: Measure, figures: Figures<SubjectName>): void {
  const row = { measure: `${CALLS[measure]}, ${spec.label}`, unit: 'ns' };
  const value = figures.bigcache;
  const peers = spec.peers.filter((name) => figures[name] !== undefined && takesPart(name, measure, spec));
  if (value !== undefined && peers.length === 0) context.report({ ...row, value });
  for (const name of peers) {
    const peer = { name: titleOf(name), value: figures[name]! };
    if (value === undefined) {
      context.report({ ...row, measure: `${row.measure}: ${peer.name}`, value: peer.value });
      continue;
    }
    const goals = spec.goals?.[measure]?.filter((goal) => goal.peer === name) ?? [];
    if (goals.length === 0) context.report({ ...row, value, peer });
    for (const { target, stretch } of goals) context.report({ ...row, value, peer, target, stretch });
  }
}

function panelOf(title: string, unit: string, figures: Figures<SubjectName>): BarPanel {
  const bars = (Object.entries(figures) as [SubjectName, number][])
    .filter(([name]) => name !== 'limit')
    .map(([name, value]) => ({ name: titleOf(name), value }));
  return { title, unit, bars: bars.sort((a, b) => a.value - b.value) };
}

async function measureFootprint(context: Context, spec: Case, race: Race<SubjectName>): Promise<void> {
  const ours = race.contenders.get('bigcache')?.node;
  const theirs = race.contenders.get('lru-cache')?.node;
  if (ours === undefined) return;
  const idle = startNodeSubject();
  const pauses = await interleave(3 * context.repeats, {
    bigcache: () => ours.call('timeCollection'),
    empty: () => idle.call('timeCollection'),
  });
  await idle.stop();
  const pause = { measure: `full GC pause, ${spec.label}`, unit: 'ms', value: pauses.bigcache };
  context.report({ ...pause, peer: { name: 'an empty process', value: pauses.empty }, target: { within: 1.5 } });
  if (theirs === undefined) return;

  const { lruPause } = await interleave(3, { lruPause: () => theirs.call('timeCollection') });
  const [value, lruResident] = [(await ours.call('resident')) / MIB, (await theirs.call('resident')) / MIB];
  context.report({ ...pause, peer: { name: 'lru-cache', value: lruPause } });
  const peer = { name: 'lru-cache', value: lruResident };
  context.report({ measure: `resident memory, ${spec.label}`, unit: 'MiB', value, peer });
  context.chart('footprint', {
    kind: 'bars',
    title: `What ${spec.label} cost the process`,
    subtitle: '16-character keys and 100-byte values; shorter is better',
    panels: [
      panelOf('Pause of a full garbage collection', 'ms', { bigcache: pauses.bigcache, 'lru-cache': lruPause }),
      panelOf('Resident memory', 'MiB', { bigcache: value, 'lru-cache': lruResident }),
    ],
  });
}

async function take(context: Context, spec: Case, race: Race<SubjectName>, measure: Exclude<Measure, 'firstFill'>) {
  const { entries, valueBytes } = spec.workload;
  const entrant = (name: SubjectName): boolean => takesPart(name, measure, spec);
  if (measure === 'fill') {
    const figures = await race.refill(entries, context.full && !spec.fullOnly ? 3 : 1, entrant);
    await race.settle();
    return figures;
  }
  if (measure === 'overwrite')
    await race.exercise(measure, Math.max(entries, MIN_LAP_BYTES / valueBytes), (name) => RINGS.includes(name));
  return race.time(measure, entrant);
}

async function runCase(context: Context, spec: Case, names: SubjectName[], panels: BarPanel[]): Promise<void> {
  const { entries, capMiB } = spec.workload;
  await Race.run<SubjectName>(context, entries, async (race) => {
    for (const name of names) await race.enter(name, name, spec.workload);
    const firstFill = await race.fill(capMiB === undefined ? entries : 2 * entries);
    await race.settle();
    if (spec.footprint) await measureFootprint(context, spec, race);
    for (const measure of spec.measures) {
      const figures = measure === 'firstFill' ? firstFill : await take(context, spec, race, measure);
      report(context, spec, measure, figures);
      if (spec.goals && (measure === 'get' || measure === 'overwrite')) {
        panels.push(panelOf(`${CALLS[measure]}, ${spec.label}`, 'ns', figures));
      }
    }
  });
}

export default {
  title: 'Reads and writes',
  async run(context) {
    const wanted = (name: SubjectName): boolean => context.wantsSubject(name);
    const withGo = (wanted('go-bigcache') || wanted('fastcache')) && canBuildGoDriver(context);
    const panels: BarPanel[] = [];
    for (const spec of casesOf(context.full)) {
      const names = ['bigcache' as const, ...spec.peers].filter((name) => wanted(name) && (withGo || !isGo(name)));
      if (!context.wantsCase(spec.name) || names.length === 0) continue;
      if (spec.fullOnly && !context.full) {
        context.skip(spec.label, 'measured only with --full');
        continue;
      }
      context.log(spec.label);
      await runCase(context, spec, names, panels);
    }
    if (panels.length === 0) return;
    const subtitle = 'One thread, 16-character keys, 100-byte values, uniform requests; shorter is better';
    context.chart('speed', { kind: 'bars', title: 'Time for one call', subtitle, panels });
  },
} satisfies Part;
