/**
 * Samples the reads of all processes for `bigcache top`. While somebody watches, each read has a chance of
 * 1 in 2^(level - 1) to leave its key's hash in a ring in the cache's file. The readers raise the level as they fill the
 * ring, and the watcher lowers it each time that it drains the ring. So samples come at a steady pace, whatever the
 * traffic. The readers also end the sampling when the watcher has fallen silent, so a watcher may be killed.
 */
import type { Store } from '../cache/store.js';
import { SAMPLES_AT } from '../memory/header.js';
import { SAMPLING, WATCHER_SEEN_AT } from '../threads/control.js';

// The ring is a count of all samples, then a hash for each place, and then a byte for each place with its level.
const PLACES = 512;
const HASHES_AT = SAMPLES_AT + Int32Array.BYTES_PER_ELEMENT;
const LEVELS_AT = HASHES_AT + PLACES * Int32Array.BYTES_PER_ELEMENT;

const SAMPLES_PER_LEVEL = 64;
/** Sampling ends when no watcher has drained the ring for this long. */
const SILENCE_MS = 1000;

interface Ring {
  readonly count: Int32Array;
  readonly hashes: Int32Array;
  readonly levels: Uint8Array;
}

const rings = new WeakMap<Store, Ring>();

function ringOf(store: Store): Ring {
  let ring = rings.get(store);
  if (ring === undefined) {
    const start = store.connection.named!.control;
    ring = {
      count: new Int32Array(start, SAMPLES_AT, 1),
      hashes: new Int32Array(start, HASHES_AT, PLACES),
      levels: new Uint8Array(start, LEVELS_AT, PLACES),
    };
    rings.set(store, ring);
  }
  return ring;
}

/** A linear congruential generator. Taking every nth read instead would miss keys that an application reads in turn. */
const random = Int32Array.of(Math.random() * 2 ** 32);

/** Is called for each read while the field SAMPLING is not 0. */
export function sampleRead(store: Store, hash: number): void {
  const level = store.control.words[SAMPLING]!;
  const bits = (Math.imul(random[0]!, 1664525) + 1013904223) | 0;
  random[0] = bits;
  if (Math.clz32(bits) >= level - 1) record(store, hash, level);
}

function record(store: Store, hash: number, level: number): void {
  const { words } = store.control;
  // The wall clock is the one that all runtimes share. If it is set, sampling pauses until the next drain.
  if (Math.abs((Date.now() - words[WATCHER_SEEN_AT]!) | 0) > SILENCE_MS) {
    words[SAMPLING] = 0;
    return;
  }
  const { count, hashes, levels } = ringOf(store);
  const number = Atomics.add(count, 0, 1);
  hashes[number & (PLACES - 1)] = hash;
  levels[number & (PLACES - 1)] = level;
  // The exchange fails if another thread has changed the level, or has ended the sampling.
  if (level !== 0 && (number + 1) % SAMPLES_PER_LEVEL === 0) Atomics.compareExchange(words, SAMPLING, level, level + 1);
}

/** The watcher's end of the ring. Several may watch at once, since each remembers how far it has read. */
export class ReadSampler {
  readonly #words: Int32Array;
  readonly #ring: Ring;
  #drained: number;

  constructor(store: Store) {
    this.#words = store.control.words;
    this.#ring = ringOf(store);
    // A migrated file has garbage here, which would show if a place were drained just before its sample arrives.
    this.#ring.levels.fill(0);
    this.#drained = Atomics.load(this.#ring.count, 0);
  }

  /**
   * Starts or continues the sampling, and gives each new sample with the number of reads that it stands for. Call it
   * about every 10 ms. If the ring has overflowed, the samples that are lost are those that stood for the fewest reads.
   */
  drain(visit: (hash: number, reads: number) => void): void {
    const { count, hashes, levels } = this.#ring;
    const end = Atomics.load(count, 0);
    for (let back = Math.min((end - this.#drained) | 0, PLACES); back > 0; back--) {
      const place = (end - back) & (PLACES - 1);
      if (levels[place] !== 0) visit(hashes[place]!, 2 ** (levels[place]! - 1));
    }
    this.#drained = end;
    // The time comes first, or a reader might take the watcher for silent.
    Atomics.store(this.#words, WATCHER_SEEN_AT, Date.now() | 0);
    Atomics.store(this.#words, SAMPLING, Math.max(1, this.#words[SAMPLING]! - 1));
  }

  /** Ends the sampling. Another watcher starts it again with its next drain. */
  stop(): void {
    Atomics.store(this.#words, SAMPLING, 0);
  }
}
