/** What the store keeps in an entry: the length of a head, that head as JSON, then the body as it came. */
import { ownCopy } from '../../internal.js';

export type Headers = Record<string, string | string[]>;

/** What undici knows of a response, apart from its body. Times are milliseconds since the epoch. */
export interface ResponseHead {
  statusCode: number;
  statusMessage: string;
  headers: Headers;
  /** The request headers that `Vary` names, with the values that they had. */
  vary?: Record<string, string | string[] | null>;
  etag?: string;
  cacheControlDirectives?: object;
  cachedAt: number;
  staleAt: number;
  deleteAt: number;
}

/** Stands in place of the response of a URL that has variants, and leads to them. */
export interface VariantIndex {
  /** Part of each variant's key. It is never used again, so variants cannot outlive their index and come back. */
  id: string;
  /** Each list of header names that the URL's responses have varied by, the latest first. */
  varyLists: string[][];
  /** The latest `deleteAt` of a variant. */
  deleteAt: number;
}

const LENGTH_BYTES = 4;

/** Puts an entry together from a head and a body that comes in pieces. It keeps no piece, only a copy of its bytes. */
export class RecordWriter {
  #buffer: Buffer;
  #length: number;

  constructor(head: ResponseHead | VariantIndex) {
    const json = JSON.stringify(head);
    this.#length = LENGTH_BYTES + Buffer.byteLength(json);
    this.#buffer = Buffer.allocUnsafe(this.#length);
    this.#buffer.writeUInt32LE(this.#length - LENGTH_BYTES);
    this.#buffer.write(json, LENGTH_BYTES);
  }

  add(piece: Uint8Array): void {
    const end = this.#length + piece.length;
    if (end > this.#buffer.length) {
      const larger = Buffer.allocUnsafe(Math.max(end, 2 * this.#length));
      larger.set(this.bytes);
      this.#buffer = larger;
    }
    this.#buffer.set(piece, this.#length);
    this.#length = end;
  }

  get bytes(): Buffer {
    return this.#buffer.subarray(0, this.#length);
  }
}

const bodyOffset = (record: Buffer): number => LENGTH_BYTES + record.readUInt32LE();

/** The head of a record. A record that cannot be read has none, and counts as a miss. */
export function headOf(record: Buffer | undefined): ResponseHead | VariantIndex | undefined {
  if (record === undefined) return undefined;
  try {
    const head = JSON.parse(record.toString('utf8', LENGTH_BYTES, bodyOffset(record)));
    // JSON has written Infinity as null.
    head.deleteAt ??= Infinity;
    if (head.staleAt === null) head.staleAt = Infinity;
    return head;
  } catch {
    return undefined;
  }
}

/** The body, in memory of its own. A small record shares its ArrayBuffer with other entries, which must not show. */
export function bodyOf(record: Buffer): Buffer {
  const body = record.subarray(bodyOffset(record));
  return record.buffer.byteLength === record.length ? body : ownCopy(body);
}
