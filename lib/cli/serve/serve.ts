import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { availableParallelism } from 'node:os';
import type { BigCache } from '../../index.js';
import { UsageError } from '../flags.js';
import { openCache } from './cache.js';
import { readTls, readToken } from './credentials.js';
import { type Flags, MAX_THREADS } from './flags.js';
import type { ServerSettings } from './http-server.js';
import { ServerLog } from './log.js';
import type { SnapshotFile } from './snapshot-file.js';
import { bindSocket, CAN_SHARE_SOCKET } from './socket.js';
import { ServingThreads } from './threads.js';

const LOOPBACK = /^(::1$|(::ffff:)?127\.)/;

/** Runs the server from its start until a signal has stopped it. */
export async function serve(flags: Flags): Promise<void> {
  // Whatever can be wrong with the flags is found before a load that may take a while.
  const threadCount = threadCountOf(flags);
  const token = readToken(flags);
  const tls = readTls(flags);
  const log = new ServerLog(flags.logfile);
  const socket = await bindSocket(flags.host, flags.port);
  const cache = openCache(flags, log);
  const snapshot = await snapshotFileOf(flags, cache, log);
  const stop = stopSignal(log);

  // Serving has to wait for the load, which would bring back a key that a client deleted meanwhile.
  await snapshot?.load(stop);
  // Half a load is never saved over the whole file.
  if (stop.aborted) return;

  const settings: ServerSettings = {
    endpoint: socket.endpoint,
    handler: { token, maxBodyBytes: flags['max-body'] },
    tls,
    timeout: flags.timeout,
    idleTimeout: flags['idle-timeout'],
    drainTimeout: flags['drain-timeout'],
    verbose: flags.verbose === true,
  };
  const threads = new ServingThreads({ cache: cache.handle, settings }, log);
  try {
    await threads.start(threadCount);
    log.announce(startUpLine(socket.address, threadCount, settings));
    const interval = flags['snapshot-interval'];
    const saves = interval ? snapshot?.saveEvery(interval, stop) : undefined;
    if (!stop.aborted) await once(stop, 'abort');
    await saves;
  } finally {
    await threads.stop(socket.release);
  }
  // After the drain, so that the file holds every write that was acknowledged.
  await snapshot?.saveAtExit();
  log.info('stopped');
}

/** Says where the server listens, and who can reach it. */
export function startUpLine(
  { address, family, port }: AddressInfo,
  threadCount: number,
  { tls, handler }: Pick<ServerSettings, 'tls' | 'handler'>,
): string {
  const url = `${tls ? 'https' : 'http'}://${family === 'IPv6' ? `[${address}]` : address}:${port}`;
  const line = `listening on ${url} with ${threadCount} ${threadCount === 1 ? 'thread' : 'threads'}`;
  if (LOOPBACK.test(address)) return `${line}, for this machine only; pass --host 0.0.0.0 to open it to others`;
  return handler.token === undefined ? `${line}, open to all who can reach it; set BIGCACHE_TOKEN to guard it` : line;
}

function threadCountOf({ threads }: Flags): number {
  if (CAN_SHARE_SOCKET) return threads ?? Math.min(availableParallelism(), MAX_THREADS);
  if (threads !== undefined && threads > 1) throw new UsageError('--threads must be 1 on Windows');
  return 1;
}

async function snapshotFileOf({ snapshot }: Flags, cache: BigCache, log: ServerLog): Promise<SnapshotFile | undefined> {
  if (snapshot === undefined) return undefined;
  // Only a server that keeps a snapshot loads the code of the thread pool.
  const { SnapshotFile } = await import('./snapshot-file.js');
  return new SnapshotFile(cache, snapshot, log);
}

/** Aborts at the first SIGTERM or SIGINT. Later ones are ignored: under `npx`, one Ctrl-C arrives twice. */
function stopSignal(log: ServerLog): AbortSignal {
  const controller = new AbortController();
  for (const name of ['SIGTERM', 'SIGINT']) {
    process.on(name, () => {
      if (!controller.signal.aborted) log.info(`stopping on ${name}`);
      controller.abort();
    });
  }
  return controller.signal;
}
