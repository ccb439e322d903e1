// `npm run bench:docs`: writes the tables of the README and docs/benchmarks.md, and the charts, from the benchmark's JSON.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { renderChart } from '../../bench/harness/chart.js';
import type { PartResult, Results } from '../../bench/harness/results.js';
import { ROOT } from '../../bench/harness/tools.js';
import { PARTS } from '../../bench/parts/index.js';
import { blocksOf, withResults } from './tables.js';

const USAGE = `Usage: npm run bench:docs -- [--root DIR] FILE...

Each FILE comes from npm run bench -- --out FILE. Each version of Node gets its figures in docs/benchmarks.md, and the
newest one the charts and the README. Of two files from one version, the later replaces the parts that it holds.`;

const PAGES = ['README.md', 'docs/benchmarks.md'];

/** Says what is left out. All else is still published. */
function complain(message: string): void {
  console.error(message);
  process.exitCode = 1;
}

function readResults(path: string): Results {
  try {
    const results: Results = JSON.parse(readFileSync(path, 'utf8'));
    if (!Array.isArray(results.parts) || !results.node) throw new Error('it is not the output of the benchmark');
    return results;
  } catch (cause) {
    throw new Error(`Cannot read ${path}: ${(cause as Error).message}`, { cause });
  }
}

/** One run from the files of one version of Node. A part that failed is left out, unless another file has it. */
function merge(files: readonly Results[]): Results {
  const all = files.flatMap((file) => file.parts);
  const latest = (name: string): PartResult | undefined => all.findLast((part) => part.name === name && !part.error);
  for (const { name, error } of all) {
    if (!latest(name)) complain(`Left out ${name}, which failed on Node ${files[0]!.node}: ${error}`);
  }
  return { ...files[0]!, parts: PARTS.flatMap((name) => latest(name) ?? []) };
}

function main(): void {
  const { values, positionals } = parseArgs({ options: { root: { type: 'string' } }, allowPositionals: true });
  if (positionals.length === 0) throw new Error('Name at least one file');
  const fromUser = (path: string): string => resolve(process.env.INIT_CWD ?? '', path);
  const root = values.root === undefined ? ROOT : fromUser(values.root);
  const files = positionals.map(fromUser).map(readResults);
  const newestFirst = (a: string, b: string): number => b.localeCompare(a, 'en', { numeric: true });
  const versions = new Set(files.map((file) => file.node).sort(newestFirst));
  const runs = [...versions].map((node) => merge(files.filter((file) => file.node === node)));

  const pages = PAGES.map((path) => [path, readFileSync(join(root, path), 'utf8')] as const);
  const blocks = pages.flatMap(([, page]) => blocksOf(page));
  for (const name of ['headline', ...runs[0]!.parts.map((part) => part.name)]) {
    if (!blocks.includes(name)) complain(`Left out ${name}: no page has a block <!-- results: ${name} -->`);
  }
  const contents = new Map(pages.map(([path, page]) => [path, withResults(page, runs)]));
  for (const [name, chart] of runs[0]!.parts.flatMap((part) => Object.entries(part.charts))) {
    contents.set(`docs/charts/${name}.svg`, renderChart(chart));
  }
  mkdirSync(join(root, 'docs/charts'), { recursive: true });
  for (const [path, content] of contents) {
    writeFileSync(join(root, path), content);
    console.log(`Wrote ${path}`);
  }
}

try {
  main();
} catch (error) {
  console.error(`${error instanceof Error ? error.message : error}\n\n${USAGE}`);
  process.exitCode = 2;
}
