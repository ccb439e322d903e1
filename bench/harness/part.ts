import type { Chart } from './chart.js';
import type { Row } from './row.js';

/** What the command line says to every part. */
export interface Settings {
  /** True with `--full`: the published sizes. All parts together then have about 12 minutes, so a small one has 15 seconds. */
  readonly full: boolean;
  /** How many times to repeat a long timing. Bursts are repeated a multiple of this. */
  readonly repeats: number;
  /** The checkout given with `--baseline`. */
  readonly baseline: string | undefined;
  /** The folder or file given with `--traces`. */
  readonly traces: string | undefined;
  readonly appSeconds: number | undefined;
  readonly cases: readonly string[] | undefined;
  readonly subjects: readonly string[] | undefined;
}

/** What a part is told about the run, and how it hands in its results. */
export interface Context extends Omit<Settings, 'cases' | 'subjects'> {
  /** Whether `--case` leaves this case of the part in. */
  wantsCase(name: string): boolean;
  /** Whether `--subject` leaves this subject in. */
  wantsSubject(name: string): boolean;
  /** Adds a row to the part's table. */
  report(row: Row): void;
  /** Adds a row for each peer, or one without a peer if there is none. */
  compare(row: Row, peers: readonly NonNullable<Row['peer']>[]): void;
  /** Adds a chart to the JSON; `npm run bench:docs` draws it as docs/charts/<name>.svg. */
  chart(name: string, chart: Chart): void;
  /** Says that something was not measured, and why. */
  skip(what: string, reason: string): void;
  /** True if all the programs are on the PATH; otherwise skips `what` aloud. */
  needs(what: string, ...programs: string[]): boolean;
  /** A line of progress, on standard error. */
  log(message: string): void;
}

/** One section of the benchmark: the default export of bench/parts/<name>/index.ts. */
export interface Part {
  /** The heading of its table. */
  readonly title: string;
  run(context: Context): Promise<void>;
}
