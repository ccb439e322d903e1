import { BASELINE } from '../../bench/harness/baseline.js';
import { describeMachine, type PartResult, type Results } from '../../bench/harness/results.js';
import { formatFigure, type Row, withUnit } from '../../bench/harness/row.js';
import { markdownTable } from '../../bench/harness/table.js';

/**
 * A block of a page that is filled from the results. It opens with `<!-- results: PARTS | COLUMNS -->`. PARTS are names
 * of parts, or `machine`. With `headline` before them, the block takes only the rows so marked, from the newest Node.
 * COLUMNS, if given, are the titles of our column and of the peers that get one, with semicolons between. Other peers
 * share a last column.
 */
const BLOCK = /(<!-- results: ([^|>]+?)(?: \| ([^>]+))? -->\n)[\s\S]*?(<!-- end of results -->)/g;

/** Columns that show what is possible at best. They are no rivals, so they are never marked as the best. */
const BOUNDS = ['optimum', 'no cache'];

/** The rows of one measure in each run. */
type Line = readonly (readonly Row[])[];

const isPublished = (row: Row): boolean => !row.detail;
const peersOf = (rows: readonly Row[]) => rows.flatMap(({ peer }) => (peer && peer.name !== BASELINE ? [peer] : []));

/** Whether a figure beats or equals all the others of a comparison. */
function isBest(value: number, rows: readonly Row[], rivals: readonly string[]): boolean {
  const others = peersOf(rows).filter(({ name }) => rivals.includes(name));
  const values = [rows[0]!.value, ...others.map((peer) => peer.value)];
  return others.length > 0 && value === (rows[0]!.better === 'higher' ? Math.max(...values) : Math.min(...values));
}

/** Our figures, or a peer's, with one for each run that has the measure. */
function cell(line: Line, peer: string | undefined, rivals: readonly string[]): string {
  const figures = line.map((rows) => {
    const value = peer === undefined ? rows[0]?.value : peersOf(rows).find(({ name }) => name === peer)?.value;
    if (value === undefined) return '-';
    return isBest(value, rows, rivals) ? `**${formatFigure(value)}**` : formatFigure(value);
  });
  while (figures.at(-1) === '-') figures.pop();
  return figures.length === 0 ? '' : withUnit(figures.join(' / '), line.flat()[0]!.unit);
}

function table(
  rowsOfRuns: readonly (readonly Row[])[],
  [ours = 'bigcache', ...columns]: readonly string[],
  rest: boolean,
) {
  const rivals = columns.filter((name) => !BOUNDS.includes(name));
  const measures = new Set(rowsOfRuns.flat().map((row) => row.measure));
  const body = [...measures].map((measure) => {
    const line = rowsOfRuns.map((rows) => rows.filter((row) => row.measure === measure));
    const names = new Set(peersOf(line.flat()).map(({ name }) => name));
    const others = rest ? [...names].filter((name) => !columns.includes(name)) : [];
    return [
      measure,
      cell(line, undefined, rivals),
      ...columns.map((peer) => cell(line, peer, rivals.includes(peer) ? rivals : [])),
      others.map((name) => `${name}: ${cell(line, name, [])}`).join('; '),
    ];
  });
  return markdownTable(['Measure', ours, ...columns, 'Beside'], body);
}

function fill(runs: readonly Results[], names: readonly string[], columns: readonly string[]): string[] {
  if (names[0] === 'machine') return [runs.map((run) => `${describeMachine(run)}.`).join(' Then: ')];
  if (names[0] === 'headline') {
    const parts = runs[0]!.parts.filter(({ name }) => names.length === 1 || names.includes(name));
    return [table([parts.flatMap((part) => part.rows.filter((row) => row.headline))], columns, false)];
  }
  const partsOfRuns = runs.map((run) => names.flatMap((name) => run.parts.filter((part) => part.name === name)));
  const parts = partsOfRuns.flat();
  const missing = names.filter((name) => !parts.some((part) => part.name === name));
  const skippedByAll = ({ name, skipped }: PartResult): string[] =>
    skipped.filter((line) => parts.every((part) => part.name !== name || part.skipped.includes(line)));
  const unmeasured = [...missing, ...new Set(parts.flatMap(skippedByAll))];
  const rows = partsOfRuns.map((each) => each.flatMap((part) => part.rows.filter(isPublished)));
  return [table(rows, columns, true), unmeasured.length > 0 ? `Not measured: ${unmeasured.join('; ')}.` : ''];
}

/** Fills each block of a page from the runs, one for each version of Node. */
export function withResults(page: string, runs: readonly Results[]): string {
  return page.replace(BLOCK, (_, start: string, names: string, columns: string | undefined, end: string) => {
    const paragraphs = fill(runs, names.split(' '), columns?.split('; ') ?? []).filter((text) => text !== '');
    return `${start}${paragraphs.join('\n\n')}\n${end}`;
  });
}

/** The names in a page's blocks. */
export function blocksOf(page: string): string[] {
  return [...page.matchAll(BLOCK)].flatMap((match) => match[2]!.split(' '));
}
