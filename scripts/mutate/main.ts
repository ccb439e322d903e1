// `npm run mutate`: shows that the tests can fail. It breaks a copy of the source in one way after another, and each
// time the tests must notice.
import { execFileSync, spawnSync } from 'node:child_process';
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { ROOT } from '../../bench/harness/tools.js';
import { MUTATIONS, type Mutation } from './mutations.js';

const COPIED = ['package.json', 'tsconfig.json', 'vitest.config.js', 'lib', 'workers', 'scripts', 'build', 'test'];
const TIMEOUT_MS = 300_000;

interface Report {
  numPassedTests: number;
  testResults: { assertionResults: { status: string; fullName: string; failureMessages: string[] }[] }[];
}

/** The first test that fails and why, if one does. A run that breaks in another way proves nothing, and throws. */
function firstFailure(copy: string, mutations: readonly Mutation[]): string | undefined {
  execFileSync(process.execPath, ['scripts/bundle.mjs'], { cwd: copy });
  const files = new Set(mutations.map(({ testFile }) => `test/${testFile}.test.js`));
  const names = mutations.map(({ testName }) => testName).join('|');
  const reportPath = join(copy, 'report.json');
  const vitest = [
    join(ROOT, 'node_modules/vitest/vitest.mjs'),
    'run',
    '--project=quick',
    '--bail=1',
    '--reporter=json',
  ];
  const args = [...vitest, `--outputFile=${reportPath}`, `--testNamePattern=${names}`, ...files];
  rmSync(reportPath, { force: true });
  const { status, stderr, error } = spawnSync(process.execPath, args, { cwd: copy, timeout: TIMEOUT_MS });
  if (error) throw error;
  const report: Report = JSON.parse(readFileSync(reportPath, 'utf8'));
  const failed = report.testResults.flatMap((file) => file.assertionResults).find((test) => test.status === 'failed');
  // A chain of pages that runs in a circle makes V8 abort before any test can fail.
  if (!failed && stderr.includes('Fatal JavaScript')) return 'a crash of the test process';
  if (!failed && (status !== 0 || report.numPassedTests === 0)) throw new Error(`The tests did not run\n${stderr}`);
  const reason = failed?.failureMessages[0]?.match(/^\w*Error\b.*/m)?.[0];
  // Such a test has only lost sight of the code that it is about, and has checked nothing.
  if (reason?.includes('No write went through')) return undefined;
  return failed && `${failed.fullName}: ${reason?.slice(0, 100)}`;
}

function mutated({ name, file, edit }: Mutation): string {
  const source = readFileSync(join(ROOT, 'lib/core', file), 'utf8');
  const result = source.replaceAll(...edit);
  if (result === source) throw new Error(`${file} no longer has ${edit[0]}; mend the mutation "${name}"`);
  return result;
}

/** Gives the number of mutations that no test noticed. */
function tryAll(copy: string, mutations: readonly Mutation[]): number {
  const sources = mutations.map(mutated);
  for (const path of COPIED) cpSync(join(ROOT, path), join(copy, path), { recursive: true });
  symlinkSync(join(ROOT, 'node_modules'), join(copy, 'node_modules'), 'junction');
  const failure = firstFailure(copy, mutations);
  if (failure) throw new Error(`A test fails with nothing broken: ${failure}`);
  return mutations.filter((mutation, index) => {
    const { name, file } = mutation;
    const path = join(copy, 'lib/core', file);
    writeFileSync(path, sources[index]!);
    const failure = firstFailure(copy, [mutation]);
    cpSync(join(ROOT, 'lib/core', file), path);
    console.log(failure ? `caught    ${name}\n            by: ${failure}` : `SURVIVED  ${name}`);
    return !failure;
  }).length;
}

const words = process.argv.slice(2);
const chosen = MUTATIONS.filter(({ name }) => words.length === 0 || words.some((word) => name.includes(word)));
if (chosen.length === 0) {
  const names = MUTATIONS.map(({ name }) => `  ${name}`).join('\n');
  console.error(
    `Usage: npm run mutate -- [WORD...]\n\nTries the faults whose names have a WORD, or else all:\n${names}`,
  );
  process.exit(2);
}
const copy = mkdtempSync(join(tmpdir(), 'bigcache-mutate-'));
try {
  const survivors = tryAll(copy, chosen);
  console.log(`\nThe tests caught ${chosen.length - survivors} of ${chosen.length} faults.`);
  process.exitCode = survivors === 0 ? 0 : 1;
} finally {
  rmSync(copy, { recursive: true, force: true });
}
