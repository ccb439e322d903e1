// `npm run check:runtime -- COMMAND...`: tries the package on another runtime, such as `bun` or `deno run -A`.
// SKIP_CHECKS is a pattern of names to leave out. SMALL_FOLDER is a file system of 32 MiB, which one check fills.
import { spawnSync } from 'node:child_process';
import { closeSync, mkdtempSync, openSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { CHECKS } from './checks.js';

const PATIENCE_MS = 60_000;
const VERDICTS: Record<string, string> = { 'passed\n': 'ok', 'refused\n': 'refused', 'skipped\n': 'SKIPPED' };
const RUN_ONE = fileURLToPath(new URL('./run-one.js', import.meta.url));

const [program = process.execPath, ...flags] = process.argv.slice(2);
const folder = mkdtempSync(join(tmpdir(), 'bigcache-runtime-'));
process.on('exit', () => rmSync(folder, { recursive: true }));

/** Each check has a process of its own, so that a crash or a hang is one more verdict. */
function run(name: string): string {
  // A program under Wine cannot write to a pipe.
  const log = join(folder, 'log');
  const output = openSync(log, 'w');
  const { status, error } = spawnSync(program, [...flags, RUN_ONE, name], {
    stdio: ['ignore', output, output],
    timeout: PATIENCE_MS,
    killSignal: 'SIGKILL',
  });
  closeSync(output);
  const text = readFileSync(log, 'utf8');
  // A process that runs out of work in the middle of a check may exit with 0 too.
  if (status === 0 && Object.hasOwn(VERDICTS, text)) return `${VERDICTS[text]!.padEnd(8)}${name}`;
  process.exitCode = 1;
  return `FAILED  ${name}\n${error?.message ?? `exit status ${status}`}\n${text}`;
}

const { SKIP_CHECKS } = process.env;
for (const name of Object.keys(CHECKS))
  console.log(SKIP_CHECKS && name.match(SKIP_CHECKS) ? `SKIPPED ${name}` : run(name));
