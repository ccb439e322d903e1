import { keyOf, versionOf } from './values.js';

/** Keys come in groups. A group has one writer, and one tag if it has any. */
export const GROUP_SIZE = 8;

/** What each thread counts in the ledger. */
export const Tally = { Operations: 0, Hits: 1, Stores: 2, Loads: 3 } as const;
type Tally = (typeof Tally)[keyof typeof Tally];

/** A cache line of counts for each thread. */
const TALLY_STRIDE = 8;

/** The memory of a {@link Ledger}, which survives structured clone. */
export interface LedgerMemory {
  readonly issued: Uint32Array;
  readonly floors: Uint32Array;
  readonly tallies: BigInt64Array;
}

/**
 * The truth that the cache is held against, shared by all threads. Before each change of a key its writer issues a new
 * version, and once the call has returned it raises the key's floor to that version. So a read that begins when the
 * floor is F must find nothing, or a version from F up to the last one issued, wherever a thread was terminated.
 */
export class Ledger {
  readonly memory: LedgerMemory;

  constructor(memory: LedgerMemory) {
    this.memory = memory;
  }

  static create(keys: number, threads: number): Ledger {
    const words = (): Uint32Array => new Uint32Array(new SharedArrayBuffer(4 * keys));
    const tallies = new BigInt64Array(new SharedArrayBuffer(8 * TALLY_STRIDE * threads));
    return new Ledger({ issued: words(), floors: words(), tallies });
  }

  issue(id: number): number {
    return Atomics.add(this.memory.issued, id, 1) + 1;
  }

  issued(id: number): number {
    return Atomics.load(this.memory.issued, id);
  }

  floor(id: number): number {
    return Atomics.load(this.memory.floors, id);
  }

  raiseFloor(id: number, version: number): void {
    let floor = this.floor(id);
    while (floor < version) floor = Atomics.compareExchange(this.memory.floors, id, floor, version);
  }

  /** Gives the version of a value whose read began at `floor`, or throws if the read cannot have found it. */
  check(id: number, floor: number, value: Buffer): number {
    const version = versionOf(id, value);
    if (version >= floor && version <= this.issued(id)) return version;
    throw new Error(`${JSON.stringify(keyOf(id))} has version ${version}, outside ${floor} to ${this.issued(id)}`);
  }

  count(thread: number, tally: Tally): void {
    Atomics.add(this.memory.tallies, thread * TALLY_STRIDE + tally, 1n);
  }

  countOf(thread: number, tally: Tally): number {
    return Number(Atomics.load(this.memory.tallies, thread * TALLY_STRIDE + tally));
  }

  total(tally: Tally): number {
    let sum = 0;
    for (let thread = 0; thread < this.memory.tallies.length / TALLY_STRIDE; thread++) {
      sum += this.countOf(thread, tally);
    }
    return sum;
  }
}
