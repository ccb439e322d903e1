/** A key may have any cell of its bucket, so two keys that are read by turns do not keep pushing each other out. */
const BUCKET_CELLS = 4;
/** A cell holds a key's hash, with the count of its reads in place of these bits. An empty cell is 0. */
const COUNT = 3;
const FEWEST_CELLS = 64;
const MOST_CELLS = 2 ** 20;

/** The highest count that {@link RecentReads.reaches} can wait for. */
export const MOST_READS = COUNT + 1;

/** The cells for a budget that holds so many values: a power of two, and two to four for each value. */
const cellsFor = (values: number): number =>
  1 << (32 - Math.clz32(Math.min(Math.max(2 * values, FEWEST_CELLS), MOST_CELLS) - 1));

/** A longer copy. */
export function grown(words: Int32Array, length: number): Int32Array<ArrayBuffer> {
  const longer = new Int32Array(length);
  longer.set(words);
  return longer;
}

/**
 * Counts the recent reads of keys whose values are not kept, to tell which are worth keeping. It holds only hashes, so a
 * key that is read once leaves nothing on the heap. A key is forgotten when newer ones have taken its cell.
 */
export class RecentReads {
  #cells = new Int32Array(FEWEST_CELLS);

  /**
   * Counts a read, and says whether the key has now had `reads` of them. If so, its count starts again. `values` is how
   * many values of this key's size the budget holds. Keys of large values crowd into the start of the table and are
   * forgotten sooner, so they must be read more often to be kept.
   */
  reaches(hash: number, reads: number, values: number): boolean {
    const span = cellsFor(values);
    if (span > this.#cells.length) this.#cells = grown(this.#cells, span);
    const cells = this.#cells;
    const fingerprint = hash & ~COUNT;
    const bucket = fingerprint & (span - 1);
    let empty = -1;
    for (let at = bucket; at < bucket + BUCKET_CELLS; at++) {
      const cell = cells[at]!;
      if (cell === 0) {
        empty = at;
      } else if ((cell & ~COUNT) === fingerprint) {
        const isReached = (cell & COUNT) + 1 >= reads;
        cells[at] = isReached ? 0 : cell + 1;
        return isReached;
      }
    }
    // At random, since in a fixed order, keys that are read in a circle could push one another out for ever.
    const taken = empty >= 0 ? empty : bucket + ((Math.random() * BUCKET_CELLS) | 0);
    // A key with several reads loses one of them, and keeps its cell.
    cells[taken] = (cells[taken]! & COUNT) > 1 ? cells[taken]! - 1 : fingerprint | 1;
    return false;
  }
}
