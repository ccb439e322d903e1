import { openSync, writeSync } from 'node:fs';
import { format, getSystemErrorMap } from 'node:util';

const OWNER_ONLY = 0o600;

/** Control characters, and those that reorder text or break a line. */
const UNPRINTABLE = /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu;

/** Escapes whatever could forge a line of the log or steer a terminal. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (character) =>
    character === '\n' ? '\\n' : `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** The message of whatever was thrown. */
export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** As {@link messageOf}, but for a failed system call just the cause, such as "permission denied". */
export function causeOf(error: unknown): string {
  return getSystemErrorMap().get((error as NodeJS.ErrnoException | undefined)?.errno ?? 0)?.[1] ?? messageOf(error);
}

/** The command's log: one line an event, each with its time. A log that cannot be written never stops the server. */
export class Log {
  readonly #file: number | undefined;

  /** Without a path, events go to standard output. */
  constructor(path: string | undefined) {
    try {
      this.#file = path ? openSync(path, 'a', OWNER_ONLY) : undefined;
    } catch (error) {
      throw new Error(`cannot open --logfile ${path}: ${causeOf(error)}`);
    }
    // A reader that went away, as in `bigcache | head`, leaves nobody to tell.
    for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});
  }

  /** Records an event. */
  info(...parts: unknown[]): void {
    this.#write(parts, this.#file === undefined ? process.stdout : undefined);
  }

  /** Records an event, and shows it on standard output even if there is a log file. */
  announce(...parts: unknown[]): void {
    this.#write(parts, process.stdout);
  }

  /** Records a problem, and shows it on standard error. */
  error(...parts: unknown[]): void {
    this.#write(parts, process.stderr);
  }

  #write(parts: unknown[], stream: NodeJS.WriteStream | undefined): void {
    const line = `${new Date().toISOString()} ${printable(joinParts(parts))}\n`;
    stream?.write(line);
    if (this.#file === undefined) return;
    try {
      writeSync(this.#file, line);
    } catch {
      // The disk is full or gone, so the line goes where it can still be seen.
      if (stream === undefined) process.stderr.write(line);
    }
  }
}

/** Joins values as `console.log` does, except that a `%` in the first, which may be part of a URL, stays as it is. */
export function joinParts(parts: unknown[]): string {
  return format('%s', ...parts);
}
