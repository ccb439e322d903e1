/** Divides the budgets among shards, pages and the rest, so that all of it together stays within the cap. */
import { totalmem } from 'node:os';
import type { Config } from '../config.js';
import { BigCacheError } from '../errors.js';
import { HEADER_WORDS } from '../shard/entry.js';
import { usablePages } from '../shard/pages.js';
import { MAX_LOAD, SLOT_BYTES } from '../shard/table.js';
import { type ControlShape, controlBytes } from '../threads/control.js';

const KiB = 2 ** 10;
const MiB = 2 ** 20;
const GiB = 2 ** 30;

/** On Node 20 a view ends at 4 GiB. */
const MAX_SHARD_BYTES = 4 * GiB;
const MIN_SHARD_BYTES = 6 * KiB;
const DEFAULT_SHARDS = 32;
const MAX_DEFAULT_SHARDS = 1024;
/** Large caches get shards of about this size, which bounds the pause when an index grows or is rebuilt. */
const PREFERRED_SHARD_BYTES = 128 * MiB;
/** With a cost budget, a shard gets at least this much of it, so that its policy has enough to choose from. */
const SHARD_COST = 1024;
const MIN_PAGE_BYTES = 256;
const MAX_PAGE_BYTES = 16 * KiB;
const PAGES_PER_SHARD = 256;
/** Hints commit no more than this. */
const MAX_HINTED_BYTES = GiB;
/** Lengths are kept in 31 bits. */
const MAX_ENTRY_BYTES = 2 * GiB - 8;

/** Pages that writes leave free, for entries that move. */
export const SPARE_PAGES = 2;
/** A shard with one entry in it also has a page of index, and one at the young end of each ring. */
const FIXED_PAGES = 1 + 3 + SPARE_PAGES;

export interface Geometry extends ControlShape {
  readonly capped: boolean;
  /** What each data shard may grow to. */
  readonly shardBytes: number;
  readonly pageBytes: number;
  /** The same for the shard of invalidations. */
  readonly tagBytes: number;
  readonly tagPageBytes: number;
  /** The most pages that a shard's sketch may take. */
  readonly sketchPages: number;
  /** The size of the largest entry, in words. */
  readonly maxEntryWords: number;
}

const clamp = (value: number, low: number, high: number): number => Math.max(low, Math.min(high, value));
const floorTo = (value: number, unit: number): number => Math.floor(value / unit) * unit;
const powerOfTwoBelow = (value: number): number => 2 ** Math.floor(Math.log2(Math.max(1, value)));
const pageFor = (bytes: number): number =>
  clamp(powerOfTwoBelow(bytes / PAGES_PER_SHARD), MIN_PAGE_BYTES, MAX_PAGE_BYTES);

function layOut(config: Config, shards: number, listening: boolean): Geometry {
  const cap = Math.floor((config.hardMaxCacheSize ?? 0) * MiB);
  const capped = config.hardMaxCacheSize !== undefined && config.hardMaxCacheSize > 0;
  // Without a cap, address space is reserved for twice the machine's memory, as keys never spread quite evenly.
  const budget = capped ? cap : Math.max(2 * totalmem(), shards * 64 * MiB);
  const shape: ControlShape = {
    shards,
    seats: clamp(Math.floor(budget / (8 * KiB)), 64, 1024),
    blocks: clamp(floorTo(budget / (128 * KiB), 8), 16, 256),
    outboxBytes: listening ? clamp(floorTo(budget / shards / 64, 64), 256, 64 * KiB) : 0,
  };
  const tagBytes = clamp(floorTo(budget / 128, 4 * KiB), 8 * KiB, 16 * MiB);
  const share = (budget - controlBytes(shape) - tagBytes) / shards;
  if (capped && share > MAX_SHARD_BYTES) {
    throw new BigCacheError(
      'ERR_CONFIG',
      `hardMaxCacheSize ${config.hardMaxCacheSize} with ${shards} shards would pass the limit of 4 GiB a shard; ` +
        'use more shards or a lower cap',
    );
  }
  // A small cost budget means few entries, whose index and sketch should not take large pages.
  // A sketch rounds its size down to whole pages, and loses hits if that takes half of it.
  const expected = Math.max((config.maxCost ?? Infinity) / shards, 512) * (config.policy === 'tinylfu' ? KiB / 2 : KiB);
  const pageBytes = pageFor(Math.min(share, expected));
  const pages = Math.floor(Math.min(share, MAX_SHARD_BYTES - pageBytes) / pageBytes);
  const sketchPages = config.policy === 'tinylfu' ? Math.max(1, Math.floor(pages / 10)) : 0;
  const entryBytes = (usablePages(pages, pageBytes) - FIXED_PAGES - sketchPages) * pageBytes;
  return {
    ...shape,
    capped,
    shardBytes: pages * pageBytes,
    pageBytes,
    tagBytes,
    tagPageBytes: Math.min(pageFor(tagBytes), 4 * KiB),
    sketchPages,
    maxEntryWords: (Math.min(entryBytes, MAX_ENTRY_BYTES) / 4) | 0,
  };
}

function defaultLayout(config: Config, listening: boolean): Geometry {
  const cap = (config.hardMaxCacheSize ?? 0) * MiB;
  const bySize = clamp(powerOfTwoBelow(cap / PREFERRED_SHARD_BYTES), DEFAULT_SHARDS, MAX_DEFAULT_SHARDS);
  const byCost = Math.max(powerOfTwoBelow((config.maxCost ?? Infinity) / SHARD_COST), powerOfTwoBelow(cap / GiB));
  // The promised value, with room for a key and a header beside it.
  const promisedBytes = Math.min(cap / 16, 8 * MiB) * (1 + 1 / 64) + KiB;
  for (let shards = Math.min(bySize, byCost); ; shards /= 2) {
    const geometry = layOut(config, shards, listening);
    if (shards === 1 || (geometry.shardBytes >= 32 * KiB && geometry.maxEntryWords * 4 >= promisedBytes))
      return geometry;
  }
}

export function chooseGeometry(config: Config, listening: boolean): Geometry {
  const geometry =
    config.shards === undefined ? defaultLayout(config, listening) : layOut(config, config.shards, listening);
  if (geometry.shardBytes >= MIN_SHARD_BYTES) return geometry;
  throw new BigCacheError(
    'ERR_CONFIG',
    `hardMaxCacheSize ${config.hardMaxCacheSize} leaves less than ${MIN_SHARD_BYTES / KiB} KiB for each of ` +
      `${geometry.shards} shards; raise it${geometry.shards > 1 ? ', or use fewer shards' : ''}`,
  );
}

/** The pages that each data shard starts with, by the hints. */
export function firstAllocation(config: Config, geometry: Geometry): { indexPages: number; freePages: number } {
  const { shards, pageBytes } = geometry;
  const entries = (config.maxEntriesInWindow ?? 0) / shards;
  const entryBytes = (config.maxEntrySize ?? 0) + HEADER_WORDS * 4;
  const bytes = Math.min(geometry.shardBytes / 2, MAX_HINTED_BYTES / shards);
  const held = Math.min(entries, bytes / entryBytes);
  return {
    indexPages: Math.max(1, Math.floor((held * SLOT_BYTES) / MAX_LOAD / pageBytes)),
    freePages: Math.floor((held * entryBytes) / pageBytes),
  };
}
