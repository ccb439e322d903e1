#!/usr/bin/env node
import { createRequire } from 'node:module';
import { messageOf } from '../internal.js';
import { describeCommands, runCommand } from './commands/index.js';
import { UsageError } from './flags.js';
import { helpText, parseFlags } from './serve/flags.js';
import { printable } from './text.js';

const EXIT_FAILURE = 1;
const EXIT_USAGE = 2;

async function main(args: string[]): Promise<void> {
  const [first, ...rest] = args;
  if (first === 'help') return main([...rest, '--help']);
  if (first !== undefined && !first.startsWith('-')) return runCommand(first, rest);
  const flags = parseFlags(args);
  if (flags.help) {
    process.stdout.write(helpText(describeCommands()));
  } else if (flags.version) {
    const { version } = createRequire(import.meta.url)('../../../package.json') as { version: string };
    process.stdout.write(`bigcache ${version}\n`);
  } else if (process.versions.bun || process.versions.deno) {
    throw new Error('the server needs Node.js, whose threads can share a socket; here, mount createHandler instead');
  } else {
    // The other commands start sooner without HTTP and TLS.
    const { serve } = await import('./serve/serve.js');
    await serve(flags);
  }
}

main(process.argv.slice(2)).catch((error: unknown) => {
  process.stderr.write(`bigcache: ${printable(messageOf(error))}\n`);
  process.exitCode = error instanceof UsageError ? EXIT_USAGE : EXIT_FAILURE;
});
