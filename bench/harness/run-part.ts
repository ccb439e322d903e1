// Runs one part. Each has a process of its own, so that one that crashes takes no other with it.
import type { Context, Part, Settings } from './part.js';
import type { PartResult } from './results.js';
import { stopSubjects } from './subject.js';
import { hasProgram } from './tools.js';

/** What the part measured, and the names that it would have taken for `--case` and `--subject`. */
export interface Outcome {
  readonly result: PartResult;
  readonly offered: Set<string>;
}

function contextFor({ result, offered }: Outcome, { cases, subjects, ...settings }: Settings): Context {
  const skip = (what: string, reason: string): void => void result.skipped.push(`${what}: ${reason}`);
  const filter = (wanted: readonly string[] | undefined) => (name: string) => {
    offered.add(name);
    return wanted?.includes(name) ?? true;
  };
  return {
    ...settings,
    wantsCase: filter(cases),
    wantsSubject: filter(subjects),
    report: (row) => void result.rows.push(row),
    compare(row, peers) {
      for (const peer of peers.length > 0 ? peers : [undefined]) result.rows.push({ ...row, peer });
    },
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

/** Runs the part that an empty result names, and fills the result in. */
export async function runPart(result: PartResult, settings: Settings): Promise<Outcome> {
  const outcome = { result, offered: new Set<string>() };
  try {
    const part: Part = (await import(`../parts/${result.name}/index.js`)).default;
    result.title = part.title;
    await part.run(contextFor(outcome, settings));
  } catch (error) {
    console.error(error);
    result.error = String(error);
  }
  await stopSubjects();
  return outcome;
}
