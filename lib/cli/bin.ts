#!/usr/bin/env node
import { createRequire } from 'node:module';
import { helpText, parseFlags, UsageError } from './serve/flags.js';
import { messageOf, printable } from './serve/log.js';
import { serve } from './serve/serve.js';

const EXIT_FAILURE = 1;
const EXIT_USAGE = 2;

async function main(): Promise<void> {
  const flags = parseFlags(process.argv.slice(2));
  if (flags.help) {
    process.stdout.write(helpText());
  } else if (flags.version) {
    const { version } = createRequire(import.meta.url)('../../../package.json') as { version: string };
    process.stdout.write(`bigcache ${version}\n`);
  } else if (process.versions.bun || process.versions.deno) {
    throw new Error('the command needs Node.js, whose threads can share a socket; here, mount createHandler instead');
  } else {
    await serve(flags);
  }
}

main().catch((error: unknown) => {
  process.stderr.write(`bigcache: ${printable(messageOf(error))}\n`);
  process.exitCode = error instanceof UsageError ? EXIT_USAGE : EXIT_FAILURE;
});
