import type { Engine } from '../internal.js';

/** The places of a group's counts in its block of shared memory. */
export const Count = {
  MainHits: 0,
  MainMisses: 1,
  HotHits: 2,
  HotMisses: 3,
  LoadsDeduped: 4,
  PeerLoads: 5,
  PeerErrors: 6,
  LocalLoads: 7,
  LocalLoadErrs: 8,
  ServerRequests: 9,
  Writes: 10,
} as const;

type Count = (typeof Count)[keyof typeof Count];

/** A group's counts, the same in every thread that has a group of that name on that cache. */
export class Counters {
  readonly #counts: BigInt64Array;

  constructor(engine: Engine, group: string) {
    this.#counts = engine.blocks.claim(`group ${group}`).counts;
  }

  add(count: Count): void {
    Atomics.add(this.#counts, count, 1n);
  }

  read(count: Count): number {
    return Number(Atomics.load(this.#counts, count));
  }
}
