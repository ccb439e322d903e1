// The entry file of a thread that serves HTTP for the `bigcache` command.
import { once } from 'node:events';
import { parentPort, workerData } from 'node:worker_threads';
import { startServer, type ThreadLog } from '../lib/cli/serve/http-server.js';
import { joinParts } from '../lib/cli/serve/log.js';
import type { ThreadData, ThreadMessage } from '../lib/cli/serve/threads.js';
import { BigCache } from '../lib/index.js';

const mainThread = parentPort!;
const { cache: handle, settings } = workerData as ThreadData;

const tell = (message: ThreadMessage): void => mainThread.postMessage(message);
const log: ThreadLog = {
  info: (...parts) => tell({ type: 'info', text: joinParts(parts) }),
  error: (...parts) => tell({ type: 'error', text: joinParts(parts) }),
};

async function serve(): Promise<void> {
  const cache = BigCache.attach(handle, { logger: log });
  const drain = await startServer(cache, settings, log);
  tell({ type: 'listening' });

  await once(mainThread, 'message');
  await drain();
  cache.close();
  // Ends this thread alone, even if a preloaded module keeps its event loop busy.
  process.exit();
}

// A failure ends the thread with an error, whatever --unhandled-rejections says.
serve().catch((error: unknown) =>
  process.nextTick(() => {
    throw error;
  }),
);
