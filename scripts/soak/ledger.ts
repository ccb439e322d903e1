import { idOf, keyOf, versionOf } from './values.js';

/** Keys come in groups. A group has one writer, and one tag if it has any. */
export const GROUP_SIZE = 8;

/** What each thread counts in the ledger. */
export const Tally = { Operations: 0, Hits: 1, Stores: 2, Loads: 3, Increments: 4, KeptHits: 5 } as const;
type Tally = (typeof Tally)[keyof typeof Tally];

/** The removals that callbacks have received are counted by reason, in this many words. */
const REASON_WORDS = 6;

// The flags of a run.
const OVER = 1;
const SHORT_OF_MEMORY = 2;

/** A cache line of counts for each thread. */
const TALLY_STRIDE = 8;

/** All actors increment this key, by a step that a torn number is unlikely to be a multiple of. */
export const COUNTER = 'counter';
export const COUNTER_STEP = 1009;

/**
 * The truth that the cache is held against, shared by all actors. Before each change of a key its writer issues a new
 * version, and once the call has returned it raises the key's floor to that version. So a read that begins when the
 * floor is F must find nothing, or a version from F up to the last one issued, wherever a thread was terminated.
 */
export class Ledger {
  readonly memory: ArrayBufferLike;
  readonly floors: Uint32Array;
  readonly removals: Uint32Array;
  readonly #issued: Uint32Array;
  readonly #tallies: BigInt64Array;
  readonly #flags: Int32Array;

  private constructor(keys: number, threads: number, allocate: (bytes: number) => ArrayBufferLike) {
    const tallyBytes = 8 * TALLY_STRIDE * threads;
    this.memory = allocate(tallyBytes + 8 * keys + 4 + 4 * REASON_WORDS);
    this.#tallies = new BigInt64Array(this.memory, 0, TALLY_STRIDE * threads);
    this.#issued = new Uint32Array(this.memory, tallyBytes, keys);
    this.floors = new Uint32Array(this.memory, tallyBytes + 4 * keys, keys);
    this.#flags = new Int32Array(this.memory, tallyBytes + 8 * keys, 1);
    this.removals = new Uint32Array(this.memory, tallyBytes + 8 * keys + 4, REASON_WORDS);
  }

  /** `allocate` gives new memory, or that of the ledger to share. */
  static create(
    keys: number,
    threads: number,
    allocate = (bytes: number): ArrayBufferLike => new SharedArrayBuffer(bytes),
  ): Ledger {
    return new Ledger(keys, threads, allocate);
  }

  /** Tells all actors that the run is over. */
  end(): void {
    Atomics.or(this.#flags, 0, OVER);
  }

  isOver(): boolean {
    return (Atomics.load(this.#flags, 0) & OVER) !== 0;
  }

  /** Tells all actors that the cache may have got too little memory for their largest values. */
  allowOutOfMemory(): void {
    Atomics.or(this.#flags, 0, SHORT_OF_MEMORY);
  }

  allowsOutOfMemory(): boolean {
    return (Atomics.load(this.#flags, 0) & SHORT_OF_MEMORY) !== 0;
  }

  issue(id: number): number {
    return Atomics.add(this.#issued, id, 1) + 1;
  }

  issued(id: number): number {
    return Atomics.load(this.#issued, id);
  }

  floor(id: number): number {
    return Atomics.load(this.floors, id);
  }

  raiseFloor(id: number, version: number): void {
    let floor = this.floor(id);
    while (floor < version) floor = Atomics.compareExchange(this.floors, id, floor, version);
  }

  /** Gives the version of a value whose read began at `floor`, or throws if the read cannot have found it. */
  check(id: number, floor: number, value: Buffer): number {
    const version = versionOf(id, value);
    if (version >= floor && version <= this.issued(id)) return version;
    throw new Error(`${JSON.stringify(keyOf(id))} has version ${version}, outside ${floor} to ${this.issued(id)}`);
  }

  /** As `check`, for any entry. Without `floors`, every version that was ever issued will do. */
  checkEntry(key: string, value: Buffer, floors?: Uint32Array): void {
    if (key === COUNTER) this.checkCounter(Number(value.toString()));
    else this.check(idOf(key), floors?.[idOf(key)] ?? 0, value);
  }

  checkCounter(number: number): void {
    const steps = number / COUNTER_STEP;
    if (Number.isInteger(steps) && steps >= 1 && steps <= this.total(Tally.Increments)) return;
    throw new Error(`The counter is ${number} after ${this.total(Tally.Increments)} steps of ${COUNTER_STEP}`);
  }

  count(thread: number, tally: Tally, times = 1): void {
    Atomics.add(this.#tallies, thread * TALLY_STRIDE + tally, BigInt(times));
  }

  countOf(thread: number, tally: Tally): number {
    return Number(Atomics.load(this.#tallies, thread * TALLY_STRIDE + tally));
  }

  total(tally: Tally): number {
    let sum = 0;
    for (let thread = 0; thread < this.#tallies.length / TALLY_STRIDE; thread++) {
      sum += this.countOf(thread, tally);
    }
    return sum;
  }
}
