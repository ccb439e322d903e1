/** Reads the flags of the server and of the operator's commands. */
import { parseArgs } from 'node:util';
import { integerRule, MAX_TIMER_MS } from '../internal.js';
import { DURATION_SYNTAX, parseDuration } from '../server/duration.js';
import { columns, MIB } from './text.js';

/** A mistake on the command line. */
export class UsageError extends Error {}

/** A kind of value: how to read it, and what to call it in the help and in an error. */
export interface Kind<Value> {
  /** Empty for a switch, which takes a value only after `=`. */
  readonly placeholder: string;
  readonly expected: string;
  parse(text: string): Value | undefined;
}

export interface Flag {
  readonly kind: Kind<unknown>;
  readonly help: string;
  /** As it would be typed. */
  readonly default?: string;
  readonly alias?: string;
  /** Each use adds a value to a list. Of any other flag, the last use counts. */
  readonly repeats?: true;
}

export type FlagTable = Readonly<Record<string, Flag>>;

const SIZE = /^\+?(\d+(?:\.\d+)?|\.\d+) *(b|[kmgt]i?b?)?$/i;
/** The first letters of the units. Each unit is 1,024 of the one before, however it is spelled, as in Docker. */
const SIZE_UNITS = 'bkmgt';

export function kind<Value>(placeholder: string, expected: string, parse: Kind<Value>['parse']): Kind<Value> {
  return { placeholder, expected, parse };
}

export function text(placeholder: string, expected: string): Kind<string> {
  return kind(placeholder, expected, (value) => value || undefined);
}

export function integer(min: number, max = Number.MAX_SAFE_INTEGER): Kind<number> {
  const range = max === Number.MAX_SAFE_INTEGER ? `, ${min} or more` : ` from ${min} to ${max}`;
  const [, isInRange] = integerRule(min, max);
  return kind('N', `a whole number${range}`, (value) =>
    /^\+?\d+$/.test(value) && isInRange(Number(value)) ? Number(value) : undefined,
  );
}

/** A size, given back as a number of `unit` bytes. A number that is typed without a unit counts in those too. */
export function size(unit: 1 | typeof MIB, min: number): Kind<number> {
  const expected = `a size such as 64KB, 512MB or 1.5GB, or a number of ${unit === MIB ? 'MiB' : 'bytes'}`;
  return kind('SIZE', min > 0 ? `${expected}, above 0` : expected, (value) => {
    const [, digits, suffix] = SIZE.exec(value.trim().toLowerCase()) ?? [];
    // Rounding up keeps a tiny size from becoming 0, which means "no limit".
    const bytes = Math.ceil(Number(digits) * (suffix === undefined ? unit : 1024 ** SIZE_UNITS.indexOf(suffix[0]!)));
    return bytes >= min && bytes < Infinity ? bytes / unit : undefined;
  });
}

export function timer(min: number): Kind<number> {
  return kind('DURATION', `${DURATION_SYNTAX}, from ${min}ms to 596h`, (value) => {
    const ms = parseDuration(value);
    return ms !== undefined && ms >= min && ms <= MAX_TIMER_MS ? ms : undefined;
  });
}

export const SWITCH = kind('', 'true or false', (value) => {
  if (/^(1|t|true)$/i.test(value)) return true;
  return /^(0|f|false)$/i.test(value) ? false : undefined;
});

export const HELP = { kind: SWITCH, alias: 'h', help: 'Print this text' } as const;

type ValueOf<F> = F extends { kind: Kind<infer Value> }
  ? F extends { repeats: true }
    ? Value[]
    : Value | (F extends { default: string } ? never : undefined)
  : never;

/** A command line, checked. Durations are milliseconds. */
export type CommandLine<Table> = { readonly [Name in keyof Table]: ValueOf<Table[Name]> } & {
  /** The flags that were on the command line, and so hold no default. */
  readonly typed: ReadonlySet<keyof Table>;
  /** The arguments that are no flags. */
  readonly operands: readonly string[];
};

/** Reads a command line as Go's `flag` package would: one dash or two, and `=` or a space before a value. */
export function readCommandLine<Table extends FlagTable>(args: readonly string[], table: Table): CommandLine<Table> {
  const flags = Object.entries(table);
  const typed = new Set<string>();
  const operands: string[] = [];
  const values: Record<string, unknown> = { typed, operands };
  for (const [name, flag] of flags) values[name] = flag.repeats ? [] : flag.default && flag.kind.parse(flag.default);

  const { tokens } = parseArgs({
    // `parseArgs` would take `-port` for four switches.
    args: args.map((arg) => (/^-[a-z]/i.test(arg) ? `-${arg}` : arg)),
    options: Object.fromEntries(
      flags.map(([name, flag]) => [name, { type: flag.kind === SWITCH ? 'boolean' : 'string' } as const]),
    ),
    strict: false,
    tokens: true,
  });
  for (const token of tokens) {
    if (token.kind === 'positional') operands.push(args[token.index]!);
    if (token.kind !== 'option') continue;
    const [name, flag] = findFlag(flags, token.name, args[token.index]!);
    const given = flag.kind === SWITCH ? (token.value ?? 'true') : token.value;
    if (given === undefined || (token.inlineValue === false && given.startsWith('--'))) {
      throw new UsageError(`--${name} needs a value: ${flag.kind.expected}`);
    }
    const value = readValue(`--${name}`, flag.kind, given);
    typed.add(name);
    values[name] = flag.repeats ? [...(values[name] as unknown[]), value] : value;
  }
  return values as CommandLine<Table>;
}

/** Reads the value of the flag or the operand with this name. */
export function readValue<Value>(name: string, { parse, expected }: Kind<Value>, given: string): Value {
  const value = parse(given);
  if (value === undefined) throw new UsageError(`${name} must be ${expected}, not "${given}"`);
  return value;
}

function findFlag(flags: [string, Flag][], name: string, typed: string): readonly [string, Flag] {
  const found = flags.find(([known, flag]) => known === name || flag.alias === name);
  if (found !== undefined) return found;
  const letters = (word: string): string => word.toLowerCase().replace(/[-_]/g, '');
  const similar = name.length > 2 && flags.find(([known]) => letters(known).startsWith(letters(name)));
  // What follows `=` is left out, as it may be a secret.
  throw new UsageError(
    `unknown flag ${typed.split('=')[0]}; ${similar ? `did you mean --${similar[0]}?` : 'see --help'}`,
  );
}

/** The lines of `--help` on these flags. */
export function describeFlags(table: FlagTable): string {
  const rows = Object.entries(table).map(([name, flag]) => [
    `  ${flag.alias ? `-${flag.alias}, ` : ''}--${name} ${flag.kind.placeholder}`,
    `${flag.help}${flag.default ? ` (default: ${flag.default})` : ''}`,
  ]);
  return columns(rows).join('\n');
}
