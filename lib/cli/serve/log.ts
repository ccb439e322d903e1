import { openSync, writeSync } from 'node:fs';
import { format } from 'node:util';
import { causeOf, printable } from '../text.js';

const OWNER_ONLY = 0o600;

/** The command's log: one line an event, each with its time. A log that cannot be written never stops the server. */
export class ServerLog {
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
