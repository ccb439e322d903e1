// Signals between a test and its threads, in a shared Int32Array.

/** Adds one to a flag and wakes whoever waits for it. */
export function raise(flags, index) {
  Atomics.add(flags, index, 1);
  Atomics.notify(flags, index);
}

/** Blocks this thread until a flag has been raised `times` times. */
export function blockUntil(flags, index, times = 1) {
  for (let seen = Atomics.load(flags, index); seen < times; seen = Atomics.load(flags, index)) {
    if (Atomics.wait(flags, index, seen, 50_000) === 'timed-out') throw new Error(`Flag ${index} stayed at ${seen}`);
  }
}

/** As `blockUntil`, with the event loop running. */
export async function until(flags, index, times = 1) {
  while (Atomics.load(flags, index) < times) await new Promise((resolve) => setTimeout(resolve, 1));
}
