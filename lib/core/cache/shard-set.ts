import type { Part, Region } from '../memory/memory.js';
import type { Arena } from '../shard/arena.js';
import { Shard } from '../shard/shard.js';
import { Control, controlBytes, headersShape } from '../threads/control.js';
import { Allocator } from './allocator.js';
import { arenaParts, type Geometry } from './geometry.js';
import type { Store } from './store.js';

/** An outbox borrows its pages under a number of its own, from here on. No two sets of shards share one. */
const OUTBOX_BORROWERS = 1 << 16;
const BORROWERS_PER_SET = 4096;
const SET_NUMBERS = 1 << 18;

/** Where the headers of a cache's later shards lie. */
export const headersPart = ({ headersAt, shards, arenas }: Geometry): Part => ({
  offset: headersAt,
  bytes: controlBytes(headersShape(shards, arenas)),
});

/**
 * The shards that hold users' entries under one geometry, with their arenas. A cache has one such set, and a second one
 * while a change of its config moves the entries.
 */
export class ShardSet {
  readonly geometry: Geometry;
  readonly arenas: readonly Arena[];
  readonly shards: readonly Shard[];
  readonly allocators: readonly Allocator[];
  /** The headers of the shards and the arenas, and the cost that each shard has published. */
  readonly control: Control;
  /** Undefined for a cache's first set, whose headers are in the control buffer. */
  readonly headers: Region | undefined;

  constructor(store: Store, geometry: Geometry, firstId: number) {
    const { shards: count, arenas: arenaCount, headersAt, pageBytes } = geometry;
    this.geometry = geometry;
    this.headers = headersAt === 0 ? undefined : store.connection.region(headersPart(geometry), false);
    const control = this.headers ? new Control(this.headers.buffer, headersShape(count, arenaCount)) : store.control;
    this.control = control;
    this.arenas = arenaParts(geometry).map((part, i) => store.arenaAt(part, pageBytes, control.arenaHeaders[i]!, i));
    const perArena = count / arenaCount;
    const firstBorrower = OUTBOX_BORROWERS + (Math.floor(headersAt / 2 ** 20) % SET_NUMBERS) * BORROWERS_PER_SET;
    this.shards = Array.from({ length: count }, (_, index) => {
      const place = {
        header: control.shardHeaders[index]!,
        arena: this.arenas[Math.floor(index / perArena)]!,
        borrower: index,
        overflow: store.overflow,
        outboxBorrower: firstBorrower + index,
        publishedCost: control.costs.subarray(index, index + 1),
      };
      return new Shard(firstId + index, place, store);
    });
    const families = this.arenas.map((): Allocator[] => []);
    this.allocators = this.shards.map((shard, index) => {
      const siblings = families[Math.floor(index / perArena)]!;
      siblings.push(new Allocator(shard, siblings, store.budget, geometry));
      return siblings.at(-1)!;
    });
  }

  get costs(): Float64Array {
    return this.control.costs.subarray(0, this.shards.length);
  }

  allocatorOf(hash: number): Allocator {
    return this.allocators[hash & (this.allocators.length - 1)]!;
  }
}
