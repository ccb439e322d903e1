/**
 * The control buffer: all shared state that never grows. In order, it holds the version words, the fields below, the
 * shards' headers, the arenas' headers, the threads' slots, each shard's cost, and the named blocks.
 */
import { ARENA_HEADER_BYTES } from '../shard/arena.js';
import { HEADER_BYTES } from '../shard/header.js';
import { SLOT_BYTES } from './registry.js';

// Int32 fields. Those that every write reads are apart from those that change often.

/** Ties the buffer to its handle. */
export const IDENTITY = 0;
const FLAGS = 1;
/** Some entry has had a deadline. */
export const EXPIRING = 1;
/** There is a cap or a cost budget, so entries may be evicted. */
export const EVICTING = 2;
/** Some entry has had an account. */
export const ACCOUNTING = 4;
/** There has been a cost budget, or a thread that listened for Replaced. Either rules out the fast path of a write. */
export const WATCHED = 8;
/** Some view keeps decoded values, so writers raise the version of each key that they change. */
export const VERSIONED = 16;
/** The removals that some thread has callbacks for; see removal/reports.ts. */
export const LISTENING = 2;
/** The generation of the thread whose callbacks receive them, or 0. */
export const LISTENER = 3;
/** How seldom reads are sampled, or 0 if nobody watches them; and when a watcher was last seen. See inspect/sampling.ts. */
export const SAMPLING = 5;
export const WATCHER_SEEN_AT = 6;
/** Odd while the listener has been told of something in an outbox, and has not yet looked. */
export const OUTBOX_SIGNAL = 16;
/** The last ticket that a flush has drawn, and the last that the listener has served. */
export const FLUSH_ASKED = 17;
export const FLUSH_SERVED = 18;
/** The number of the last message between threads. */
export const LAST_MESSAGE = 19;
/** The words of the lock that guards changes to a named cache's settings. */
const SETTINGS_LOCK = 20;
const LOCK_WORDS = 3;
/** While the config changes: the generation of the thread that does the work, and when it last did some. */
export const CHANGER = 26;
export const CHANGED_AT = 27;
/** Set to 1 by the threads that call the cache meanwhile, so that the work leaves them time. */
export const CALLED = 28;
/** 1 if the thread that does the work also has calls to make, so that an idle one should take over. */
export const CHANGER_IS_BUSY = 29;
/** 1 while a call wants a retired shard's lock, so that the work lets go of it at once. It is only a hint. */
export const LOCK_WANTED = 30;

// Float64 fields.

/** The cost budget as `updateMaxCost` has set it, or 0. */
export const MAX_COST = 4;
/** From here on: the statistics as they stood at the last resetStats(). */
export const BASELINE = 16;

const FIELD_BYTES = 384;
const CACHE_LINE = 64;
export const COUNTER_BLOCK_BYTES = 256;
const BLOCK_NAME_BYTES = 8;
/** The invalidations and the messages each have a shard and an arena, whose headers follow those for users' entries. */
const INTERNAL_PARTS = 2;

/** The counts that fix the control buffer's layout. */
export interface ControlShape {
  /** Where it starts in its buffer: after the header of a file, and else at 0. */
  readonly controlAt: number;
  /** The shards and the arenas that the cache was made with, for users' entries. */
  readonly shards: number;
  readonly arenas: number;
  readonly slots: number;
  readonly blocks: number;
  /** How many version words the keys share. It is a power of two. */
  readonly versions: number;
}

/** The shards of a later config keep their headers and costs in a buffer of their own, of the same form. */
export const headersShape = (shards: number, arenas: number): ControlShape => ({
  controlAt: 0,
  shards,
  arenas,
  slots: 0,
  blocks: 0,
  versions: 0,
});

function offsets(shape: ControlShape) {
  const fields = shape.controlAt + shape.versions * Int32Array.BYTES_PER_ELEMENT;
  const shards = fields + FIELD_BYTES;
  const arenas = shards + (shape.shards + INTERNAL_PARTS) * HEADER_BYTES;
  const slots = arenas + (shape.arenas + INTERNAL_PARTS) * ARENA_HEADER_BYTES;
  const costs = slots + shape.slots * SLOT_BYTES;
  const names = costs + Math.ceil(((shape.shards + INTERNAL_PARTS) * 8) / CACHE_LINE) * CACHE_LINE;
  const blocks = names + shape.blocks * BLOCK_NAME_BYTES;
  return { fields, shards, arenas, slots, costs, names, blocks, end: blocks + shape.blocks * COUNTER_BLOCK_BYTES };
}

export const controlBytes = (shape: ControlShape): number => offsets(shape).end - shape.controlAt;

/** The Int32 fields of a control buffer. */
export const fieldsOf = (buffer: ArrayBufferLike, shape: ControlShape): Int32Array =>
  new Int32Array(buffer, offsets(shape).fields, FIELD_BYTES / 4);

/** Views of the control buffer's parts. */
export class Control {
  readonly words: Int32Array;
  readonly floats: Float64Array;
  readonly settingsLock: Int32Array;
  readonly shardHeaders: readonly Int32Array[];
  readonly arenaHeaders: readonly Int32Array[];
  readonly slots: Int32Array;
  readonly costs: Float64Array;
  readonly blockNames: BigInt64Array;
  readonly blocks: Int32Array;
  /** A version for each stripe of hashes. See VERSIONED. */
  readonly versions: Int32Array;

  constructor(buffer: ArrayBufferLike, shape: ControlShape) {
    const at = offsets(shape);
    const words = (start: number, end: number): Int32Array => new Int32Array(buffer, start, (end - start) / 4);
    const pieces = (start: number, end: number, bytes: number): Int32Array[] =>
      Array.from({ length: (end - start) / bytes }, (_, i) => words(start + i * bytes, start + (i + 1) * bytes));
    this.words = fieldsOf(buffer, shape);
    this.floats = new Float64Array(buffer, at.fields, FIELD_BYTES / 8);
    this.settingsLock = this.words.subarray(SETTINGS_LOCK, SETTINGS_LOCK + LOCK_WORDS);
    this.shardHeaders = pieces(at.shards, at.arenas, HEADER_BYTES);
    this.arenaHeaders = pieces(at.arenas, at.slots, ARENA_HEADER_BYTES);
    this.slots = words(at.slots, at.costs);
    this.costs = new Float64Array(buffer, at.costs, shape.shards + INTERNAL_PARTS);
    this.blockNames = new BigInt64Array(buffer, at.names, shape.blocks);
    this.blocks = words(at.blocks, at.end);
    this.versions = words(shape.controlAt, at.fields);
  }

  /** All headers that start with a lock. */
  get locks(): Int32Array[] {
    return [...this.shardHeaders, ...this.arenaHeaders, this.settingsLock];
  }

  has(flags: number): boolean {
    return (this.words[FLAGS]! & flags) !== 0;
  }

  /** Sets flags for good. Raised before a write takes its lock, they are seen by whoever sees that write. */
  raise(flags: number): void {
    if ((this.words[FLAGS]! & flags) !== flags) Atomics.or(this.words, FLAGS, flags);
  }
}
