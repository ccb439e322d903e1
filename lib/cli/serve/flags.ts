import { DURATION_SYNTAX, parseDuration } from '../../server/duration.js';
import {
  type CommandLine,
  describeFlags,
  type FlagTable,
  HELP,
  integer,
  kind,
  readCommandLine,
  SWITCH,
  size,
  text,
  timer,
  UsageError,
} from '../flags.js';
import { MIB } from '../text.js';

/** The most threads that the command starts. */
export const MAX_THREADS = 256;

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
  help: HELP,
} as const satisfies FlagTable;

export type Flags = CommandLine<typeof FLAGS>;

export function parseFlags(args: readonly string[]): Flags {
  const flags = readCommandLine(args, FLAGS);
  const [operand] = flags.operands;
  if (operand !== undefined)
    throw new UsageError(`unexpected argument "${operand}"; a command comes first, see --help`);
  if ((flags['tls-cert'] === undefined) !== (flags['tls-key'] === undefined)) {
    throw new UsageError('--tls-cert and --tls-key go together');
  }
  if (flags.directory !== undefined && flags.name === undefined) throw new UsageError('--directory needs --name NAME');
  if (flags['snapshot-interval'] && flags.snapshot === undefined) {
    throw new UsageError('--snapshot-interval needs --snapshot FILE');
  }
  return flags;
}

/** The text of `--help`. `commands` has a line for each of the operator's commands. */
export function helpText(commands = ''): string {
  return `Usage: bigcache [flags]
       bigcache COMMAND [flags]

These commands look inside the named caches of this machine. Each has its own --help.
${commands}

With no command, it serves one in-memory cache over HTTP from every core.

Flags take one dash or two, and "=" or a space. A DURATION is like 500ms, 10m or 1h30m.
A SIZE is like 64KB, 512MB or 1.5GB; a bare number is MiB for --max, and bytes elsewhere.
${describeFlags(FLAGS)}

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
