/** Timers for the cache's own housekeeping. A test's fake timers do not reach them. */
import timers from 'node:timers';
import { promisify } from 'node:util';
import { MessageChannel } from 'node:worker_threads';
import { MAX_TIMER_MS } from '../arguments.js';
import { machineClock } from './clock.js';

/** Background work gives the event loop a turn after this long. */
export const SLICE_MS = 2;

/** Node's own `setTimeout`, unless fake timers replaced it before this module was loaded. Only Node's has this getter. */
const realSetTimeout: typeof setTimeout | undefined = [timers.setTimeout, globalThis.setTimeout].find(
  (candidate) => Object.getOwnPropertyDescriptor(candidate, promisify.custom)?.get !== undefined,
);
const realClearTimeout = timers.clearTimeout;

let checkedSetTimeout = realSetTimeout;
let isFake = false;

/** Whether a test has replaced the global timers. A wrapper around the real ones, as tracers install, is no fake. */
export function hasFakeTimers(): boolean {
  if (setTimeout !== checkedSetTimeout) {
    checkedSetTimeout = setTimeout;
    isFake = !startsRealTimer();
  }
  return isFake;
}

/** Tries the global `setTimeout`. A wrapper may hide Node's timer object, or unreference it, so there are two signs. */
function startsRealTimer(): boolean {
  const countResources = (): number => process.getActiveResourcesInfo?.().length ?? 0;
  const before = countResources();
  const timer = setTimeout(() => {}, MAX_TIMER_MS);
  const isReal = countResources() > before || '_onTimeout' in Object(timer);
  clearTimeout(timer);
  return isReal;
}

/** Nobody changes or notifies this word, so a wait on it is a timer. */
const idle = new Int32Array(new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT));

/** Blocks this thread. */
export function pause(milliseconds: number): void {
  Atomics.wait(idle, 0, 0, milliseconds);
}

/** Calls back once, after so many milliseconds, and keeps no process alive. Returns a function that cancels that. */
export function after(milliseconds: number, callback: () => void): () => void {
  const delay = Math.min(Math.ceil(milliseconds), MAX_TIMER_MS);
  if (realSetTimeout !== undefined) {
    const timer = realSetTimeout(callback, delay).unref();
    return () => realClearTimeout(timer);
  }
  let pending: (() => void) | undefined = callback;
  // A wait of 0 would give no promise.
  void (Atomics.waitAsync(idle, 0, 0, Math.max(1, delay)).value as Promise<unknown>).then(() => pending?.());
  return () => {
    pending = undefined;
  };
}

/** Keeps the process alive until the returned function is called. */
export function keepAlive(): () => void {
  if (realSetTimeout !== undefined) {
    const timer = realSetTimeout(() => {}, MAX_TIMER_MS);
    return () => realClearTimeout(timer);
  }
  const { port1 } = new MessageChannel();
  port1.ref();
  return () => port1.close();
}

let clock: (() => number) | undefined;

/** Milliseconds on a clock that all threads and processes of the machine share and nobody sets. */
export function monotonicNow(): number {
  clock ??= machineClock();
  return clock();
}

/** {@link monotonicNow} modulo 2^32, to fit in a word. */
export function monotonic(): number {
  return monotonicNow() | 0;
}
