/**
 * The control buffer: all shared state that never grows. In order, it holds the fields below, the shards' headers,
 * the threads' seats, each shard's cost, the named blocks and the outboxes.
 */
import { HEADER_BYTES } from '../shard/header.js';
import { SEAT_BYTES } from './roster.js';

// Int32 fields. Those that every write reads are apart from those that change often.

/** Ties the buffer to its handle. */
export const IDENTITY = 0;
export const FLAGS = 1;
/** Some entry has had a deadline. */
export const EXPIRING = 1;
/** There is a cap or a cost budget, so entries may be evicted. */
export const EVICTING = 2;
/** Some entry has had an account. */
export const ACCOUNTING = 4;
/** The seat and the generation of the thread whose callbacks hear removals. The seat is 0 when nobody listens. */
export const LISTENER_SEAT = 2;
export const LISTENER_GENERATION = 3;
/** The edition of the channel that the listener hears; see removal/channel.ts. */
export const EDITION = 4;
/** 1 when the listener has been told that there is something in an outbox. */
export const BELL = 16;
/** The KiB that were posted to the listener and that it has not yet received. */
export const BACKLOG = 17;
/** The last ticket that a flush has drawn, and the last that the listener has served. */
export const FLUSH_ASKED = 18;
export const FLUSH_SERVED = 19;

// Float64 fields.

/** The cost budget, or Infinity. */
export const MAX_COST = 4;
/** From here on: the statistics as they stood at the last resetStats(). */
export const BASELINE = 16;

const FIELD_BYTES = 512;
const CACHE_LINE = 64;
export const BLOCK_BYTES = 256;
export const BLOCK_NAME_BYTES = 8;

/** The counts that fix the control buffer's layout. */
export interface ControlShape {
  /** The data shards. The shard of invalidations comes after them. */
  readonly shards: number;
  readonly seats: number;
  readonly blocks: number;
  /** The size of each data shard's outbox; 0 without removal callbacks. */
  readonly outboxBytes: number;
}

function offsets(shape: ControlShape) {
  const seats = FIELD_BYTES + (shape.shards + 1) * HEADER_BYTES;
  const costs = seats + shape.seats * SEAT_BYTES;
  const blockNames = costs + Math.ceil((shape.shards * 8) / CACHE_LINE) * CACHE_LINE;
  const blocks = blockNames + shape.blocks * BLOCK_NAME_BYTES;
  const outboxes = blocks + shape.blocks * BLOCK_BYTES;
  return { seats, costs, blockNames, blocks, outboxes, end: outboxes + shape.shards * shape.outboxBytes };
}

export const controlBytes = (shape: ControlShape): number => offsets(shape).end;

/** Views of the control buffer's parts. */
export class Control {
  readonly words: Int32Array;
  readonly floats: Float64Array;
  readonly headers: readonly Int32Array[];
  readonly seats: Int32Array;
  readonly costs: Float64Array;
  readonly blockNames: BigInt64Array;
  readonly blocks: Int32Array;
  readonly outboxes: Int32Array;

  constructor(buffer: SharedArrayBuffer, shape: ControlShape) {
    const at = offsets(shape);
    const words = (start: number, end: number): Int32Array => new Int32Array(buffer, start, (end - start) / 4);
    this.words = words(0, FIELD_BYTES);
    this.floats = new Float64Array(buffer, 0, FIELD_BYTES / 8);
    this.headers = Array.from({ length: shape.shards + 1 }, (_, i) =>
      words(FIELD_BYTES + i * HEADER_BYTES, FIELD_BYTES + (i + 1) * HEADER_BYTES),
    );
    this.seats = words(at.seats, at.costs);
    this.costs = new Float64Array(buffer, at.costs, shape.shards);
    this.blockNames = new BigInt64Array(buffer, at.blockNames, shape.blocks);
    this.blocks = words(at.blocks, at.outboxes);
    this.outboxes = words(at.outboxes, at.end);
  }

  has(flags: number): boolean {
    return (this.words[FLAGS]! & flags) !== 0;
  }

  /** Sets flags for good. Raised before a write takes its lock, they are seen by whoever sees that write. */
  raise(flags: number): void {
    if ((this.words[FLAGS]! & flags) !== flags) Atomics.or(this.words, FLAGS, flags);
  }
}
