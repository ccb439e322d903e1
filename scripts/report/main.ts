// `npm run bench:docs`: draws the charts and writes the tables of the docs from the benchmark's JSON.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { renderChart } from '../../bench/harness/chart.js';
import type { Results } from '../../bench/harness/results.js';
import { ROOT } from '../../bench/harness/tools.js';
import { withResults } from './tables.js';

const USAGE = `Usage: npm run bench:docs -- [--docs DIR] FILE...

Each FILE comes from npm run bench -- --out FILE. Each version of Node gets its columns in benchmarks.md, and the first
one the charts. Of two files from one version, the later replaces the parts that it holds.`;

function readResults(path: string): Results {
  const results: Results = JSON.parse(readFileSync(path, 'utf8'));
  if (!Array.isArray(results.parts) || !results.node) throw new Error(`${path} is not the output of the benchmark`);
  return results;
}

/** One run for each version of Node, so that a part can be measured again by itself. */
function mergeByVersion(files: readonly Results[]): Results[] {
  const runs = new Map<string, Results>();
  for (const file of files) {
    if (file.mode !== files[0]!.mode) throw new Error('Quick and full runs cannot share a table');
    const parts = [...(runs.get(file.node)?.parts ?? []), ...file.parts];
    runs.set(file.node, { ...file, parts: [...new Map(parts.map((part) => [part.name, part])).values()] });
  }
  return [...runs.values()];
}

function main(): void {
  const { values, positionals } = parseArgs({ options: { docs: { type: 'string' } }, allowPositionals: true });
  if (positionals.length === 0) throw new Error('Name at least one file');
  const fromUser = (path: string): string => resolve(process.env.INIT_CWD ?? '', path);
  const docs = values.docs === undefined ? join(ROOT, 'docs') : fromUser(values.docs);
  const runs = mergeByVersion(positionals.map(fromUser).map(readResults));
  for (const { node, parts } of runs) {
    const failed = parts.find((part) => part.error !== undefined);
    if (failed) throw new Error(`The part ${failed.name} failed on Node ${node}; measure it again (${failed.error})`);
  }

  const page = join(docs, 'benchmarks.md');
  const files = new Map([[page, withResults(readFileSync(page, 'utf8'), runs)]]);
  for (const [name, chart] of runs[0]!.parts.flatMap((part) => Object.entries(part.charts))) {
    files.set(join(docs, 'charts', `${name}.svg`), renderChart(chart));
  }
  mkdirSync(join(docs, 'charts'), { recursive: true });
  for (const [path, content] of files) {
    writeFileSync(path, content);
    console.log(`Wrote ${path}`);
  }
}

try {
  main();
} catch (error) {
  console.error(`${error instanceof Error ? error.message : error}\n\n${USAGE}`);
  process.exitCode = 2;
}
