import { parseArgs } from 'node:util';
import { DURATION_SYNTAX, parseDuration } from '../../server/duration.js';

/** A mistake on the command line. */
export class UsageError extends Error {}

/** A kind of value: how to read it, and what to call it in the help and in an error. */
interface Kind<Value> {
  /** Empty for a switch, which takes a value only after `=`. */
  readonly placeholder: string;
  readonly expected: string;
  parse(text: string): Value | undefined;
}

interface Flag {
  readonly kind: Kind<unknown>;
  readonly help: string;
  /** As it would be typed. */
  readonly default?: string;
  readonly alias?: string;
}

/** Node fires a longer timer at once. */
const MAX_TIMER_MS = 596 * 3_600_000;

const MIB = 2 ** 20;
const SIZE = /^\+?(\d+(?:\.\d+)?|\.\d+) *(b|[kmgt]i?b?)?$/i;
/** The first letters of the units. Each unit is 1,024 of the one before, however it is spelled, as in Docker. */
const SIZE_UNITS = 'bkmgt';

/** The most threads that the command starts. */
export const MAX_THREADS = 256;

function kind<Value>(placeholder: string, expected: string, parse: Kind<Value>['parse']): Kind<Value> {
  return { placeholder, expected, parse };
}

function text(placeholder: string, expected: string): Kind<string> {
  return kind(placeholder, expected, (value) => value || undefined);
}

function integer(min: number, max = Number.MAX_SAFE_INTEGER): Kind<number> {
  const range = max === Number.MAX_SAFE_INTEGER ? `, ${min} or more` : ` from ${min} to ${max}`;
  return kind('N', `a whole number${range}`, (value) =>
    /^\+?\d+$/.test(value) && Number(value) >= min && Number(value) <= max ? Number(value) : undefined,
  );
}

/** A size, given back as a number of `unit` bytes. A number that is typed without a unit counts in those too. */
function size(unit: 1 | typeof MIB, min: number): Kind<number> {
  const expected = `a size such as 64KB, 512MB or 1.5GB, or a number of ${unit === MIB ? 'MiB' : 'bytes'}`;
  return kind('SIZE', min > 0 ? `${expected}, above 0` : expected, (value) => {
    const [, digits, suffix] = SIZE.exec(value.trim().toLowerCase()) ?? [];
    // Rounding up keeps a tiny size from becoming 0, which means "no limit".
    const bytes = Math.ceil(Number(digits) * (suffix === undefined ? unit : 1024 ** SIZE_UNITS.indexOf(suffix[0]!)));
    return bytes >= min && bytes < Infinity ? bytes / unit : undefined;
  });
}

function timer(min: number): Kind<number> {
  return kind('DURATION', `${DURATION_SYNTAX}, from ${min}ms to 596h`, (value) => {
    const ms = parseDuration(value);
    return ms !== undefined && ms >= min && ms <= MAX_TIMER_MS ? ms : undefined;
  });
}

const SWITCH = kind('', 'true or false', (value) => {
  if (/^(1|t|true)$/i.test(value)) return true;
  return /^(0|f|false)$/i.test(value) ? false : undefined;
});
const POWER_OF_TWO = kind('N', 'a power of two', (value) => {
  const number = integer(1, 2 ** 30).parse(value);
  return number !== undefined && (number & (number - 1)) === 0 ? number : undefined;
});
const POLICY = kind('NAME', 'fifo or tinylfu', (value) => (['fifo', 'tinylfu'] as const).find((one) => one === value));
const DURATION = kind('DURATION', DURATION_SYNTAX, parseDuration);
const FILE = text('FILE', 'a path');
/** Standard output is the empty path, as in Go scripts, and can also be typed as a dash. */
const FILE_OR_STDOUT = kind('FILE', 'a path, or - for standard output', (value) => (value === '-' ? '' : value));

const FLAGS = {
  host: {
    kind: text('ADDRESS', 'an address'),
    default: '127.0.0.1',
    help: 'Where to listen; 0.0.0.0 or :: is everywhere',
  },
  port: { kind: integer(0, 65535), default: '9090', help: 'The port; 0 takes a free one' },
  threads: { kind: integer(1, MAX_THREADS), help: 'Threads that serve (default: one a core)' },
  name: { kind: text('NAME', 'a name'), help: 'Serve the cache that BigCache.open(NAME) gives to other processes' },
  directory: { kind: text('FOLDER', 'a path'), help: 'Where that cache is (default: the shared-memory folder)' },
  max: { kind: size(MIB, 0), default: '8GB', help: 'Cap on the memory of the cache; 0 is none' },
  lifetime: { kind: DURATION, default: '10m', help: 'Lifetime of an entry; 0 is for ever' },
  policy: { kind: POLICY, default: 'fifo', help: 'fifo evicts the oldest, tinylfu keeps what is read' },
  shards: { kind: POWER_OF_TWO, help: 'A power of two; a value must fit one shard (default: from --max)' },
  maxInWindow: { kind: integer(0), help: 'Expected entries; a hint for the first allocation' },
  maxShardEntrySize: { kind: size(1, 0), help: 'Expected size of an entry; a hint too' },
  snapshot: { kind: FILE, help: 'Load this file at the start and save it on SIGTERM' },
  'snapshot-interval': { kind: timer(0), help: 'Also save this long after each save' },
  'token-file': { kind: FILE, help: 'Require this bearer token (or set BIGCACHE_TOKEN)' },
  'tls-cert': { kind: FILE, help: 'Serve HTTPS with this PEM certificate chain' },
  'tls-key': { kind: FILE, help: 'The PEM private key of --tls-cert' },
  'max-body': { kind: size(1, 1), help: 'Largest PUT (default: what fits one shard)' },
  timeout: { kind: timer(1), default: '30s', help: 'Time for a client to send a whole request' },
  'idle-timeout': { kind: timer(1), default: '2m', help: 'Close a connection that is still for this long' },
  'drain-timeout': { kind: timer(0), default: '5s', help: 'Time for requests to finish after SIGTERM' },
  logfile: { kind: FILE_OR_STDOUT, help: 'Append the log to this file (default: -, standard output)' },
  verbose: { kind: SWITCH, alias: 'v', help: 'Log each request' },
  version: { kind: SWITCH, help: 'Print the version' },
  help: { kind: SWITCH, alias: 'h', help: 'Print this text' },
} as const satisfies Record<string, Flag>;

type ValueOf<F> = F extends { kind: Kind<infer Value> }
  ? Value | (F extends { default: string } ? never : undefined)
  : never;

/** The command line, checked. Durations are milliseconds. */
export type Flags = { readonly [Name in keyof typeof FLAGS]: ValueOf<(typeof FLAGS)[Name]> } & {
  /** The flags that were on the command line, and so hold no default. */
  readonly typed: ReadonlySet<keyof typeof FLAGS>;
};

const ALL_FLAGS: readonly (readonly [string, Flag])[] = Object.entries(FLAGS);

/** Reads a command line as Go's `flag` package would: one dash or two, and `=` or a space before a value. */
export function parseFlags(args: readonly string[]): Flags {
  const typed = new Set<string>();
  const values: Record<string, unknown> = { typed };
  for (const [name, flag] of ALL_FLAGS) if (flag.default !== undefined) values[name] = flag.kind.parse(flag.default);

  const { tokens } = parseArgs({
    // `parseArgs` would take `-port` for four switches.
    args: args.map((arg) => (/^-[a-z]/i.test(arg) ? `-${arg}` : arg)),
    options: Object.fromEntries(
      ALL_FLAGS.map(([name, flag]) => [name, { type: flag.kind === SWITCH ? 'boolean' : 'string' } as const]),
    ),
    strict: false,
    tokens: true,
  });
  for (const token of tokens) {
    if (token.kind === 'option-terminator') continue;
    if (token.kind === 'positional') throw new UsageError(`unexpected argument "${token.value}"; see --help`);
    const [name, flag] = findFlag(token.name, args[token.index]!);
    const given = flag.kind === SWITCH ? (token.value ?? 'true') : token.value;
    if (given === undefined || (token.inlineValue === false && given.startsWith('--'))) {
      throw new UsageError(`--${name} needs a value: ${flag.kind.expected}`);
    }
    typed.add(name);
    values[name] = flag.kind.parse(given);
    if (values[name] === undefined) throw new UsageError(`--${name} must be ${flag.kind.expected}, not "${given}"`);
  }
  return checkCombinations(values as Flags);
}

function findFlag(name: string, typed: string): readonly [string, Flag] {
  const found = ALL_FLAGS.find(([known, flag]) => known === name || flag.alias === name);
  if (found !== undefined) return found;
  const letters = (word: string): string => word.toLowerCase().replace(/[-_]/g, '');
  const similar = name.length > 2 && ALL_FLAGS.find(([known]) => letters(known).startsWith(letters(name)));
  // What follows `=` is left out, as it may be a secret.
  throw new UsageError(
    `unknown flag ${typed.split('=')[0]}; ${similar ? `did you mean --${similar[0]}?` : 'see --help'}`,
  );
}

function checkCombinations(flags: Flags): Flags {
  if ((flags['tls-cert'] === undefined) !== (flags['tls-key'] === undefined)) {
    throw new UsageError('--tls-cert and --tls-key go together');
  }
  if (flags.directory !== undefined && flags.name === undefined) throw new UsageError('--directory needs --name NAME');
  if (flags['snapshot-interval'] && flags.snapshot === undefined) {
    throw new UsageError('--snapshot-interval needs --snapshot FILE');
  }
  return flags;
}

/** The text of `--help`. */
export function helpText(): string {
  const lines = ALL_FLAGS.map(([name, flag]) => {
    const usage = `${flag.alias ? `-${flag.alias}, ` : ''}--${name} ${flag.kind.placeholder}`;
    return `  ${usage.padEnd(30)}${flag.help}${flag.default ? ` (default: ${flag.default})` : ''}`;
  });
  return `Usage: bigcache [flags]

Serves one in-memory cache over HTTP from every core.

Flags take one dash or two, and "=" or a space. A DURATION is like 500ms, 10m or 1h30m.
A SIZE is like 64KB, 512MB or 1.5GB; a bare number is MiB for --max, and bytes elsewhere.
${lines.join('\n')}

With --name, the cache's own settings replace the defaults. If there is no such cache, --max makes it.

Routes:
  PUT        /api/v1/cache/KEY    Store the body; add ?ttl=30s&tags=a,b as needed
  GET, HEAD  /api/v1/cache/KEY    Read it
  DELETE     /api/v1/cache/KEY    Remove it
  DELETE     /api/v1/tags/TAG     Remove every entry with the tag
  DELETE     /api/v1/cache/clear  Remove everything
  GET        /api/v1/stats, /metrics, /healthz

Example:
  bigcache --max 1GB --lifetime 1h --snapshot cache.snapshot
  curl -X PUT --data-binary hello http://127.0.0.1:9090/api/v1/cache/greeting
`;
}
