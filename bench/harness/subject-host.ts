// The entry file of a subject's process: it loads the module named on the command line and answers calls to it.
import type { Reply, Request } from './subject.js';

const loading: Promise<Record<string, (...args: unknown[]) => unknown>> = import(process.argv[2]!);

async function answer({ id, name, args }: Request): Promise<Reply> {
  try {
    return { id, value: await (await loading)[name]!(...args) };
  } catch (error) {
    return { id, error: error instanceof Error ? error : new Error(String(error)) };
  }
}

process.on('message', async (request: Request) => process.send!(await answer(request)));
// Also fires when the benchmark dies, so that no subject outlives it.
process.on('disconnect', () => process.exit());
