import { statSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { parseArgs } from 'node:util';
import type { Context, Part } from './harness/part.js';
import { describeMachine, emptyResults, type PartResult } from './harness/results.js';
import { verdictOf } from './harness/row.js';
import { stopSubjects } from './harness/subject.js';
import { resultTable } from './harness/table.js';
import { hasProgram } from './harness/tools.js';
import { PARTS } from './parts/index.js';

const USAGE = `Usage: npm run bench -- [options]

  --full          real sizes and more repeats (the default is a quick run)
  --only A,B      these parts: ${PARTS.join(', ')}
  --case A,B      these cases of a part
  --subject A,B   these subjects, such as bigcache,lru-cache
  --repeats N     timings to take each median from
  --traces DIR    a folder of access traces, for the hit ratios
  --out FILE      also write the results as JSON`;

interface Options {
  readonly full: boolean;
  readonly only: readonly string[];
  readonly cases: readonly string[] | undefined;
  readonly subjects: readonly string[] | undefined;
  readonly repeats: number;
  readonly traces: string | undefined;
  readonly out: string | undefined;
}

function parseOptions(): Options {
  const [text, flag] = [{ type: 'string' }, { type: 'boolean' }] as const;
  const { values } = parseArgs({
    options: { full: flag, help: flag, only: text, case: text, subject: text, repeats: text, traces: text, out: text },
  });
  if (values.help) {
    console.log(USAGE);
    process.exit();
  }
  const only = values.only?.split(',') ?? PARTS;
  const unknown = only.find((name) => !PARTS.includes(name));
  if (unknown !== undefined) throw new Error(`There is no part "${unknown}"`);
  const full = values.full ?? false;
  const repeats = Number(values.repeats ?? (full ? 5 : 3));
  if (!Number.isInteger(repeats) || repeats < 1) throw new Error('--repeats takes a whole number from 1 up');
  // npm runs scripts in the package's root, and says in INIT_CWD where the user was.
  const [traces, out] = [values.traces, values.out].map((path) => path && resolve(process.env.INIT_CWD ?? '', path));
  if (traces && !statSync(traces).isDirectory()) throw new Error(`--traces takes a folder, and ${traces} is none`);
  return { full, only, cases: values.case?.split(','), subjects: values.subject?.split(','), repeats, traces, out };
}

function contextFor(result: PartResult, options: Options, offered: Set<string>): Context {
  const skip = (what: string, reason: string): void => void result.skipped.push(`${what}: ${reason}`);
  const filter = (wanted: readonly string[] | undefined) => (name: string) => {
    offered.add(name);
    return wanted?.includes(name) ?? true;
  };
  return {
    full: options.full,
    repeats: options.repeats,
    traces: options.traces,
    wantsCase: filter(options.cases),
    wantsSubject: filter(options.subjects),
    report: (row) => void result.rows.push(row),
    chart(name, chart) {
      result.charts[name] = chart;
    },
    skip,
    needs(what, ...programs) {
      const missing = programs.filter((program) => !hasProgram(program));
      if (missing.length > 0) skip(what, `${missing.join(' and ')} not found on the PATH`);
      return missing.length === 0;
    },
    log: (message) => console.error(`[${result.name}] ${message}`),
  };
}

async function runPart(name: string, options: Options, offered: Set<string>): Promise<PartResult> {
  const result: PartResult = { name, title: name, rows: [], charts: {}, skipped: [], seconds: 0 };
  const start = performance.now();
  try {
    const part: Part = (await import(`./parts/${name}/index.js`)).default;
    result.title = part.title;
    await part.run(contextFor(result, options, offered));
  } catch (error) {
    console.error(error);
    result.error = String(error);
    process.exitCode = 1;
  }
  await stopSubjects();
  result.seconds = Math.round((performance.now() - start) / 1000);
  return result;
}

function print({ name, title, rows, skipped, seconds, error }: PartResult): void {
  console.log(`\n## ${title} (${name}, ${seconds} s)\n`);
  if (rows.length > 0) console.log(resultTable(rows));
  for (const line of skipped) console.log(`\nSKIPPED ${line}`);
  if (error !== undefined) console.log(`\nFAILED ${error}`);
}

async function main(options: Options): Promise<void> {
  const results = emptyResults(options.full);
  // Saved before the first part, to find a bad path at once, and after each, to keep what a broken-off run measured.
  const save = (): void => void (options.out && writeFileSync(options.out, `${JSON.stringify(results, null, 2)}\n`));
  save();
  console.log(`# Benchmark, ${results.mode} mode\n\n${describeMachine(results)}. A ratio above 1 is in our favour.`);
  const offered = new Set<string>();
  for (const name of options.only) {
    const result = await runPart(name, options, offered);
    results.parts.push(result);
    print(result);
    save();
  }
  const unknown = [...(options.cases ?? []), ...(options.subjects ?? [])].filter((name) => !offered.has(name));
  if (unknown.length > 0) throw new Error(`Found no ${unknown.join(', ')} among: ${[...offered].join(', ')}`);
  const verdicts = results.parts.flatMap(({ rows }) => rows.flatMap((row) => verdictOf(row) ?? []));
  console.log(`\n${verdicts.filter(({ met }) => met).length} of ${verdicts.length} targets met.`);
}

try {
  await main(parseOptions());
} catch (error) {
  console.error(`${error instanceof Error ? error.message : error}\n\n${USAGE}`);
  process.exitCode = 2;
}
