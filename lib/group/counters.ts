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

/** The rest of the block has a count of main hits for each of the first seats, which only that seat's thread writes. */
const SEAT_HITS = Object.keys(Count).length;

type Count = (typeof Count)[keyof typeof Count];

/** A group's counts, the same in every thread that has a group of that name on that cache. */
export class Counters {
  readonly #counts: BigInt64Array;
  readonly #seatHits: Float64Array;
  readonly #seat: number;

  constructor(engine: Engine, group: string) {
    const { counts, floats } = engine.blocks.claim(`group ${group}`);
    this.#counts = counts;
    this.#seatHits = floats.subarray(SEAT_HITS);
    this.#seat = engine.store.owners.id;
  }

  /** As `add(Count.MainHits)`, mostly without the atomic addition, which is a twentieth of a hit. */
  addMainHit(): void {
    if (this.#seat < this.#seatHits.length) this.#seatHits[this.#seat]!++;
    else this.add(Count.MainHits);
  }

  add(count: Count): void {
    Atomics.add(this.#counts, count, 1n);
  }

  read(count: Count): number {
    const shared = Number(Atomics.load(this.#counts, count));
    return count === Count.MainHits ? this.#seatHits.reduce((sum, hits) => sum + hits, shared) : shared;
  }
}
