import type { FileHandle } from 'node:fs/promises';
import type { ScannedEntry } from '../internal.js';
import { BLOCK_BYTES, BLOCK_HEADER_BYTES, blockSeed, type SnapshotFile, sealBlock, type Totals } from './format.js';
import { maxRecordBytes, type RecordHead, RecordWriter } from './record.js';

/** Writes `source` at a position of the file, and gives the number of bytes written. */
export type WriteAt = (source: Buffer, position: number) => number | Promise<number>;

export function writerOf(file: FileHandle): WriteAt {
  return async (source, position) => (await file.write(source, 0, source.length, position)).bytesWritten;
}

/** Every write needs its position: on Windows, threads that write at positions leave the file's own pointer anywhere. */
export async function writeFully(writeAt: WriteAt, source: Buffer, position: number): Promise<void> {
  for (let done = 0; done < source.length; ) {
    done += await writeAt(source.subarray(done, done + BLOCK_BYTES), position + done);
  }
}

/**
 * Packs records into blocks and appends those to a file that other threads append to as well.
 * Adding only copies, so that it may run under a shard's lock; the disk is touched by the two flushes alone.
 */
export class BlockWriter {
  readonly #file: SnapshotFile;
  readonly #writeAt: WriteAt;
  #current = new RecordWriter(BLOCK_BYTES);
  readonly #full: RecordWriter[] = [];
  /** Blocks to use again, as new memory is slow to get and slow to be collected. */
  #spare: RecordWriter | undefined;
  #longSpare: RecordWriter | undefined;
  /** All that has been written to the file. */
  readonly written: Totals = { entries: 0, bytes: 0 };

  constructor(file: SnapshotFile, writeAt: WriteAt) {
    this.#file = file;
    this.#writeAt = writeAt;
  }

  /** Adds a record. */
  add(head: RecordHead, value: ScannedEntry): void {
    const records = this.#blockWithRoomFor(maxRecordBytes(head));
    value.copyValue(records.block, records.add(head));
  }

  /** Writes the blocks that are full. */
  async flushFull(): Promise<void> {
    for (let records = this.#full.pop(); records; records = this.#full.pop()) {
      await this.#write(records);
      if (records.block.length === BLOCK_BYTES) this.#spare = records;
      else if (records.room > (this.#longSpare?.room ?? 0)) this.#longSpare = records;
    }
  }

  /** Writes all that has been added. */
  async flush(): Promise<void> {
    await this.flushFull();
    if (this.#current.entries > 0) await this.#write(this.#current);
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

  async #write(records: RecordWriter): Promise<void> {
    const block = records.block.subarray(0, records.length);
    // The addition gives this thread a range of the file to itself. No other memory depends on its order.
    const position = Number(Atomics.add(this.#file.nextBlock, 0, BigInt(block.length)));
    sealBlock(block, records.entries, blockSeed(this.#file, position));
    await writeFully(this.#writeAt, block, position);
    this.written.entries += records.entries;
    this.written.bytes += block.length;
    records.clear();
  }
}
