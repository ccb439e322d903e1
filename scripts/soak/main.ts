// `npm run soak`: every operation from more threads or processes than cores, which are killed at random, with every
// answer checked.
import { availableParallelism, constants } from 'node:os';
import { parseArgs } from 'node:util';
import { ownFolder, runInOwnFolder } from './folder.js';
import { type Settings, soak } from './run.js';

const POLICIES = ['fifo', 'tinylfu'] as const;

const USAGE = `Usage: npm run soak -- [--seconds N] [--kills N] [--mib N] [--threads N | --processes N] [--seed N]

  --seconds    The time in all, half of it under each policy (default 60)
  --kills      Go on until so many workers have been killed, half under each policy (default 2)
  --mib        The cache's cap (default 32)
  --threads    Workers beside the main thread (default: the cores, plus 2)
  --processes  So many processes instead, on a cache from BigCache.open, whose config changes meanwhile.
               Where the system allows it they are also stopped, and the cache's folder is full at times
  --seed       Repeats each worker's choices, though not how they interleave (default: random)`;

function readSettings(): Omit<Settings, 'policy'> | undefined {
  const text = { type: 'string' } as const;
  const options = { seconds: text, kills: text, mib: text, threads: text, processes: text, seed: text };
  const { values } = parseArgs({ options: { ...options, help: { type: 'boolean' } } });
  if (values.help) return undefined;
  const whole = (name: keyof typeof options, least: number, otherwise: number): number => {
    const given = values[name] ?? String(otherwise);
    if (/^\d+$/.test(given) && Number(given) >= least) return Number(given);
    throw new Error(`--${name} takes a whole number from ${least} up, not "${given}"`);
  };
  if (values.threads && values.processes) throw new Error('--threads does not go with --processes');
  const workersAre = values.processes === undefined ? 'threads' : 'processes';
  return {
    seconds: whole('seconds', 1, 60),
    kills: whole('kills', 1, POLICIES.length),
    mib: whole('mib', 4, 32),
    workers: whole(workersAre, 1, availableParallelism() + 2),
    workersAre,
    seed: whole('seed', 0, Math.floor(Math.random() * 1e9)),
  };
}

async function main(settings: Omit<Settings, 'policy'>): Promise<void> {
  const { workers, workersAre, ...others } = settings;
  if (workersAre === 'processes' && ownFolder === undefined) {
    const code = await runInOwnFolder();
    if (code !== undefined) process.exit(code);
    console.log('SKIPPED: filling the folder takes Linux, and the right to run unshare --map-root-user --mount');
    if (process.platform === 'win32') console.log('SKIPPED: Windows has no signal that stops a process');
  }
  const flags = Object.entries({ [workersAre]: workers, ...others }).map(([name, value]) => `--${name} ${value}`);
  console.log(`Soaking with ${flags.join(' ')}`);
  for (const policy of POLICIES) {
    console.log(`\n${policy}`);
    const [seconds, kills] = [settings.seconds / POLICIES.length, settings.kills / POLICIES.length];
    const figures = await soak({ ...settings, policy, seconds, kills });
    for (const [name, figure] of Object.entries(figures)) {
      console.log(`  ${name.padEnd(20)}${figure.toLocaleString('en-US').padStart(14)}`);
    }
  }
  console.log('\nEvery value was right, no version went back, the cap held and the books balance.');
}

let settings: ReturnType<typeof readSettings>;
try {
  settings = readSettings();
} catch (error) {
  console.error(`${(error as Error).message}\n\n${USAGE}`);
  process.exit(2);
}
// By way of exit(), so that a snapshot of gigabytes is not left behind.
for (const signal of ['SIGINT', 'SIGTERM'] as const)
  process.on(signal, () => process.exit(128 + constants.signals[signal]));
if (ownFolder !== undefined) process.on('disconnect', () => process.exit(1)).channel?.unref();
if (settings) await main(settings);
else console.log(USAGE);
