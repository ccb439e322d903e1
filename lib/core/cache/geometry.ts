/** Divides the budgets among arenas, shards and pages, so that all of it together stays within the cap. */
import { totalmem } from 'node:os';
import type { Config } from '../config.js';
import { BigCacheError } from '../errors.js';
import { HEADER_BYTES } from '../memory/header.js';
import type { Part } from '../memory/memory.js';
import { SLOT_LOCK_BYTES } from '../memory/shared.js';
import { usablePages } from '../shard/arena.js';
import { SPARE_PAGES } from '../shard/shard.js';
import { type ControlShape, controlBytes, headersShape } from '../threads/control.js';
import { MAX_SLOTS } from '../threads/registry.js';

const KiB = 2 ** 10;
const MiB = 2 ** 20;
const GiB = 2 ** 30;

/** On Node 20 a view ends at 4 GiB. */
const MAX_ARENA_BYTES = 4 * GiB;
/** A write that lacks pages looks at every shard of its arena. */
const MAX_SHARDS_PER_ARENA = 32;
const MIN_SHARD_BYTES = 5 * KiB;
const DEFAULT_SHARDS = 32;
const MAX_DEFAULT_SHARDS = 1024;
/** Large caches get shards of about this size, which bounds the pause when an index grows or is rebuilt. */
const PREFERRED_SHARD_BYTES = 128 * MiB;
/** With a cost budget, a shard gets at least this much of it, so that its policy has enough to choose from. */
const SHARD_COST = 1024;
const MIN_PAGE_BYTES = 256;
/** Entries that move to new shards may have been laid out for any page, and this one holds the longest prefix. */
const MIN_LATER_PAGE_BYTES = 512;
const MAX_PAGE_BYTES = 16 * KiB;
const PAGES_PER_SHARD = 256;
/** Lengths are kept in 31 bits. */
const MAX_ENTRY_BYTES = 2 * GiB - 8;
/** Beside its largest entry, a shard needs a page of index and its spare pages. */
const FIXED_PAGES = 1 + SPARE_PAGES;

const MAX_TAG_ARENA_BYTES = 16 * MiB;
/** The shard of invalidations works with this many pages, or with 8 KiB if that is more. */
const MIN_TAG_PAGES = 8;

/** The overflow arena holds messages, and with callbacks the removals that wait. It is allocated only as it is used. */
const MESSAGE_BYTES = 64 * MiB;
const BACKLOG_BYTES = 512 * MiB;
/** The most pages for each shard that it keeps within the cap. A listener that keeps up needs no more. */
const OVERFLOW_PAGES = 4;

/** Regions start at multiples of a huge page. The system allocates each in whole small pages. */
const REGION_ALIGNMENT = 2 * MiB;
const SYSTEM_PAGE_BYTES = 4 * KiB;

/** The parts of a cache that stay where they are for all its life, whatever its config becomes. */
export interface Frame extends ControlShape {
  /** Where the control buffer starts: after the header of a file, and else at 0. */
  readonly controlAt: number;
  /** The regions of the two arenas that hold no users' entries. */
  readonly tags: Part & { readonly pageBytes: number };
  readonly overflow: Part & { readonly pageBytes: number };
}

/** How a cache's memory is divided under one config. In a named cache it is stored, and never computed again. */
export interface Geometry {
  readonly frame: Frame;
  readonly capped: boolean;
  readonly policy: 'fifo' | 'tinylfu';
  /** 0 if the sketch sizes itself. */
  readonly numCounters: number;
  /** The shards and the arenas that hold users' entries. */
  readonly shards: number;
  readonly arenas: number;
  /** Where their headers lie. It is 0 for a cache's first shards, whose headers are in the control buffer. */
  readonly headersAt: number;
  /** Where the first arena lies, and the distance from each to the next. */
  readonly arenasAt: number;
  readonly arenaStride: number;
  /** A shard's even share of its arena. It may borrow more. */
  readonly shardBytes: number;
  readonly pageBytes: number;
  /** The rest of the cap: what is allocated from the start, the limit of the tags' arena, and what the overflow keeps. */
  readonly fixedBytes: number;
  readonly tagBytes: number;
  readonly overflowBytes: number;
  /** The most pages that a shard's sketch may take. */
  readonly sketchPages: number;
  /** The size of the largest entry, in words. */
  readonly maxEntryWords: number;
}

/** What a geometry depends on beside the config. */
export interface Circumstances {
  readonly isNamed: boolean;
  readonly hasCallbacks: boolean;
  /** The geometry that this one replaces. */
  readonly before?: Geometry;
}

const clamp = (value: number, low: number, high: number): number => Math.max(low, Math.min(high, value));
const floorTo = (value: number, unit: number): number => Math.floor(value / unit) * unit;
const aligned = (offset: number): number => Math.ceil(offset / REGION_ALIGNMENT) * REGION_ALIGNMENT;
const powerOfTwoBelow = (value: number): number => 2 ** Math.floor(Math.log2(Math.max(1, value)));
const pageFor = (bytes: number): number =>
  clamp(powerOfTwoBelow(bytes / PAGES_PER_SHARD), MIN_PAGE_BYTES, MAX_PAGE_BYTES);

/** The regions of the arenas that hold users' entries. */
export function arenaParts({ arenas, arenasAt, arenaStride, shards, shardBytes }: Geometry): Part[] {
  const bytes = (shardBytes * shards) / arenas;
  return Array.from({ length: arenas }, (_, i) => ({ offset: arenasAt + i * arenaStride, bytes }));
}

export const allParts = (geometry: Geometry): Part[] => [
  ...arenaParts(geometry),
  geometry.frame.tags,
  geometry.frame.overflow,
];

/** The length of a file that holds all parts. */
export const fileBytesOf = (geometry: Geometry): number =>
  aligned(Math.max(...allParts(geometry).map(({ offset, bytes }) => offset + bytes)));

/** The bytes of the tags' arena that are allocated from the start, so that an invalidation never needs new memory. */
export const leastTagBytes = (pageBytes: number): number => Math.max(8 * KiB, MIN_TAG_PAGES * pageBytes);

function layOut(config: Config, shards: number, { isNamed, hasCallbacks, before }: Circumstances): Geometry {
  const cap = Math.floor((config.hardMaxCacheSize ?? 0) * MiB);
  const capped = config.hardMaxCacheSize !== undefined && config.hardMaxCacheSize > 0;
  // Without a cap, address space is reserved for twice the machine's memory, as keys never spread quite evenly.
  const budget = capped ? cap : Math.max(2 * totalmem(), shards * 64 * MiB);
  const fewestArenas = Math.max(budget / MAX_ARENA_BYTES, shards / MAX_SHARDS_PER_ARENA);
  const arenas = clamp(2 ** Math.ceil(Math.log2(fewestArenas)), 1, shards);
  const control = before?.frame ?? {
    shards,
    arenas,
    slots: clamp(Math.floor(budget / (8 * KiB)), 64, MAX_SLOTS),
    blocks: clamp(floorTo(budget / (128 * KiB), 8), 16, 256),
    versions: clamp(powerOfTwoBelow(budget / KiB), 64, 16_384),
    controlAt: isNamed ? HEADER_BYTES : 0,
  };
  const headerBytes = before === undefined ? 0 : controlBytes(headersShape(shards, arenas));
  // A file has its header, and a partly used page at the end of each part. Under 1 MiB they would leave too little.
  const fileOverhead = budget < MiB ? 0 : control.controlAt + (arenas + 4) * SYSTEM_PAGE_BYTES;
  // The headers of the set before this one are kept, for the threads that are still on their way to one of its locks.
  const keptBytes = before?.headersAt
    ? controlBytes(headersShape(before.shards, before.arenas)) + SYSTEM_PAGE_BYTES
    : 0;
  const fixedBytes =
    controlBytes(control) + headerBytes + keptBytes + (isNamed ? fileOverhead : control.slots * SLOT_LOCK_BYTES);
  const tagBytes = clamp(
    floorTo(budget / 128, 4 * KiB),
    leastTagBytes(before?.frame.tags.pageBytes ?? 0),
    before?.frame.tags.bytes ?? MAX_TAG_ARENA_BYTES,
  );
  const share = (budget - fixedBytes - tagBytes) / shards;
  if (capped && share > MAX_ARENA_BYTES) {
    throw new BigCacheError(
      'ERR_CONFIG',
      `hardMaxCacheSize ${config.hardMaxCacheSize} with ${shards} shards would pass the limit of 4 GiB a shard; ` +
        'the cap is in MiB, not bytes, so give a lower one, or use more shards',
    );
  }
  // A small cost budget means few entries, whose index and sketch should not take large pages.
  // A sketch rounds its size down to whole pages, and loses hits if that takes half of it.
  const expected = Math.max((config.maxCost ?? Infinity) / shards, 512) * (config.policy === 'tinylfu' ? KiB / 2 : KiB);
  const pageBytes = Math.max(pageFor(Math.min(share, expected)), before === undefined ? 0 : MIN_LATER_PAGE_BYTES);
  // Messages alone get a page for each shard, unless the cache is tiny.
  const overflowPages = hasCallbacks
    ? Math.min(OVERFLOW_PAGES, Math.ceil(share / pageBytes / 64))
    : Number(share >= PAGES_PER_SHARD * pageBytes);
  const mostPages = Math.floor(((MAX_ARENA_BYTES / pageBytes - 1) * arenas) / shards);
  const pages = Math.min(Math.floor(share / pageBytes) - overflowPages, mostPages);
  const sketchPages = config.policy === 'tinylfu' ? Math.max(1, Math.floor(pages / 10)) : 0;
  // A shard that has siblings can borrow what the descriptors take of its share.
  const ownPages = arenas === shards ? usablePages(pages, pageBytes) : pages;
  const entryBytes = Math.min((ownPages - FIXED_PAGES - sketchPages) * pageBytes, MAX_ENTRY_BYTES);

  // Each region follows the one before it. A later geometry starts at the end of the file.
  let end = before === undefined ? aligned(control.controlAt + controlBytes(control)) : fileBytesOf(before);
  const next = (bytes: number): Part => {
    const offset = end;
    end = aligned(end + bytes);
    return { offset, bytes };
  };
  const backlogBytes = hasCallbacks ? floorTo(Math.max(BACKLOG_BYTES, entryBytes), MiB) : 0;
  const frame = before?.frame ?? {
    ...control,
    // A named cache may grow, and then wants more room for invalidations.
    tags: { ...next(isNamed ? MAX_TAG_ARENA_BYTES : tagBytes), pageBytes: Math.min(pageFor(tagBytes), 4 * KiB) },
    overflow: { ...next(MESSAGE_BYTES + backlogBytes), pageBytes },
  };
  return {
    frame,
    capped,
    policy: config.policy ?? 'fifo',
    numCounters: config.numCounters ?? 0,
    shards,
    arenas,
    headersAt: before === undefined ? 0 : next(headerBytes).offset,
    arenasAt: end,
    arenaStride: aligned((pages * pageBytes * shards) / arenas),
    shardBytes: pages * pageBytes,
    pageBytes,
    fixedBytes,
    tagBytes,
    overflowBytes: shards * overflowPages * pageBytes,
    sketchPages,
    maxEntryWords: (entryBytes / 4) | 0,
  };
}

function defaultLayout(config: Config, circumstances: Circumstances): Geometry {
  const cap = (config.hardMaxCacheSize ?? 0) * MiB;
  const bySize = clamp(powerOfTwoBelow(cap / PREFERRED_SHARD_BYTES), DEFAULT_SHARDS, MAX_DEFAULT_SHARDS);
  const byCost = Math.max(powerOfTwoBelow((config.maxCost ?? Infinity) / SHARD_COST), powerOfTwoBelow(cap / GiB));
  // The promised value, with room for a key and a header beside it.
  const promisedBytes = Math.min(cap / 16, 8 * MiB) * (1 + 1 / 64) + KiB;
  for (let shards = Math.min(bySize, byCost); ; shards /= 2) {
    const geometry = layOut(config, shards, circumstances);
    const isRoomy = geometry.shardBytes >= 32 * KiB && geometry.maxEntryWords * 4 >= promisedBytes;
    if (shards === 1 || isRoomy) return geometry;
  }
}

export function chooseGeometry(config: Config, circumstances: Circumstances): Geometry {
  const { shards } = config;
  const geometry = shards === undefined ? defaultLayout(config, circumstances) : layOut(config, shards, circumstances);
  if (geometry.shardBytes >= MIN_SHARD_BYTES) return geometry;
  throw new BigCacheError(
    'ERR_CONFIG',
    `hardMaxCacheSize ${config.hardMaxCacheSize} leaves less than ${MIN_SHARD_BYTES / KiB} KiB for each of ` +
      `${geometry.shards} shards; raise it${geometry.shards > 1 ? ', or use fewer shards' : ''}`,
  );
}
