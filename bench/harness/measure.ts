/** The value below which the fraction `q` of the samples lie (nearest rank). */
export function percentile(samples: ArrayLike<number>, q: number): number {
  if (samples.length === 0) throw new RangeError('There are no samples to take a percentile of');
  const sorted = Float64Array.from(samples).sort();
  return sorted[Math.max(0, Math.ceil(q * sorted.length) - 1)]!;
}

/** The middle sample, or the mean of the middle two. */
export function median(samples: ArrayLike<number>): number {
  if (samples.length === 0) throw new RangeError('There are no samples to take a median of');
  const sorted = Float64Array.from(samples).sort();
  return (sorted[(sorted.length - 1) >> 1]! + sorted[sorted.length >> 1]!) / 2;
}

/**
 * Runs each trial `repeats` times, one at a time, and gives each one's median. The trials take turns, and each round
 * starts with another, so that a slow spell of the machine falls on all of them alike.
 */
export async function interleave<Name extends string>(
  repeats: number,
  trials: Readonly<Record<Name, () => number | Promise<number>>>,
): Promise<Record<Name, number>> {
  const runs = (Object.keys(trials) as Name[]).map((name) => ({ name, samples: [] as number[] }));
  for (let round = 0; round < repeats; round++) {
    for (let turn = 0; turn < runs.length; turn++) {
      const { name, samples } = runs[(round + turn) % runs.length]!;
      samples.push(await trials[name]());
    }
  }
  return Object.fromEntries(runs.map(({ name, samples }) => [name, median(samples)])) as Record<Name, number>;
}

/** Calls `batch`, which makes `calls` calls, again and again for `milliseconds`; gives the nanoseconds a call. */
export async function timeBatches(milliseconds: number, calls: number, batch: () => unknown): Promise<number> {
  const start = performance.now();
  let batches = 0;
  let elapsed: number;
  do {
    await batch();
    batches++;
    elapsed = performance.now() - start;
  } while (elapsed < milliseconds);
  return (elapsed * 1e6) / (batches * calls);
}

/** Runs a full garbage collection. Subjects are started with `--expose-gc`. */
export function collectGarbage(): void {
  if (globalThis.gc === undefined) throw new Error('Start Node with --expose-gc');
  globalThis.gc();
}
