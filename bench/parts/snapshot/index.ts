import { mkdtempSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { type Context, median, type Part, runAlone } from '../../harness/index.js';
import type * as Timings from './subject.js';

const SUBJECT = new URL('./subject.js', import.meta.url);

type Round = Awaited<ReturnType<typeof runRound>>;

/** Each file is read straight after it was written, so both come from the system's file cache. */
async function runRound(path: string, entries: number) {
  const save = await runAlone<typeof Timings, 'save'>(SUBJECT, 'save', path, entries);
  const load = await runAlone<typeof Timings, 'load'>(SUBJECT, 'load', path, entries);
  const { size } = statSync(path);
  rmSync(path);
  const write = await runAlone<typeof Timings, 'writePlain'>(SUBJECT, 'writePlain', path, size);
  const read = await runAlone<typeof Timings, 'readPlain'>(SUBJECT, 'readPlain', path, true);
  const skim = await runAlone<typeof Timings, 'readPlain'>(SUBJECT, 'readPlain', path, false);
  rmSync(path);
  return { save, load, write, read, skim };
}

function report(context: Context, size: string, rounds: readonly Round[]): void {
  const time = (name: keyof Round): number => median(rounds.map((round) => round[name].ms));
  const comparisons = [
    { name: 'save', verb: 'Saving', peer: { name: 'plain file, written and synced', value: time('write') } },
    { name: 'load', verb: 'Loading', peer: { name: 'plain file, read into memory', value: time('read') } },
  ] as const;
  for (const { name, verb, peer } of comparisons) {
    const runs = rounds.map((round) => round[name]);
    const measure = `${verb} ${size} of 1 KiB values`;
    context.report({ measure, value: time(name), unit: 'ms', peer, target: { within: 3 } });
    context.report({
      measure: `${verb}: longest event loop delay`,
      value: median(runs.map((run) => run.longestDelayMs)),
      unit: 'ms',
      target: { under: 20 },
    });
    context.report({
      measure: `${verb}: extra memory`,
      value: median(runs.map((run) => run.extraMiB)),
      unit: 'MiB',
      target: { under: 128 },
    });
  }
  context.report({
    measure: 'Loading, beside a read that keeps nothing',
    value: time('load'),
    unit: 'ms',
    peer: { name: 'plain file, read into one reused MiB', value: time('skim') },
  });
}

export default {
  title: 'Snapshots',
  async run(context) {
    const [size, entries] = context.full ? ['1 GiB', 2 ** 20] : ['256 MiB', 2 ** 18];
    const folder = mkdtempSync(join(tmpdir(), 'bigcache-bench-'));
    try {
      const rounds: Round[] = [];
      while (rounds.length < context.repeats) {
        context.log(`${size}, round ${rounds.length + 1} of ${context.repeats}`);
        rounds.push(await runRound(join(folder, 'file'), entries));
      }
      report(context, size, rounds);
    } finally {
      rmSync(folder, { recursive: true });
    }
  },
} satisfies Part;
