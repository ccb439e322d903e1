/** Divides the budgets among arenas, shards and pages, so that all of it together stays within the cap. */
import { totalmem } from 'node:os';
import type { Config } from '../config.js';
import { BigCacheError } from '../errors.js';
import type { Layout } from '../memory/memory.js';
import { SLOT_LOCK_BYTES } from '../memory/shared.js';
import { usablePages } from '../shard/arena.js';
import { SPARE_PAGES } from '../shard/shard.js';
import { type ControlShape, controlBytes } from '../threads/control.js';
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
const MAX_PAGE_BYTES = 16 * KiB;
const PAGES_PER_SHARD = 256;
/** Lengths are kept in 31 bits. */
const MAX_ENTRY_BYTES = 2 * GiB - 8;
/** Beside its largest entry, a shard needs a page of index and its spare pages. */
const FIXED_PAGES = 1 + SPARE_PAGES;

/** The overflow arena holds messages, and with callbacks the removals that wait. It is allocated only as it is used. */
const MESSAGE_BYTES = 64 * MiB;
const BACKLOG_BYTES = 512 * MiB;
/** With callbacks, this many pages of it for each shard count towards the cap. A listener that keeps up needs no more. */
const OUTBOX_PAGES = 4;

export interface Geometry extends ControlShape {
  readonly capped: boolean;
  /** A data shard's even share of its arena. It may borrow more. */
  readonly shardBytes: number;
  readonly pageBytes: number;
  /** The same for the shard of invalidations, which has an arena to itself. */
  readonly tagBytes: number;
  readonly tagPageBytes: number;
  /** What the overflow arena may grow to, and the part of that which lies within the cap. */
  readonly overflowBytes: number;
  readonly outboxBytes: number;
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

/** The bytes that are allocated from the start. */
export const fixedBytes = (shape: ControlShape): number => controlBytes(shape) + shape.slots * SLOT_LOCK_BYTES;

export const arenaBytes = ({ shardBytes, shards, arenas }: Geometry): number => (shardBytes * shards) / arenas;

/** The regions are the data arenas, then the arena of invalidations, then the overflow. */
export const layoutOf = (geometry: Geometry): Layout => ({
  controlBytes: controlBytes(geometry),
  regionBytes: [...new Array(geometry.arenas).fill(arenaBytes(geometry)), geometry.tagBytes, geometry.overflowBytes],
  slots: geometry.slots,
});

function layOut(config: Config, shards: number, hasCallbacks: boolean): Geometry {
  const cap = Math.floor((config.hardMaxCacheSize ?? 0) * MiB);
  const capped = config.hardMaxCacheSize !== undefined && config.hardMaxCacheSize > 0;
  // Without a cap, address space is reserved for twice the machine's memory, as keys never spread quite evenly.
  const budget = capped ? cap : Math.max(2 * totalmem(), shards * 64 * MiB);
  const fewestArenas = Math.max(budget / MAX_ARENA_BYTES, shards / MAX_SHARDS_PER_ARENA);
  const shape: ControlShape = {
    shards,
    arenas: clamp(2 ** Math.ceil(Math.log2(fewestArenas)), 1, shards),
    slots: clamp(Math.floor(budget / (8 * KiB)), 64, MAX_SLOTS),
    blocks: clamp(floorTo(budget / (128 * KiB), 8), 16, 256),
    versions: clamp(powerOfTwoBelow(budget / KiB), 64, 16_384),
  };
  const tagBytes = clamp(floorTo(budget / 128, 4 * KiB), 8 * KiB, 16 * MiB);
  const share = (budget - fixedBytes(shape) - tagBytes) / shards;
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
  const pageBytes = pageFor(Math.min(share, expected));
  const outboxPages = hasCallbacks ? Math.min(OUTBOX_PAGES, Math.ceil(share / pageBytes / 64)) : 0;
  const mostPages = Math.floor(((MAX_ARENA_BYTES / pageBytes - 1) * shape.arenas) / shards);
  const pages = Math.min(Math.floor(share / pageBytes) - outboxPages, mostPages);
  const sketchPages = config.policy === 'tinylfu' ? Math.max(1, Math.floor(pages / 10)) : 0;
  // A shard that has siblings can borrow what the descriptors take of its share.
  const ownPages = shape.arenas === shards ? usablePages(pages, pageBytes) : pages;
  const entryBytes = Math.min((ownPages - FIXED_PAGES - sketchPages) * pageBytes, MAX_ENTRY_BYTES);
  return {
    ...shape,
    capped,
    shardBytes: pages * pageBytes,
    pageBytes,
    tagBytes,
    tagPageBytes: Math.min(pageFor(tagBytes), 4 * KiB),
    overflowBytes: MESSAGE_BYTES + (hasCallbacks ? floorTo(Math.max(BACKLOG_BYTES, entryBytes), MiB) : 0),
    outboxBytes: shards * outboxPages * pageBytes,
    sketchPages,
    maxEntryWords: (entryBytes / 4) | 0,
  };
}

function defaultLayout(config: Config, hasCallbacks: boolean): Geometry {
  const cap = (config.hardMaxCacheSize ?? 0) * MiB;
  const bySize = clamp(powerOfTwoBelow(cap / PREFERRED_SHARD_BYTES), DEFAULT_SHARDS, MAX_DEFAULT_SHARDS);
  const byCost = Math.max(powerOfTwoBelow((config.maxCost ?? Infinity) / SHARD_COST), powerOfTwoBelow(cap / GiB));
  // The promised value, with room for a key and a header beside it.
  const promisedBytes = Math.min(cap / 16, 8 * MiB) * (1 + 1 / 64) + KiB;
  for (let shards = Math.min(bySize, byCost); ; shards /= 2) {
    const geometry = layOut(config, shards, hasCallbacks);
    const isRoomy = geometry.shardBytes >= 32 * KiB && geometry.maxEntryWords * 4 >= promisedBytes;
    if (shards === 1 || isRoomy) return geometry;
  }
}

export function chooseGeometry(config: Config, hasCallbacks: boolean): Geometry {
  const geometry =
    config.shards === undefined ? defaultLayout(config, hasCallbacks) : layOut(config, config.shards, hasCallbacks);
  if (geometry.shardBytes >= MIN_SHARD_BYTES) return geometry;
  throw new BigCacheError(
    'ERR_CONFIG',
    `hardMaxCacheSize ${config.hardMaxCacheSize} leaves less than ${MIN_SHARD_BYTES / KiB} KiB for each of ` +
      `${geometry.shards} shards; raise it${geometry.shards > 1 ? ', or use fewer shards' : ''}`,
  );
}
