// Values that prove whose they are. A record is its own label, "id version length ", repeated to its length, so bytes
// of another key or version anywhere in it show. A value is one record, or several after appends.

const FIELD_LENGTH = 8;

/** The size of the smallest record. */
export const LABEL_LENGTH = 3 * FIELD_LENGTH;

const field = (number: number): string => number.toString(36).padEnd(FIELD_LENGTH);

/** The key of an id. Short, long, non-ASCII and ill-formed keys take different paths through the cache. */
export function keyOf(id: number): string {
  if (id % 7 === 1) return `${id}:ключ🔑`;
  if (id % 31 === 2) return `${id}:\ud800`;
  if (id % 37 === 3) return `${id}:${'long'.repeat(70)}`;
  return `${id}:key`;
}

/** The inverse of {@link keyOf}. Throws for a key that it cannot have made. */
export function idOf(key: string): number {
  const id = Number.parseInt(key, 10);
  if (keyOf(id) !== key) throw new Error(`Nobody wrote the key ${JSON.stringify(key)}`);
  return id;
}

/** A record of `size` bytes, or of {@link LABEL_LENGTH} if that is more. It is ASCII. */
export function record(id: number, version: number, size: number): Buffer {
  const length = Math.max(size, LABEL_LENGTH);
  return Buffer.allocUnsafe(length).fill(field(id) + field(version) + field(length), 'latin1');
}

/** The version of the last record in `value`. Throws unless all its records are whole, in order, and of this id. */
export function versionOf(id: number, value: Buffer): number {
  let version = -1;
  let start = 0;
  do {
    const label = value.toString('latin1', start, start + LABEL_LENGTH);
    const read = (index: number): number =>
      Number.parseInt(label.slice(index * FIELD_LENGTH, (index + 1) * FIELD_LENGTH), 36);
    const end = start + read(2);
    const isWhole =
      label === field(id) + field(read(1)) + field(read(2)) &&
      end >= start + LABEL_LENGTH &&
      end <= value.length &&
      value.compare(value, start, end - LABEL_LENGTH, start + LABEL_LENGTH, end) === 0;
    if (!isWhole || read(1) < version) {
      throw new Error(`Wrong bytes for id ${field(id)}: ${JSON.stringify(label)} at ${start} of ${value.length}`);
    }
    version = read(1);
    start = end;
  } while (start < value.length);
  return version;
}
