/** `keys` and `get`. */
import { isUtf8 } from 'node:buffer';
import { fstatSync } from 'node:fs';
import type { ScannedEntry } from '../../internal.js';
import { eraseProgressBar } from '../progress.js';
import { json, printable, sizeText, unescaped } from '../text.js';
import { command, complete, jsonFlag, open, print, warn, write } from './command.js';

export const keys = command({
  operands: 'NAME [PREFIX]',
  summary: 'Print the keys, or those that start with PREFIX',
  details: `Each key is on a line of its own, in no order. Control characters are written as \\n or \\u001b,
and get and del take a key in that form too.

Example:
  bigcache keys shop user: | head`,
  flags: jsonFlag('Print each key as a JSON string'),
  async run({ operands: [name, prefix = ''], directory, json: asJson }) {
    const inspector = open(name!, directory);
    const steps = inspector.describeAll((entry) => {
      const key = entry.key();
      return key.startsWith(prefix) ? key : undefined;
    });
    // What goes into a pipe may come out on the terminal too.
    const mayReachTerminal = process.stdout.isTTY || fstatSync(process.stdout.fd).isFIFO();
    let hasPrinted = false;
    await complete(inspector, steps, {
      label: 'Listing',
      hidesProgress: () => mayReachTerminal && hasPrinted,
      onFound(found) {
        if (mayReachTerminal) eraseProgressBar();
        hasPrinted = true;
        return print(...found.map(asJson ? json : printable));
      },
    });
  },
});

export const get = command({
  operands: 'NAME KEY',
  summary: "Print a key's value",
  details: `A pipe or a file gets the exact bytes. A terminal gets text alone, with control characters escaped.
The exit code is 1 if the key has no live entry. Put -- before a key that starts with a dash.

Example:
  bigcache get shop user:42 | jq .`,
  flags: jsonFlag("Print the entry's bytes, expiresAt, cost and tags, and not its value"),
  async run({ operands: [name, key], directory, json: asJson }) {
    const inspector = open(name!, directory);
    let entry: Buffer | object | undefined;
    for (const spelling of new Set([key!, unescaped(key!)])) {
      const steps = inspector.describeKey(spelling, asJson ? detailsOf : copyOfValue);
      if (await complete(inspector, steps, { label: 'Searching', onFound: (found) => ([entry] = found) })) break;
    }
    if (entry === undefined) throw new Error(`"${name}" has no key "${key}"`);
    if (!Buffer.isBuffer(entry)) await print(json(entry));
    else if (!process.stdout.isTTY) await write(entry);
    else if (isUtf8(entry) && !entry.includes(0)) await print(forTerminal(entry.toString()));
    else warn(`the value is binary (${sizeText(entry.length)}); send it to a file or a pipe, such as "| xxd"`);
  },
});

/** What `cache.inspect` gives. */
function detailsOf(entry: ScannedEntry): object {
  return { bytes: entry.valueLength, expiresAt: entry.deadline, cost: entry.cost, tags: entry.tags() };
}

function copyOfValue(entry: ScannedEntry): Buffer {
  const value = Buffer.allocUnsafe(entry.valueLength);
  entry.copyValue(value, 0);
  return value;
}

/** Escapes all but the ends of lines and the tabs. */
function forTerminal(text: string): string {
  return text
    .replaceAll('\r\n', '\n')
    .replace(/\n$/, '')
    .replace(/[^\n\t]+/g, printable);
}
