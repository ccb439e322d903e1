// A test file that imports this one is in both sets (see vitest.config.js): small in the quick one, whole in the heavy one.
import { inject, test } from 'vitest';

export const IS_HEAVY = inject('isHeavy') === true;

/** A count, a size or a list of cases, by the set that is running. */
export const bySet = (quick, heavy) => (IS_HEAVY ? heavy : quick);

const leftOut = Object.assign(() => {}, { each: () => leftOut, runIf: () => leftOut });

/** A test that only the heavy set has. The quick set does not count it as skipped, since that means a missing program. */
export const heavyTest = IS_HEAVY ? test : leftOut;
