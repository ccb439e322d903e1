import { idOf, KEY_LENGTH } from '../harness/keys.js';
import type { Store } from './stores.js';
import type { Workload } from './workload.js';

const HEADER_BYTES = 24;
/** Index words for each entry: a table that is half full. */
const SLOT_STRIDE = 2;

/**
 * Not a cache, but the least that a read of one must do: a random read of an index, a read of the entry that it points
 * to, and a copy of the value, in shared memory of a cache's size. It has no hash, key comparison, expiry, lock or
 * count, and it copies into one reused buffer.
 */
export function openLimit({ entries, valueBytes }: Workload): Store {
  const valueWords = Math.ceil(valueBytes / 4);
  const valueAt = (HEADER_BYTES + KEY_LENGTH) / 4;
  const entryWords = valueAt + valueWords + (valueWords & 1);
  const index = new Int32Array(new SharedArrayBuffer(entries * SLOT_STRIDE * 4));
  const words = new Int32Array(new SharedArrayBuffer(entries * entryWords * 4));
  const bytes = new Uint8Array(words.buffer);
  const copy = new Int32Array(valueWords);
  const result = new Uint8Array(copy.buffer, 0, valueBytes);
  return {
    get(key) {
      const entry = index[idOf(key) * SLOT_STRIDE]!;
      const length = words[entry]!;
      for (let word = 0; word < length; word++) copy[word] = words[entry + valueAt + word]!;
      return result;
    },
    set(key, value) {
      const id = idOf(key);
      const entry = id * entryWords;
      index[id * SLOT_STRIDE] = entry;
      words[entry] = valueWords;
      bytes.set(value, (entry + valueAt) * 4);
    },
    clear: () => void index.fill(0),
  };
}
