import { uniformIds, zipfIds } from '../../harness/index.js';

/** The number of entries that the patterns are laid out for. */
export const PATTERN_CAPACITY = 2000;

const REQUESTS = 100 * PATTERN_CAPACITY;
const KEYS = 20 * PATTERN_CAPACITY;
const PHASE = REQUESTS / 10;

const popular = (): Uint32Array => zipfIds(REQUESTS, KEYS, 1, 0.9);

/** Made-up traces, each of which is hard for some policy. They need no files. */
export const PATTERNS: Readonly<Record<string, () => Uint32Array>> = {
  'steady Zipf': popular,
  'Zipf with scans': () => popular().map((id, at) => (at % PHASE < 0.7 * PHASE ? id : KEYS + at)),
  'Zipf whose keys change': () => popular().map((id, at) => id + KEYS * Math.floor(at / PHASE)),
  'a loop of 1.5 times the capacity': () => new Uint32Array(REQUESTS).map((_, at) => at % (1.5 * PATTERN_CAPACITY)),
  'only recent keys': () => uniformIds(REQUESTS, PATTERN_CAPACITY / 2).map((offset, at) => (at >> 2) + offset),
};
