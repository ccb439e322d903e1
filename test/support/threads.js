import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { onTestFinished } from 'vitest';

/**
 * Starts a thread that is terminated when the running test ends. `run(task, ...args)` calls
 * `task(tools, ...args)` there and gives its result. The task travels as source text, so it sees no variable of the
 * test: `tools` (see thread-host.js) holds the attached `cache`, and `flags` that both sides share.
 */
export async function startThread(cache, { flags = sharedInts(8), ...options } = {}) {
  const workerData = { handle: cache?.handle, flags };
  const worker = new Worker(new URL('./thread-host.js', import.meta.url), { workerData, ...options });
  onTestFinished(() => worker.terminate());
  const calls = [];
  worker.on('message', ({ call, result, error }) => (error ? calls[call].reject(error) : calls[call].resolve(result)));
  const run = (task, ...args) =>
    new Promise((resolve, reject) => {
      worker.postMessage({ call: calls.push({ resolve, reject }) - 1, source: String(task), args });
    });
  await once(worker, 'online');
  await run(() => {});
  return { run, flags, worker };
}

/** Several threads that share one set of flags. */
export function startThreads(count, cache, flags = sharedInts(8)) {
  return Promise.all(Array.from({ length: count }, () => startThread(cache, { flags })));
}

export const sharedInts = (length) => new Int32Array(new SharedArrayBuffer(4 * length));
