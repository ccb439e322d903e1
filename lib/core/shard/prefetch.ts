/**
 * JavaScript has no prefetch, so this loads words only to bring them into the processor's cache. A processor overlaps
 * loads only within its next few hundred instructions. So addresses are listed first, and loaded in a loop that does
 * nothing else.
 */

/** The most addresses in a list. */
export const PREFETCHED = 32;
const LINE_WORDS = 16;
const NO_WORDS = new Int32Array(0);

class Prefetcher {
  /** The loads end here, or V8 would drop them. */
  sink = 0;
  private readonly views: Int32Array[] = Array.from({ length: PREFETCHED }, () => NO_WORDS);
  private readonly addresses = new Int32Array(PREFETCHED);
  private count = 0;

  /** Lists an address, unless it is 0 or too near the end of the view. Any number may be given, even garbage. */
  add(words: Int32Array, address: number): void {
    if (this.count === PREFETCHED || !(address > 0 && address + 2 * LINE_WORDS < words.length)) return;
    this.views[this.count] = words;
    this.addresses[this.count++] = address;
  }

  /** Loads the cache line of each address and the next, into which a cluster often runs. It empties the list. */
  loadBuckets(): void {
    const { views, addresses, count } = this;
    let sum = 0;
    for (let i = 0; i < count; i++) sum ^= views[i]![addresses[i]!]! ^ views[i]![(addresses[i]! + LINE_WORDS) | 0]!;
    this.end(sum);
  }

  /** The same with three lines for each, which is all of a small entry. */
  loadEntries(): void {
    const { views, addresses, count } = this;
    let sum = 0;
    for (let i = 0; i < count; i++) {
      const words = views[i]!;
      const address = addresses[i]!;
      sum ^= words[address]! ^ words[(address + LINE_WORDS) | 0]! ^ words[(address + 2 * LINE_WORDS) | 0]!;
    }
    this.end(sum);
  }

  private end(sum: number): void {
    this.sink = sum & 1;
    // It must not keep the memory of a cache that is closed.
    for (let i = 0; i < this.count; i++) this.views[i] = NO_WORDS;
    this.count = 0;
  }
}

export const prefetcher = new Prefetcher();

/** Loads an entry's second and third cache line now, so that the wait for them overlaps that for its first. */
export function prefetchRest(words: Int32Array, entry: number): void {
  const third = (entry + 2 * LINE_WORDS) | 0;
  if (third < words.length) prefetcher.sink = (words[(entry + LINE_WORDS) | 0]! ^ words[third]!) & 1;
}
