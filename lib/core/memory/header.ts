/**
 * What a cache's file says of itself, and where its parts lie: the header, a word for each region that says how much
 * of it is allocated, the control buffer, and the regions. All but the first three are holes until they are needed.
 */
import { fstatSync, readSync, writeSync } from 'node:fs';
import type { Boot } from './boot.js';
import type { Layout } from './memory.js';

/** Parts start at multiples of this, the largest page size of any supported system. */
export const BLOCK_BYTES = 64 * 1024;

// The magic, the version and the locks stay where they are in every version, so that releases recognize each other.
const MAGIC = Buffer.from('bigcache memory\n');
const VERSION_AT = 16;
/** The length of the JSON text. It is written last, and until then the file holds no cache. */
const LENGTH_AT = 20;
const TEXT_AT = 24;
export const VERSION = 1;

// Locks are taken on bytes of the file. They have nothing to do with what those bytes hold.
/** Exclusive, while a thread decides whether to join the cache or to make it, and while it makes it. */
export const OPENING_LOCK = 0;
/** Shared by all who have the cache open. */
export const USERS_LOCK = 1;
export const FIRST_SLOT_LOCK = 2;

export interface Header {
  /** Differs each time that a cache is made. */
  readonly id: string;
  readonly boot: Boot;
  readonly layout: Layout;
  readonly description: string;
}

export type Contents =
  | { readonly kind: 'cache'; readonly header: Header }
  | { readonly kind: 'other version'; readonly version: number }
  | { readonly kind: 'unfinished' }
  | { readonly kind: 'foreign' };

export interface Part {
  readonly offset: number;
  readonly bytes: number;
}

export const wholeBlocks = (bytes: number): number => Math.ceil(bytes / BLOCK_BYTES) * BLOCK_BYTES;

export function partsOf(layout: Layout): { sizes: Part; control: Part; regions: Part[]; fileBytes: number } {
  let fileBytes = BLOCK_BYTES;
  const next = (bytes: number): Part => {
    const offset = fileBytes;
    fileBytes += wholeBlocks(bytes);
    return { offset, bytes };
  };
  const sizes = next(layout.regionBytes.length * Int32Array.BYTES_PER_ELEMENT);
  const control = next(layout.controlBytes);
  const regions = layout.regionBytes.map(next);
  return { sizes, control, regions, fileBytes };
}

function readAt(descriptor: number, offset: number, bytes: number): Buffer {
  const buffer = Buffer.alloc(bytes);
  return buffer.subarray(0, readSync(descriptor, buffer, 0, bytes, offset));
}

/** It takes no lock, so another process may be making the cache anew meanwhile. */
export function readContents(descriptor: number): Contents {
  for (;;) {
    const start = readAt(descriptor, 0, BLOCK_BYTES);
    const contents = parse(start, descriptor);
    // No two caches have the same header, so one that is still the same was not caught in the middle of a change.
    if (contents.kind !== 'foreign' || start.equals(readAt(descriptor, 0, BLOCK_BYTES))) return contents;
  }
}

function parse(start: Buffer, descriptor: number): Contents {
  if (start.length === 0) return { kind: 'unfinished' };
  if (start.length < TEXT_AT || !start.subarray(0, MAGIC.length).equals(MAGIC)) return { kind: 'foreign' };
  const version = start.readUInt32LE(VERSION_AT);
  if (version !== VERSION) return { kind: 'other version', version };
  const length = start.readUInt32LE(LENGTH_AT);
  if (length === 0) return { kind: 'unfinished' };
  const text = start.toString('utf8', TEXT_AT, TEXT_AT + length);
  try {
    const header = JSON.parse(text) as Header;
    // Touching a mapping past the end of its file would be a SIGBUS.
    if (partsOf(header.layout).fileBytes === fstatSync(descriptor).size) return { kind: 'cache', header };
  } catch {
    // The text is damaged.
  }
  return { kind: 'foreign' };
}

/** Marks an empty file as ours. A write within one page is not cut short by a kill. */
export function beginHeader(descriptor: number): void {
  const start = Buffer.alloc(TEXT_AT);
  MAGIC.copy(start);
  start.writeUInt32LE(VERSION, VERSION_AT);
  writeSync(descriptor, start, 0, start.length, 0);
}

export function finishHeader(descriptor: number, header: Header): void {
  const length = Buffer.alloc(TEXT_AT - LENGTH_AT);
  length.writeUInt32LE(writeSync(descriptor, JSON.stringify(header), TEXT_AT));
  writeSync(descriptor, length, 0, length.length, LENGTH_AT);
}
