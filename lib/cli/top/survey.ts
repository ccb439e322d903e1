import { BUSY, type Inspector, type ScannedEntry, type Steps } from '../../internal.js';

/** Up to so many entries, each key is decoded. Of a larger cache, about so many are. */
const MAX_KEYS = 200_000;
/** The most rows of a list. */
export const MAX_ROWS = 50;
const PREFIX = /^.[^:/]*[:/]/s;

/** One pass over a cache, which finds its biggest values and adds up its memory by prefix. */
export class Survey {
  /** Largest first. */
  readonly biggest: { key: string; bytes: number }[] = [];
  /** The share of the cache that it has seen. */
  done = 0;
  /** The milliseconds that it has worked. */
  workedMs = 0;
  /** When it began, and the bytes that the entries took then. */
  readonly startedAt = performance.now();
  readonly usedBytes: number;
  readonly #steps: Steps<never>;
  readonly #byPrefix = new Map<string, { entries: number; bytes: number }>();
  /** An entry of this size is sure to be counted, and a smaller one has a chance in proportion to its size. */
  readonly #sureBytes: number;

  constructor(inspector: Inspector) {
    const { cache } = inspector;
    this.usedBytes = cache.stats().usedBytes;
    this.#sureBytes = cache.len() > MAX_KEYS ? this.usedBytes / MAX_KEYS : 0;
    this.#steps = inspector.describeAll<never>((entry) => void this.#add(entry));
  }

  /** Whether the cache is small enough for exact figures. */
  get countsAll(): boolean {
    return this.#sureBytes === 0;
  }

  /** Whether the figures of {@link prefixes} are estimates. */
  get isSampled(): boolean {
    return this.done < 1 || !this.countsAll;
  }

  /** Largest first. The walk goes by hashes, so the part that it has seen is a fair sample of the whole. */
  get prefixes(): { prefix: string; entries: number; bytes: number }[] {
    const scale = (figure: number): number => Math.round(figure / (this.done || 1));
    return [...this.#byPrefix]
      .sort(([, a], [, b]) => b.bytes - a.bytes)
      .slice(0, MAX_ROWS)
      .map(([prefix, { entries, bytes }]) => ({ prefix, entries: scale(entries), bytes: scale(bytes) }));
  }

  /** Works for so many milliseconds, or until it meets a held lock. */
  advance(milliseconds: number): void {
    const start = performance.now();
    while (this.done < 1 && performance.now() - start < milliseconds) {
      const step = this.#steps.next().value!;
      if (step === BUSY) break;
      this.done = step.done;
    }
    this.workedMs += performance.now() - start;
  }

  #add(entry: ScannedEntry): void {
    const { biggest } = this;
    const { size, valueLength: bytes } = entry;
    if (biggest.length < MAX_ROWS || bytes > biggest[MAX_ROWS - 1]!.bytes) {
      biggest.splice(biggest.findLastIndex((other) => other.bytes >= bytes) + 1, 0, { key: entry.key(), bytes });
      biggest.splice(MAX_ROWS);
    }
    const weight = Math.max(1, this.#sureBytes / size);
    if (Math.random() * weight >= 1) return;
    const prefix = PREFIX.exec(entry.key())?.[0] ?? '';
    const sums = this.#byPrefix.get(prefix) ?? { entries: 0, bytes: 0 };
    sums.entries += weight;
    sums.bytes += weight * size;
    this.#byPrefix.set(prefix, sums);
  }
}
