/**
 * The start of a cache's file, which says what the file is. It is a stored format: see "The file of a named cache" in
 * docs/architecture.md. The control buffer follows it, and then the regions, which are holes until they are needed.
 */
import { fstatSync, readSync, writeSync } from 'node:fs';
import type { Boot } from './boot.js';
import type { Part } from './memory.js';

/** Regions start at multiples of this, the largest page size of any supported system. */
const MAPPING_ALIGNMENT = 64 * 1024;

// The magic, the version and the locks stay where they are in every version, so that releases recognize each other.
const MAGIC = Buffer.from('bigcache memory\n');
const VERSION_AT = 16;
export const VERSION = 2;
/** The length of the header's JSON text. It is written last, and until then the file holds no cache. */
const LENGTH_AT = 20;
/** Counts the changes to the description. Its lowest bit says which of the two copies is in force. */
export const REVISION_AT = 24;
const FIELDS_END = 28;
/** The header's text, and each copy of the description, starts a part of so many bytes. A zero ends the text. */
const TEXT_BYTES = 4096;
const TEXT_AT = TEXT_BYTES;
/** The header's text is short, and the rest of its part holds the samples of inspect/sampling.ts. */
export const SAMPLES_AT = TEXT_AT + 1024;
export const descriptionAt = (revision: number): number => (2 + (revision & 1)) * TEXT_BYTES;
export const HEADER_BYTES = 4 * TEXT_BYTES;

// Locks are taken on bytes of the file. They have nothing to do with what those bytes hold.
/** Exclusive, while a thread decides whether to join the cache or to make it, and while it makes it. */
export const OPENING_LOCK = 0;
/** Shared by all who have the cache open. */
export const USERS_LOCK = 1;
export const FIRST_SLOT_LOCK = 2;

/** What never changes in a file. */
export interface Header {
  /** Differs each time that a cache is made. */
  readonly id: string;
  readonly boot: Boot;
  readonly control: Part;
  /** The length that the file started with. It grows when the cache is reconfigured. */
  readonly fileBytes: number;
}

/** A file's header, and the description of its cache: a text that this layer keeps and does not look into. */
export interface StoredCache {
  readonly header: Header;
  readonly description: string;
}

export type Contents =
  | ({ readonly kind: 'cache' } & StoredCache)
  | { readonly kind: 'other version'; readonly version: number; readonly start: Buffer }
  | { readonly kind: 'unfinished' }
  | { readonly kind: 'foreign' };

export const alignForMapping = (bytes: number): number => Math.ceil(bytes / MAPPING_ALIGNMENT) * MAPPING_ALIGNMENT;

/** The text that starts at this offset of the file's first bytes. */
export function textAt(start: Buffer, offset: number): string {
  const text = start.subarray(offset, offset + TEXT_BYTES);
  return text.toString('utf8', 0, text.indexOf(0));
}

/** A text as it is stored. */
export function padded(text: string): Buffer {
  const bytes = Buffer.alloc(TEXT_BYTES);
  if (bytes.write(text) === TEXT_BYTES) throw new RangeError('bigcache: the description of the cache is too long');
  return bytes;
}

function readStart(descriptor: number): Buffer {
  const buffer = Buffer.alloc(HEADER_BYTES);
  return buffer.subarray(0, readSync(descriptor, buffer, 0, HEADER_BYTES, 0));
}

/** It takes no lock, so it reads until two readings agree: another process may be making or changing the cache. */
export function readContents(descriptor: number): Contents {
  for (;;) {
    const start = readStart(descriptor);
    const { size } = fstatSync(descriptor);
    const again = readStart(descriptor);
    // The samples change all the time while somebody watches, and are no part of what is parsed.
    const agree = (from: number, to?: number): boolean => start.subarray(from, to).equals(again.subarray(from, to));
    if (agree(0, SAMPLES_AT) && agree(descriptionAt(0))) return parse(start, size);
  }
}

function parse(start: Buffer, fileBytes: number): Contents {
  if (start.length === 0) return { kind: 'unfinished' };
  if (start.length < REVISION_AT || !start.subarray(0, MAGIC.length).equals(MAGIC)) return { kind: 'foreign' };
  const version = start.readUInt32LE(VERSION_AT);
  if (version <= VERSION && start.readUInt32LE(LENGTH_AT) === 0) return { kind: 'unfinished' };
  if (version !== VERSION) return { kind: 'other version', version, start };
  try {
    const header = JSON.parse(textAt(start, TEXT_AT)) as Header;
    const description = textAt(start, descriptionAt(start.readInt32LE(REVISION_AT)));
    JSON.parse(description);
    // Touching a mapping past the end of its file would be a SIGBUS.
    if (header.fileBytes <= fileBytes) return { kind: 'cache', header, description };
  } catch {
    // A text is damaged.
  }
  return { kind: 'foreign' };
}

/** A write within one page is not cut short by a kill, so these fields change together. */
function writeFields(descriptor: number, textLength: number): void {
  const fields = Buffer.alloc(FIELDS_END);
  MAGIC.copy(fields);
  fields.writeUInt32LE(VERSION, VERSION_AT);
  fields.writeUInt32LE(textLength, LENGTH_AT);
  writeSync(descriptor, fields, 0, fields.length, 0);
}

/** Marks an empty file as ours. */
export const beginHeader = (descriptor: number): void => writeFields(descriptor, 0);

/** Makes the file a cache of this version. Until the last write it is what it was: unfinished, or of version 1. */
export function finishHeader(descriptor: number, { header, description }: StoredCache): void {
  const text = JSON.stringify(header);
  writeSync(descriptor, padded(text), 0, TEXT_BYTES, TEXT_AT);
  writeSync(descriptor, padded(description), 0, TEXT_BYTES, descriptionAt(0));
  writeFields(descriptor, text.length);
}
