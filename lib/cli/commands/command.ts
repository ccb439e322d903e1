/** What the operator's commands have in common. */
import { setImmediate, setTimeout } from 'node:timers/promises';
import { advice, BUSY, Inspector, messageOf, type Steps } from '../../internal.js';
import { type CommandLine, type FlagTable, HELP, SWITCH, text } from '../flags.js';
import { eraseProgressBar, withProgressBar } from '../progress.js';
import { causeOf, printable } from '../text.js';

/** The event loop turns after this much work, so that signals are handled and output is written. */
export const SLICE_MS = 10;
/** Work that is over sooner shows no progress. */
const QUIET_MS = 200;
/** After this long at one held lock, a command looks for who holds it. After the timeout it gives up. */
const PATIENCE_MS = 200;
const LOCK_TIMEOUT_MS = 30_000;

export const COMMON_FLAGS = {
  directory: { kind: text('FOLDER', 'a path'), help: 'Where the caches are (default: the shared-memory folder)' },
  help: HELP,
} as const;

export const jsonFlag = (help: string) => ({ json: { kind: SWITCH, help } }) as const;

export interface Command<Table extends FlagTable = FlagTable> {
  /** As in the usage line: brackets mark one that may be left out, and dots one that may be repeated. */
  readonly operands: string;
  readonly summary: string;
  /** The rest of its `--help`. */
  readonly details: string;
  readonly flags: Table;
  run(line: CommandLine<Table & typeof COMMON_FLAGS>): Promise<void>;
}

/** Gives `run` the types of the command's flags. */
export const command = <const Table extends FlagTable>(definition: Command<Table>): Command =>
  definition as unknown as Command;

/** Writes to standard output, and resolves when the reader has room for more. */
export function write(output: string | Uint8Array): Promise<unknown> {
  return new Promise((resolve) => process.stdout.write(output, resolve));
}

export const print = (...lines: string[]): Promise<unknown> => write(`${lines.join('\n')}\n`);

export function warn(message: string): void {
  eraseProgressBar();
  process.stderr.write(`bigcache: ${printable(message)}\n`);
}

export function namesIn(directory: string | undefined): string[] {
  try {
    return Inspector.names(directory);
  } catch (error) {
    throw new Error(`cannot read the folder ${directory ?? 'of the caches'}: ${causeOf(error)}`);
  }
}

/** Gives undefined if there is no such cache. */
export function tryOpen(name: string, directory: string | undefined): Inspector | undefined {
  try {
    return Inspector.open(name, directory);
  } catch (error) {
    // The library's remedies are for a program that wants a cache of its own.
    const message = messageOf(error)
      .replace(/(belongs to another user .*); .*/, '$1; run the command as that user')
      .replace(/; (remove it, or choose another name|unlink the cache)$/, '');
    throw new Error(message);
  }
}

export function unknownName(name: string, directory: string | undefined): Error {
  const names = namesIn(directory).filter((other) => other !== name);
  const hint = names.length > 0 ? advice(name, names, 'caches') : 'if it is in another folder, pass --directory';
  return new Error(`there is no cache "${name}"${directory === undefined ? '' : ` in ${directory}`}; ${hint}`);
}

export function open(name: string, directory: string | undefined): Inspector {
  const inspector = tryOpen(name, directory);
  if (inspector === undefined) throw unknownName(name, directory);
  return inspector;
}

/** The pids of a cache's holders, or a word in their place. */
export function holdersText(inspector: Inspector): string {
  const pids = inspector.cache.info().holders.map(({ pid }) => pid);
  return pids.join(', ') || (inspector.hasUnknownHolders ? 'unknown' : 'none');
}

/** A line on each process that keeps others waiting. */
export async function stoppedNotices(inspector: Inspector): Promise<string[]> {
  const { name } = inspector.cache.info();
  return (await inspector.stoppedHolders()).map((pid) => {
    const who = pid === 0 ? 'a process with an unknown pid' : `process ${pid}`;
    return `${who} is stopped while it holds a lock of "${name}"; resume or end it`;
  });
}

/** Returns a function to call each time that a lock is found held. It pauses, says who holds it, and at last gives up. */
export function waiter(inspector: Inspector): () => Promise<void> {
  const start = performance.now();
  let notice: string | undefined;
  return async () => {
    const waited = performance.now() - start;
    if (waited > LOCK_TIMEOUT_MS) throw new Error(`gave up after ${LOCK_TIMEOUT_MS / 1000} seconds at a held lock`);
    if (waited > PATIENCE_MS && notice === undefined) {
      [notice] = await stoppedNotices(inspector);
      if (notice !== undefined) warn(`waiting, as ${notice}`);
    }
    await setTimeout(1);
  };
}

interface Completion<T> {
  /** What the progress bar calls the work. */
  readonly label: string;
  onFound?(found: T[]): unknown;
  /** Whether other output is in the way of the progress bar. */
  hidesProgress?(): boolean;
}

/** Does all the steps, and returns how many entries they have found. */
export function complete<T>(inspector: Inspector, steps: Steps<T>, completion: Completion<T>): Promise<number> {
  const { label, onFound, hidesProgress } = completion;
  return withProgressBar(label, async (onProgress) => {
    const start = performance.now();
    let sliceEnd = start + SLICE_MS;
    let entries = 0;
    let wait: (() => Promise<void>) | undefined;
    for (const step of steps) {
      if (step === BUSY) {
        wait ??= waiter(inspector);
        await wait();
        continue;
      }
      wait = undefined;
      entries += step.found.length;
      if (step.found.length > 0) await onFound?.(step.found);
      if (performance.now() < sliceEnd) continue;
      if (sliceEnd - start > QUIET_MS && !hidesProgress?.()) onProgress({ done: step.done, total: 1, entries });
      await setImmediate();
      sliceEnd = performance.now() + SLICE_MS;
    }
    return entries;
  });
}
