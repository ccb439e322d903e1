/**
 * koffi aborts the process if a worker is stopped while it loads koffi, and `process.exit()` stops every worker. So the
 * main thread lets such workers finish first. It can do that only for those that it starts after its own first load,
 * since they inherit the shared words from it.
 */
import { getEnvironmentData, isMainThread, setEnvironmentData } from 'node:worker_threads';
import { pause } from './timers.js';

const KEY = 'bigcache: native code';
/** The number of workers that are loading koffi. */
const LOADING = 0;
/** 1 once the process is on its way out. */
const EXITING = 1;
/** The count stays too high if a worker is terminated just before the load, so no wait takes more milliseconds. */
const LONGEST_WAIT = 1000;

function guardExit(): void {
  const words = new Int32Array(new SharedArrayBuffer(2 * Int32Array.BYTES_PER_ELEMENT));
  setEnvironmentData(KEY, words);
  process.on('exit', () => {
    // Each side writes its own word before it reads the other's, so at least one of them sees the other.
    Atomics.store(words, EXITING, 1);
    for (let waited = 0; waited < LONGEST_WAIT && Atomics.load(words, LOADING) > 0; waited++) pause(1);
  });
}

/** Runs `load`, which loads koffi and binds its functions. */
export function guardedLoad<Result>(load: () => Result): Result {
  const words = getEnvironmentData(KEY) as Int32Array | undefined;
  if (isMainThread && words === undefined) guardExit();
  if (isMainThread || words === undefined) return load();
  Atomics.add(words, LOADING, 1);
  if (Atomics.load(words, EXITING) === 1) {
    Atomics.sub(words, LOADING, 1);
    // This thread is about to be stopped, which is safe here.
    pause(LONGEST_WAIT);
    return load();
  }
  try {
    return load();
  } finally {
    Atomics.sub(words, LOADING, 1);
  }
}
