// A process of the soak that stops workers with SIGSTOP, and is the only one to resume them. Meanwhile its own sweep,
// its standby listener, stats() and len() keep running. If one of them waited for a lock of the stopped worker, nobody
// would resume that, and the run would fail with ERR_LOCK_TIMEOUT.
import { setTimeout as sleep } from 'node:timers/promises';
import { BigCache } from 'bigcache';
import { checkingCallbacks, strictLogger } from './actor.js';
import { Ledger } from './ledger.js';
import { mapFile } from './shared-file.js';
import type { NamedAccess } from './worker.js';
import { keyCount, type Workload } from './workload.js';

export interface Stop {
  readonly pid: number;
  readonly milliseconds: number;
}

const STEP_MS = 10;

function fail(error: unknown): void {
  console.error(error);
  process.exit(1);
}

const { access, workload }: { access: NamedAccess; workload: Workload } = JSON.parse(process.argv[2]!);
const ledger = Ledger.create(keyCount(workload), workload.threads, (bytes) => mapFile(access.ledgerFile, bytes));
const cache = BigCache.open(access.name, {
  directory: access.directory,
  cleanWindow: STEP_MS,
  logger: strictLogger(ledger, fail),
  ...checkingCallbacks(ledger, fail),
});

function signal(pid: number, name: NodeJS.Signals): void {
  try {
    process.kill(pid, name);
  } catch (error) {
    // A worker ends by itself when the run is over.
    if ((error as NodeJS.ErrnoException).code !== 'ESRCH') throw error;
  }
}

let stopped: number | undefined;
process.on('exit', () => stopped !== undefined && signal(stopped, 'SIGCONT'));
process.on('message', async ({ pid, milliseconds }: Stop) => {
  stopped = pid;
  signal(pid, 'SIGSTOP');
  for (let left = milliseconds; left > 0; left -= STEP_MS) {
    await sleep(STEP_MS);
    if (!(cache.len() >= 0 && cache.stats().usedBytes >= 0)) fail('A count is negative');
  }
  signal(pid, 'SIGCONT');
  stopped = undefined;
  process.send!('resumed');
});
// This happens however the parent ends.
process.on('disconnect', () => process.exit());
