import { describeMachine, type PartResult, type Results } from '../../bench/harness/results.js';
import type { Row } from '../../bench/harness/row.js';
import { cellsOf, markdownTable } from '../../bench/harness/table.js';

const START = '<!-- results: written by npm run bench:docs -->';
const END = '<!-- end of results -->';

const nodeOf = (run: Results): string => `Node ${run.node.split('.')[0]}`;

/** A part's rows under names that are the same in every run. One measure may face one peer twice, for two targets. */
function rowsByName(part: PartResult | undefined): Map<string, Row> {
  const rows = new Map<string, Row>();
  for (const row of part?.rows ?? []) {
    let name = `${row.measure}\n${row.peer?.name}`;
    while (rows.has(name)) name += '\n';
    rows.set(name, row);
  }
  return rows;
}

function resultCells(row: Row | undefined): string[] {
  if (row === undefined) return ['not run', ''];
  const { figure, peerFigure, ratio, result } = cellsOf(row);
  const verdict = [ratio, result === 'missed' ? '**missed**' : result].filter((word) => word !== '').join(', ');
  // No-break spaces keep a figure and its unit on one line.
  return [
    [figure, peerFigure]
      .filter((cell) => cell !== '')
      .map((cell) => cell.replace(' ', '\u00a0'))
      .join(' / '),
    verdict,
  ];
}

function section(name: string, runs: readonly Results[]): string {
  const parts = runs.map((run) => run.parts.find((part) => part.name === name));
  const byRun = parts.map(rowsByName);
  let above = '';
  const body = [...new Map(byRun.flatMap((rows) => [...rows]))].map(([rowName, row]) => {
    const { peer, target } = cellsOf(row);
    const measure = row.measure === above ? '' : row.measure;
    above = row.measure;
    return [measure, peer, target, ...byRun.flatMap((rows) => resultCells(rows.get(rowName)))];
  });
  const header = ['Measure', 'Beside', 'Target', ...runs.flatMap((run) => [nodeOf(run), 'Result'])];
  const skipped = new Set(parts.flatMap((part) => part?.skipped ?? []));
  return [
    `### ${parts.find((part) => part !== undefined)!.title}`,
    `\`npm run bench -- ${runs[0]!.mode === 'full' ? '--full ' : ''}--only ${name}\``,
    ...Object.entries(parts[0]?.charts ?? {}).map(([file, { title }]) => `![${title}](charts/${file}.svg)`),
    markdownTable(header, body),
    ...[...skipped].map((line) => `Not measured: ${line}.`),
  ]
    .filter((block) => block !== '')
    .join('\n\n');
}

/** Puts the tables of one or more runs, side by side, between the markers of a page. */
export function withResults(page: string, runs: readonly Results[]): string {
  const [start, end] = [page.indexOf(START), page.indexOf(END)];
  if (start === -1 || end < start) throw new Error(`The page needs the lines ${START} and ${END}, in that order`);
  const names = new Set(runs.flatMap((run) => run.parts.map((part) => part.name)));
  const machines = runs.map((run) => `- ${describeMachine(run)}; ${run.mode} mode`).join('\n');
  const blocks = [START, `The charts show ${nodeOf(runs[0]!)}. Measured on:`, machines];
  blocks.push(...[...names].map((name) => section(name, runs)));
  return `${page.slice(0, start)}${blocks.join('\n\n')}\n\n${page.slice(end)}`;
}
