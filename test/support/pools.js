import { Piscina } from 'piscina';
import { onTestFinished } from 'vitest';

/** A pool of so many workers that ends with the test. Its idle workers block, so their timers do not run. */
export function openPool(file, threads) {
  // A worker may still be starting when the test ends; lib/snapshot/pool.ts says why that calls for the flag.
  const execArgv = ['--no-experimental-require-module'];
  const pool = new Piscina({ filename: file.href, minThreads: threads, maxThreads: threads, execArgv });
  onTestFinished(() => pool.destroy());
  return pool;
}
