/** Hit ratios of other policies on a public trace, in percent, by the method of `replay` with one shard. */
export interface Reference {
  readonly trace: string;
  readonly capacity: number;
  /** Ristretto v0.2.0, with 10 counters an entry and a wait after each write. */
  readonly ristretto: number;
  /** The better of two simulations: S3-FIFO, and TinyLFU with exact counts behind a fixed window of 10%. */
  readonly simulated: number;
}

/** The figures that the targets rest on. They were measured once, apart from this benchmark. */
export const REFERENCES: readonly Reference[] = [
  { trace: 'oltp', capacity: 1000, ristretto: 27.5, simulated: 40.8 },
  { trace: 'oltp', capacity: 2000, ristretto: 34.6, simulated: 47.0 },
  { trace: 'oltp', capacity: 15_000, ristretto: 56.2, simulated: 66.0 },
  { trace: 'glimpse', capacity: 500, ristretto: 28.8, simulated: 29.4 },
  { trace: 'glimpse', capacity: 1000, ristretto: 43.4, simulated: 46.6 },
  { trace: 'multi2', capacity: 1000, ristretto: 54.7, simulated: 55.8 },
  { trace: 'web07', capacity: 1000, ristretto: 43.8, simulated: 54.1 },
  { trace: 'web07', capacity: 4000, ristretto: 56.9, simulated: 62.4 },
  { trace: 'orm-busy', capacity: 2000, ristretto: 54.7, simulated: 81.9 },
];
