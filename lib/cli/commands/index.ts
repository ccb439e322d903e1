/** The operator's commands, which look inside a named cache and mend it. */
import { constants } from 'node:os';
import { advice } from '../../internal.js';
import { describeFlags, readCommandLine, UsageError } from '../flags.js';
import { eraseProgressBar } from '../progress.js';
import { causeOf, columns } from '../text.js';
import { del, resize, unlink } from './change.js';
import { COMMON_FLAGS, type Command, print, warn } from './command.js';
import { info, ls } from './overview.js';
import { get, keys } from './read.js';
import { top } from './top.js';

const COMMANDS = new Map<string, Command>(Object.entries({ ls, info, keys, get, del, top, resize, unlink }));

/** A shell reports a process that a signal has ended with this code, plus the signal's number. */
const EXIT_SIGNAL = 128;

/** A line of `bigcache --help` for each command. */
export function describeCommands(): string {
  return columns([...COMMANDS].map(([name, { operands, summary }]) => [`  ${name} ${operands}`, summary])).join('\n');
}

export async function runCommand(name: string, args: readonly string[]): Promise<void> {
  const command = COMMANDS.get(name);
  if (command === undefined) {
    throw new UsageError(`unknown command "${name}"; ${advice(name, [...COMMANDS.keys()], 'commands')}`);
  }
  const flags = { ...command.flags, ...COMMON_FLAGS };
  const line = readCommandLine(args, flags);
  const usage = `bigcache ${name} ${command.operands}`.trim();
  handleInterruptions();
  if (line.help) {
    await print(`Usage: ${usage} [flags]\n\n${command.summary}.\n\n${describeFlags(flags)}\n\n${command.details}`);
    return;
  }
  const expected = command.operands.split(' ').filter((operand) => operand !== '');
  const missing = expected[line.operands.length];
  const surplus = command.operands.includes('...') ? undefined : line.operands[expected.length];
  if (missing !== undefined && !missing.startsWith('[')) throw new UsageError(`${missing} is missing; usage: ${usage}`);
  if (surplus !== undefined) throw new UsageError(`unexpected argument "${surplus}"; usage: ${usage}`);
  await command.run(line);
}

/**
 * A signal's handler runs between two turns of the event loop, when the command holds no lock. Without one, Ctrl-Z could
 * stop it under a lock that the application needs, and Ctrl-C could cut a write short.
 */
function handleInterruptions(): void {
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
    process.on(signal, () => process.exit(EXIT_SIGNAL + constants.signals[signal]));
  }
  if (process.platform !== 'win32') process.on('SIGTSTP', () => process.kill(process.pid, 'SIGSTOP'));
  process.on('exit', eraseProgressBar);
  process.stdout.on('error', (error: NodeJS.ErrnoException) => {
    // A reader that has had enough, as `head` does, is no failure. Windows calls that EOF.
    if (error.code === 'EPIPE' || error.code === 'EOF') process.exit();
    warn(`cannot write the output: ${causeOf(error)}`);
    process.exit(1);
  });
}
