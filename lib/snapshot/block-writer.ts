import { writeSync } from 'node:fs';
import { BLOCK_BYTES, BLOCK_HEADER_BYTES, blockSeed, type SnapshotFile, sealBlock, type Totals } from './format.js';
import { maxRecordBytes, type RecordHead, RecordWriter } from './record.js';

/** Where the bytes of a value come from. */
export interface ValueSource {
  copyValue(target: Uint8Array, offset: number): void;
}

/**
 * Packs records into blocks and appends those to a file that other threads append to as well.
 * Adding only copies, so that it may run under a shard's lock; the disk is touched by the two flushes alone.
 */
export class BlockWriter {
  readonly #file: SnapshotFile;
  #current = new RecordWriter(BLOCK_BYTES);
  readonly #full: RecordWriter[] = [];
  /** Blocks to use again, as new memory is slow to get and slow to be collected. */
  #spare: RecordWriter | undefined;
  #longSpare: RecordWriter | undefined;
  /** All that has been written to the file. */
  readonly written: Totals = { entries: 0, bytes: 0 };

  constructor(file: SnapshotFile) {
    this.#file = file;
  }

  /** Adds a record. */
  add(head: RecordHead, value: ValueSource): void {
    const records = this.#blockWithRoomFor(maxRecordBytes(head));
    value.copyValue(records.block, records.add(head));
  }

  /** Writes the blocks that are full. */
  flushFull(): void {
    for (let records = this.#full.pop(); records; records = this.#full.pop()) {
      this.#write(records);
      if (records.block.length === BLOCK_BYTES) this.#spare = records;
      else if (records.room > (this.#longSpare?.room ?? 0)) this.#longSpare = records;
    }
  }

  /** Writes all that has been added. */
  flush(): void {
    this.flushFull();
    if (this.#current.entries > 0) this.#write(this.#current);
  }

  #blockWithRoomFor(bytes: number): RecordWriter {
    if (bytes <= this.#current.room) return this.#current;
    if (BLOCK_HEADER_BYTES + bytes > BLOCK_BYTES) {
      const spare = this.#longSpare;
      const alone = spare && bytes <= spare.room ? spare : new RecordWriter(BLOCK_HEADER_BYTES + bytes);
      this.#longSpare = undefined;
      this.#full.push(alone);
      return alone;
    }
    this.#full.push(this.#current);
    this.#current = this.#spare ?? new RecordWriter(BLOCK_BYTES);
    this.#spare = undefined;
    return this.#current;
  }

  #write(records: RecordWriter): void {
    const block = records.block.subarray(0, records.length);
    // The addition gives this thread a range of the file to itself. No other memory depends on its order.
    const position = Number(Atomics.add(this.#file.nextBlock, 0, BigInt(block.length)));
    sealBlock(block, records.entries, blockSeed(this.#file, position));
    for (let done = 0; done < block.length; ) {
      const piece = block.subarray(done, done + BLOCK_BYTES);
      done += writeSync(this.#file.fd, piece, 0, piece.length, position + done);
    }
    this.written.entries += records.entries;
    this.written.bytes += block.length;
    records.clear();
  }
}
