// The second half of `npm start`: processes share a cache, one is killed, and a new one finds the cache warm.
import { type ChildProcess, fork } from 'node:child_process';
import { constants } from 'node:os';
import { BigCache, BigCacheError } from 'bigcache';
import type { Options } from './options.js';
import { count, total } from './summary.js';
import { MEAN_VALUE_BYTES } from './values.js';
import type { Phase, Tally } from './work.js';

const PROCESSES = 3;
/** It fits in the 64 MB of shared memory that Docker gives a container. */
const MAX_SIZE_MIB = 48;
const MAX_REQUESTS = 200_000;

const start = (name: string): ChildProcess =>
  fork(new URL('./child.js', import.meta.url), [name], { serialization: 'advanced' });

function ask(child: ChildProcess, phase: Phase): Promise<Tally> {
  return new Promise((resolve, reject) => {
    child.once('message', resolve).once('exit', () => reject(new Error(`Process ${child.pid} has ended`)));
    child.send(phase);
  });
}

function kill(child: ChildProcess): Promise<unknown> {
  return new Promise((resolve) => child.once('exit', resolve).kill('SIGKILL') || resolve(undefined));
}

/** Prints what some processes did, and says whether every value was right. */
function report(label: string, who: string, tallies: Tally[]): boolean {
  const [hits, misses, wrong] = [total(tallies, 'hits'), total(tallies, 'misses'), total(tallies, 'wrong')];
  const ratio = ((100 * hits) / (hits + misses || 1)).toFixed(1);
  console.log(`${label.padEnd(11)}${who}: ${ratio}% of ${count(hits + misses)} reads hit, ${count(wrong)} wrong`);
  return wrong === 0;
}

async function run(name: string, sizeMiB: number, requests: number): Promise<boolean> {
  const keys = Math.ceil((sizeMiB * 2 ** 20) / MEAN_VALUE_BYTES / 2);
  const serve = (steps: number): Phase => ({ kind: 'serve', steps, keys });
  const sample = serve(Math.min(requests, Math.ceil(keys / 10)));
  const children = Array.from({ length: PROCESSES }, () => start(name));
  const [victim, ...survivors] = children as [ChildProcess, ...ChildProcess[]];
  const askAll = (group: ChildProcess[]): Promise<Tally[]> =>
    Promise.all(group.map((child) => ask(child, serve(requests))));
  try {
    const results = [report('Cold', 'the first process', [await ask(victim, sample)])];
    results.push(report('Shared', `${PROCESSES} processes`, await askAll(children)));

    // The victim has work without end, and is killed while the others are at theirs.
    victim.send(serve(Infinity));
    await Promise.all(survivors.map((child) => ask(child, sample)));
    const [tallies] = await Promise.all([askAll(survivors), kill(victim)]);
    console.log(`${'Killed'.padEnd(11)}process ${victim.pid}, with SIGKILL, in the middle of its work`);
    results.push(report('Survivors', `${survivors.length} processes`, tallies));

    await Promise.all(survivors.map(kill));
    children.push(start(name));
    results.push(report('Restart', 'a new process, after all had ended', [await ask(children.at(-1)!, sample)]));
    return results.every(Boolean);
  } finally {
    await Promise.all(children.map(kill));
  }
}

/** Says whether every value was right. Where processes cannot share a cache, it prints why. */
export async function showProcesses({ sizeMiB: wanted, requests, policy }: Options): Promise<boolean> {
  const name = `demo-${crypto.randomUUID()}`;
  const sizeMiB = Math.min(wanted, MAX_SIZE_MIB);
  try {
    BigCache.open(name, { hardMaxCacheSize: sizeMiB, policy }).close();
  } catch (error) {
    if (!(error instanceof BigCacheError && error.code === 'ERR_UNSUPPORTED')) throw error;
    console.log(`\nNo processes: ${error.message}`);
    return true;
  }
  process.on('exit', () => BigCache.unlink(name));
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
    process.on(signal, () => process.exit(128 + constants.signals[signal]));
  }
  console.log(`\nOne cache of ${sizeMiB} MiB, shared by ${PROCESSES} processes.\n`);
  return run(name, sizeMiB, Math.min(requests, MAX_REQUESTS));
}
