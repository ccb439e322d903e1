import type { Listener } from '../removal/listener.js';
import { Outbox } from '../removal/outbox.js';
import { LEASE, META } from '../shard/entry.js';
import { PARCEL_ENTRY } from '../shard/header.js';
import { type Host, NOT_STAGED } from '../shard/host.js';
import { Seed } from '../shard/key.js';
import type { RemoveReason } from '../shard/reason.js';
import { Shard } from '../shard/shard.js';
import { Invalidations } from '../tags/invalidations.js';
import type { Control } from '../threads/control.js';
import { COLLISIONS, type Roster } from '../threads/roster.js';
import { book } from './account.js';
import { Blocks } from './blocks.js';
import { Budget } from './budget.js';
import type { Memory, Settings } from './handle.js';
import { isAbandoned } from './lease.js';
import { Room } from './room.js';

/** One thread's view of a cache's shared memory. However often the thread attaches, it has one of these. */
export class Store implements Host {
  /** Held so that the thread keeps its seat for as long as anything can reach this store. */
  readonly attachment: object;
  readonly memory: Memory;
  readonly settings: Settings;
  readonly control: Control;
  readonly owners: Roster;
  readonly epoch: number;
  readonly reasons: number;
  readonly seed: Seed;
  readonly shards: readonly Shard[];
  /** By the index of their shard. */
  readonly rooms: readonly Room[];
  readonly budget: Budget;
  readonly invalidations: Invalidations;
  readonly blocks: Blocks;
  readonly outbox: Outbox;
  /** Only in the thread that was given callbacks. */
  listener: Listener | undefined = undefined;
  /** Whether something happened under a lock that a user's code must hear of after it. */
  pending = false;
  /** What `verbose` has to report. */
  readonly notes: string[] = [];

  constructor(memory: Memory, control: Control, roster: Roster, attachment: object) {
    const { settings, buffers } = memory;
    this.attachment = attachment;
    this.memory = memory;
    this.settings = settings;
    this.control = control;
    this.owners = roster;
    this.epoch = settings.epoch;
    this.reasons = settings.reasons;
    this.seed = new Seed(...settings.seed);
    this.budget = new Budget(control);
    this.blocks = new Blocks(control);
    this.outbox = new Outbox(memory.id, control, roster);
    const shard = (i: number, pageBytes: number, host: Host): Shard =>
      new Shard(i, buffers[i]!, pageBytes, control.headers[i]!, host);
    this.shards = Array.from({ length: settings.shards }, (_, i) => shard(i, settings.pageBytes, this));
    this.rooms = this.shards.map((each) => new Room(each, this.budget, settings));
    this.invalidations = new Invalidations(this, this.shards, (host) =>
      shard(settings.shards, settings.tagPageBytes, host),
    );
  }

  stage(shard: Shard, entry: number, reason: RemoveReason): number {
    this.pending = true;
    // A parcel that a dead thread may have posted already goes the same way again, so that a repeat is seen as one.
    if (this.listener === undefined || shard.header[PARCEL_ENTRY] !== 0) return this.outbox.stage(shard, entry, reason);
    this.listener.queue(shard.pages, entry, reason);
    return NOT_STAGED;
  }

  isVoid(shard: Shard, entry: number): boolean {
    const isLease = (shard.pages.words[entry + META]! & LEASE) !== 0;
    return this.invalidations.hides(shard.pages, entry) || (isLease && isAbandoned(shard.pages, entry, this.owners));
  }

  book(account: number, items: number, bytes: number, evictions: number): void {
    book(this.blocks, account, items, bytes, evictions);
  }

  wrote(shard: Shard): void {
    if (this.budget.limited) this.budget.publish(shard);
  }

  grew(shard: Shard, bytes: number): void {
    if (this.settings.verbose) this.note(`shard ${shard.index} grew to ${bytes} bytes`);
  }

  recovered(shard: Shard, lost: number): void {
    if (this.settings.verbose)
      this.note(`shard ${shard.index} recovered from a write that was cut short; ${lost} lost`);
  }

  collided(): void {
    this.owners.counters[COLLISIONS]!++;
  }

  private note(message: string): void {
    this.notes.push(`bigcache: ${message}`);
    this.pending = true;
  }
}
