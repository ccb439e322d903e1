/** What a row has to reach. */
export type Target =
  /** At least this many times as good as the peer. */
  | { readonly times: number }
  /** At most this many times as bad as the peer. */
  | { readonly within: number }
  /** A bound on the figure itself, in its unit. */
  | { readonly atLeast: number }
  | { readonly atMost: number }
  | { readonly under: number }
  | { readonly exactly: number }
  /** Anything else, judged by the part. */
  | { readonly text: string; readonly met: boolean };

/** One measured figure, with what it is compared to. */
export interface Row {
  readonly measure: string;
  readonly value: number;
  /** Such as `ns`, `ms`, `MiB`, `req/s` or `%`; empty for a count. */
  readonly unit: string;
  /** Which way is good. The default is `'lower'`. */
  readonly better?: 'lower' | 'higher';
  /** Another subject's figure from the same run, in the same unit. */
  readonly peer?: { readonly name: string; readonly value: number };
  readonly target?: Target;
  /** Marks a target as an aim beyond the required ones. */
  readonly stretch?: boolean;
}

/** How many times as good as its peer the row's figure is: above 1 is always better. */
export function ratioOf(row: Row): number | undefined {
  if (row.peer === undefined) return undefined;
  if (row.value === row.peer.value) return 1;
  return row.better === 'higher' ? row.value / row.peer.value : row.peer.value / row.value;
}

/** The row's target in words, and whether it is met. A ratio without a peer cannot be judged. */
export function verdictOf(row: Row): { text: string; met: boolean } | undefined {
  const { target, value, unit } = row;
  if (target === undefined || 'text' in target) return target;
  if ('atLeast' in target) return { text: `≥ ${formatFigure(target.atLeast, unit)}`, met: value >= target.atLeast };
  if ('atMost' in target) return { text: `≤ ${formatFigure(target.atMost, unit)}`, met: value <= target.atMost };
  if ('under' in target) return { text: `< ${formatFigure(target.under, unit)}`, met: value < target.under };
  if ('exactly' in target) return { text: formatFigure(target.exactly, unit), met: value === target.exactly };
  const ratio = ratioOf(row);
  if (ratio === undefined) return undefined;
  if ('times' in target) return { text: `≥ ${target.times}x`, met: ratio >= target.times };
  return { text: `within ${target.within}x (≥ ${(1 / target.within).toFixed(2)}x)`, met: ratio >= 1 / target.within };
}

/** A figure to three significant digits (all digits from 100 up), with its unit. */
export function formatFigure(value: number, unit = ''): string {
  const digits = Math.abs(value) >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 };
  const number = value.toLocaleString('en-US', digits);
  return unit === '' || unit === '%' ? number + unit : `${number} ${unit}`;
}
