// A thread or a process of the soak. It ends when told to, when it is killed, or with the first wrong answer.
import { isMainThread, workerData } from 'node:worker_threads';
import { BigCache } from 'bigcache';
import { Actor, strictLogger } from './actor.js';
import { Ledger } from './ledger.js';
import { mapFile } from './shared-file.js';
import { type Changes, keyCount, type Workload } from './workload.js';

/** How a process finds the cache and the ledger. */
export interface NamedAccess {
  readonly name: string;
  readonly directory: string | undefined;
  readonly ledgerFile: string;
  readonly parent: number;
}

/** The same for a thread or a process. */
export type Access = { readonly handle: BigCache['handle']; readonly memory: ArrayBufferLike } | NamedAccess;

export interface WorkerInput {
  readonly access: Access;
  readonly workload: Workload;
  readonly thread: number;
  readonly seed: number;
  /** A config that this process changes the cache to as it opens it. */
  readonly changes: Changes | undefined;
}

const { access, workload, thread, seed, changes }: WorkerInput = isMainThread
  ? JSON.parse(process.argv[2]!)
  : workerData;
const ledger = Ledger.create(keyCount(workload), workload.threads, (bytes) =>
  'name' in access ? mapFile(access.ledgerFile, bytes) : access.memory,
);
const logger = strictLogger(ledger, (error) =>
  queueMicrotask(() => {
    throw error;
  }),
);
const cache =
  'name' in access
    ? BigCache.open(access.name, {
        directory: access.directory,
        logger,
        ...(changes && { ...changes, reconfigure: true }),
      })
    : BigCache.attach(access.handle, { logger });

/** An orphan gets a new parent on most systems. On Windows it does not, and the signal 0 asks whether the old one exists. */
function isOrphan(): boolean {
  if (!('parent' in access)) return false;
  try {
    return process.platform === 'win32' ? !process.kill(access.parent, 0) : process.ppid !== access.parent;
  } catch {
    return true;
  }
}

await new Actor(cache, ledger, workload, thread, seed).run(() => ledger.isOver() || isOrphan());
