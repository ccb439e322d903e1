// `npm run soak`: every operation from more threads than cores, with threads terminated at random and every answer
// checked.
import { availableParallelism, constants } from 'node:os';
import { parseArgs } from 'node:util';
import { type Settings, soak } from './run.js';

const POLICIES = ['fifo', 'tinylfu'] as const;

const USAGE = `Usage: npm run soak -- [--seconds N] [--mib N] [--threads N] [--seed N]

  --seconds  The time in all, half of it under each policy (default 60)
  --mib      The cache's cap (default 32)
  --threads  Workers beside the main thread (default: the cores, plus 2)
  --seed     Repeats each thread's choices, though not how the threads interleave (default: random)`;

function readSettings(): Omit<Settings, 'policy'> | undefined {
  const text = { type: 'string' } as const;
  const options = { seconds: text, mib: text, threads: text, seed: text, help: { type: 'boolean' } } as const;
  const { values } = parseArgs({ options });
  if (values.help) return undefined;
  const whole = (name: Exclude<keyof typeof options, 'help'>, least: number, otherwise: number): number => {
    const given = values[name] ?? String(otherwise);
    if (/^\d+$/.test(given) && Number(given) >= least) return Number(given);
    throw new Error(`--${name} takes a whole number from ${least} up, not "${given}"`);
  };
  return {
    seconds: whole('seconds', 1, 60),
    mib: whole('mib', 4, 32),
    threads: whole('threads', 1, availableParallelism() + 2),
    seed: whole('seed', 0, Math.floor(Math.random() * 1e9)),
  };
}

async function main(settings: Omit<Settings, 'policy'>): Promise<void> {
  const flags = Object.entries(settings).map(([name, value]) => `--${name} ${value}`);
  console.log(`Soaking with ${flags.join(' ')}`);
  for (const policy of POLICIES) {
    console.log(`\n${policy}`);
    const figures = await soak({ ...settings, policy, seconds: settings.seconds / POLICIES.length });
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
if (settings) await main(settings);
else console.log(USAGE);
