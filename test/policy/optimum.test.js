import fc from 'fast-check';
import { expect, test } from 'vitest';
import { optimalHitRatio } from '../../build/bench/parts/policy/optimum.js';

/** The most hits of any sequence of choices. */
function mostHits([id, ...rest], held, capacity) {
  if (id === undefined) return 0;
  if (held.includes(id)) return 1 + mostHits(rest, held, capacity);
  if (held.length < capacity) return mostHits(rest, [...held, id], capacity);
  return Math.max(...held.map((_, victim) => mostHits(rest, held.with(victim, id), capacity)));
}

test("the benchmark's optimum is the best that trying every eviction finds", () => {
  const trace = fc.array(fc.nat(5), { minLength: 1, maxLength: 12, size: 'max' });
  const property = fc.property(trace, fc.integer({ min: 1, max: 3 }), (ids, capacity) => {
    expect(optimalHitRatio(Uint32Array.from(ids), capacity)).toBe((100 * mostHits(ids, [], capacity)) / ids.length);
  });
  fc.assert(property, { seed: 2, numRuns: 200 });
});
