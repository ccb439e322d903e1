/** Lays out what `top` has gathered as lines of text. */
import {
  columns,
  countOf,
  cut,
  durationText,
  MIB,
  paint,
  percent,
  printable,
  sizeText,
  whole,
  widthOf,
} from '../text.js';
import { MAX_ROWS } from './survey.js';
import type { Rates, Watch } from './watch.js';

/** From this width on, the lists of the biggest values and of the prefixes stand side by side. */
const WIDE_SCREEN = 100;
/** Below this width, the rates stand in one column. */
const NARROW_SCREEN = 60;
const MIN_LIST_WITH_BARS = 45;
const GAP = 4;
const BAR_CELLS = 10;
const LABEL_CELLS = 11;
const FIGURE_CELLS = 10;
/** A key is cut to this length before it is escaped and measured. */
const MAX_KEY_CELLS = 500;
/** A list tells its age from this on. */
const OLD_MS = 5000;
/** The full block is left out, as it would touch the line above. */
const LEVELS = '▁▂▃▄▅▆▇';

const RATE_LABELS: Record<keyof Rates, string> = {
  reads: 'Reads/s',
  ratio: 'Hit ratio',
  misses: 'Misses/s',
  writes: 'Writes/s',
  evictions: 'Evictions/s',
  expiries: 'Expiries/s',
};

export interface Screen {
  readonly width: number;
  readonly height: number;
  readonly rates: Rates;
  /** Lines that stand out at the top. */
  readonly notices: readonly string[];
  /** What stands in the top right corner. */
  readonly corner: string;
}

/** A list. Each row has figures, a bar whose length is in proportion to `amount`, and a name. */
interface List {
  readonly title: string;
  readonly remark: string;
  readonly rows: readonly { figures: string[]; amount: number; name: string }[];
}

export function render(watch: Watch, screen: Screen): string[] {
  const { width, height } = screen;
  const lines = [...summary(watch, screen), ...rateLines(watch, screen)];
  const [hottest, biggest, prefixes] = lists(watch, screen.rates);
  const bands = width >= WIDE_SCREEN ? [[hottest], [biggest, prefixes]] : [[hottest], [biggest], [prefixes]];
  // Each band has a blank line and a title. The rows are dealt out in turns, so a short list leaves room to the others.
  const counts = bands.map(() => 1);
  let left = height - lines.length - 3 * bands.length;
  for (let row = 1; row < MAX_ROWS; row++) {
    for (const [index, band] of bands.entries()) {
      if (band.some(({ rows }) => rows.length > row) && left-- > 0) counts[index]!++;
    }
  }
  for (const [index, band] of bands.entries()) {
    const each = Math.floor((width + GAP) / band.length) - GAP;
    const blocks = band.map((list) => listLines(list, each, counts[index]!));
    lines.push('', ...sideBySide(blocks, each));
  }
  return lines.slice(0, height).map((line) => cut(line, width));
}

function summary({ inspector }: Watch, { width, notices, corner }: Screen): string[] {
  const { cache } = inspector;
  const { name, config, holders } = cache.info();
  const { usedBytes } = cache.stats();
  const cap = config.hardMaxCacheSize * MIB;
  const facts: string[] = [config.policy];
  if (config.lifeWindow > 0) facts.push(`lifetime ${durationText(config.lifeWindow)}`);
  if (!inspector.isOlder) facts.push(`${holders.length} ${holders.length === 1 ? 'holder' : 'holders'}`);
  const title = `${paint('bold', name!)}  ${facts.join(', ')}`;
  const room = width - widthOf(title) - corner.length;
  const amounts = `${sizeText(usedBytes)} of ${sizeText(cap)}, ${countOf(cache.len())}`;
  const fill = bar(usedBytes / cap, Math.max(0, historyCells(width, 2)));
  return [
    room > 0 ? title + ' '.repeat(room) + paint('dim', corner) : title,
    ...notices.map((notice) => paint('yellow', cut(notice, width))),
    `${gauge('Fill', percent(usedBytes / cap), fill)}${' '.repeat(GAP)}${amounts}`,
  ];
}

const gauge = (label: string, figure: string, picture: string): string =>
  `${label.padEnd(LABEL_CELLS)} ${paint('bold', figure.padStart(FIGURE_CELLS))} ${picture}`;

/** The cells that a gauge leaves for its picture, if so many gauges stand side by side. */
const historyCells = (width: number, gauges: number): number =>
  Math.floor((width + GAP) / gauges) - GAP - widthOf(gauge('', '', ''));

function rateLines({ history }: Watch, { width, rates }: Screen): string[] {
  const gauges = width < NARROW_SCREEN ? 1 : 2;
  const cells = Math.max(1, historyCells(width, gauges));
  const lines = (Object.keys(RATE_LABELS) as (keyof Rates)[]).map((name) => {
    const values = history.slice(-cells).map((period) => period[name] || 0);
    const peak = name === 'ratio' ? 1 : Math.max(...values) || 1;
    const chart = values.map((value) => LEVELS[Math.round((value / peak) * (LEVELS.length - 1))]).join('');
    const figure = name !== 'ratio' ? whole(rates[name]) : Number.isNaN(rates.ratio) ? '-' : percent(rates.ratio, 1);
    return gauge(RATE_LABELS[name], figure, history.length > 1 ? paint('green', chart) : '');
  });
  return gauges === 1 ? lines : sideBySide([lines.slice(0, 3), lines.slice(3)], cells + widthOf(gauge('', '', '')));
}

function lists({ hotKeys, survey }: Watch, rates: Rates): [List, List, List] {
  const nameOf = (key: string | undefined, otherwise: string): string =>
    key ? printable(key.slice(0, MAX_KEY_CELLS)) : paint('dim', otherwise);
  const seen = `sampled: ${percent(survey.done)} of the entries seen`;
  const ageMs = Math.round((performance.now() - survey.startedAt) / 1000) * 1000;
  const age = survey.done === 1 && ageMs >= OLD_MS ? `${durationText(ageMs)} ago` : '';
  return [
    {
      title: 'Hottest keys',
      remark: 'sampled',
      rows: hotKeys.hottest(MAX_ROWS).map(({ key, share }) => ({
        figures: [`${whole(share * rates.reads)}/s`, percent(share, 1)],
        amount: share,
        name: nameOf(key, key === '' ? '(the empty key)' : '(a key that has no entry)'),
      })),
    },
    {
      title: 'Biggest values',
      remark: survey.done < 1 ? seen : age,
      rows: survey.biggest.map(({ key, bytes }) => ({
        figures: [sizeText(bytes)],
        amount: bytes,
        name: nameOf(key, '(the empty key)'),
      })),
    },
    {
      title: 'Memory by prefix',
      remark: [survey.isSampled && 'sampled', age].filter(Boolean).join(', '),
      rows: survey.prefixes.map(({ prefix, entries, bytes }) => ({
        figures: [sizeText(bytes), `${whole(entries)} ${entries === 1 ? 'key ' : 'keys'}`],
        amount: bytes,
        name: nameOf(prefix, '(no prefix)'),
      })),
    },
  ];
}

function listLines({ title, remark, rows }: List, width: number, count: number): string[] {
  const heading = paint('bold', title) + (remark && paint('dim', ` (${remark})`));
  const [first] = rows;
  if (first === undefined) return [heading, paint('dim', '  none')];
  const bars = (amount: number): string[] =>
    width < MIN_LIST_WITH_BARS ? [] : [bar(amount / (first.amount || 1), BAR_CELLS)];
  const cells = rows.slice(0, count).map(({ figures, amount }) => ['', ...bars(amount), ...figures]);
  const starts = columns(cells, [1, 2, 3]);
  const nameCells = Math.max(1, width - widthOf(starts[0]!) - 2);
  return [heading, ...starts.map((start, row) => `${start}  ${cut(rows[row]!.name, nameCells)}`)];
}

function bar(share: number, cells: number): string {
  const full = Math.min(cells, Math.ceil(share * cells));
  return paint('cyan', '■'.repeat(full)) + paint('dim', '·'.repeat(cells - full));
}

/** Joins blocks of lines that are each so wide. */
function sideBySide([left = [], right = []]: string[][], width: number): string[] {
  return Array.from({ length: Math.max(left.length, right.length) }, (_, row) => {
    const start = left[row] ?? '';
    return (start + ' '.repeat(Math.max(0, width + GAP - widthOf(start))) + (right[row] ?? '')).trimEnd();
  });
}
