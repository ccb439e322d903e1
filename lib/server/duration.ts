const NANOSECONDS_PER_UNIT: Readonly<Record<string, number>> = {
  ns: 1,
  us: 1e3,
  '\u00b5s': 1e3, // the micro sign
  '\u03bcs': 1e3, // the Greek letter mu
  ms: 1e6,
  s: 1e9,
  m: 60e9,
  h: 3600e9,
};

/** Go keeps a duration in a signed 64-bit count of nanoseconds: about 292 years. */
const MAX_NANOSECONDS = 2 ** 63;

/** What {@link parseDuration} takes, for error messages. */
export const DURATION_SYNTAX = 'a duration such as 500ms, 30s, 10m or 1h30m';

/**
 * Reads a duration as Go's `time.ParseDuration` does and gives milliseconds, or `undefined` for any other text and for
 * a negative duration. It rounds up, because a lifetime rounded down to 0 would mean "never expires".
 */
export function parseDuration(text: string): number | undefined {
  const terms = text.startsWith('+') ? text.slice(1) : text;
  if (terms === '0') return 0;
  const term = /(\d+(?:\.\d*)?|\.\d+)(ns|[u\u00b5\u03bcm]s|[smh])/y;
  let nanoseconds = 0;
  do {
    const match = term.exec(terms);
    if (match === null) return undefined;
    nanoseconds += Number(match[1]) * NANOSECONDS_PER_UNIT[match[2]!]!;
  } while (term.lastIndex < terms.length);
  if (nanoseconds > MAX_NANOSECONDS) return undefined;
  // Rounding to a whole nanosecond first keeps a binary fraction's error from adding a millisecond.
  return nanoseconds === 0 ? 0 : Math.max(1, Math.ceil(Math.round(nanoseconds) / 1e6));
}
