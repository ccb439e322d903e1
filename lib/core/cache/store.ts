import { readLease } from '../load/lease-record.js';
import { Messages } from '../load/messages.js';
import { hasFakeTimers } from '../memory/timers.js';
import { Listener } from '../removal/listener.js';
import { Reports } from '../removal/reports.js';
import { Arena } from '../shard/arena.js';
import { INTERNAL, MAX_PLAIN_KEY_WORDS, META } from '../shard/entry.js';
import { Seed } from '../shard/key.js';
import { type Host, Shard } from '../shard/shard.js';
import { Slab } from '../shard/slab.js';
import { Invalidations } from '../tags/invalidations.js';
import { type Control, EVICTING, EXPIRING, WATCHED } from '../threads/control.js';
import { COLLISIONS, type Registry } from '../threads/registry.js';
import { slowXxhashNotice } from '../xxhash.js';
import { Allocator } from './allocator.js';
import { Blocks } from './blocks.js';
import { Budget } from './budget.js';
import { arenaBytes, fixedBytes } from './geometry.js';
import type { Connection } from './handle.js';
import type { Settings } from './settings.js';

/** The words of a plain entry's key are at most this share of a page, as an end of a page that is too short is lost. */
const PLAIN_KEY_SHARE = 1 / 8;

/** One thread's view of all the shared parts of a cache. However often the thread attaches, it has one of these. */
export class Store implements Host {
  readonly settings: Settings;
  readonly connection: Connection;
  readonly control: Control;
  readonly threads: Registry;
  readonly epoch: number;
  readonly seed: Seed;
  /** The longest key of an entry in the plain form. A user's hasher cannot run under a lock, and requests take an extra, so then there are none. */
  readonly plainKeyWords: number;
  /** Whether the policy hears of reads, and judges new keys. */
  readonly hasSketch: boolean;
  readonly shards: readonly Shard[];
  /** By the id of their shard. */
  readonly allocators: readonly Allocator[];
  readonly budget: Budget;
  readonly invalidations: Invalidations;
  readonly messages: Messages;
  readonly blocks: Blocks;
  readonly reports: Reports;
  /** No other cache's values are cut from it. */
  readonly slab = new Slab();
  /** Only in a thread that has callbacks. */
  listener: Listener | undefined = undefined;
  /** Hears of each deadline while a test's fake timers are installed. */
  onDeadline: ((due: number) => void) | undefined = undefined;
  /** Whether something has happened under a lock that a user's code must hear of after it. */
  hasNews = false;
  /** What `verbose` has to report. */
  readonly notes: string[] = [];
  /** The options that the logger has been told of. */
  readonly unknownOptions = new Set<string>();
  /** The data arenas, then that of invalidations, then the overflow. */
  private readonly arenas: readonly Arena[];
  /** For each data arena, the allocators of its shards. */
  private readonly families: readonly (readonly Allocator[])[];

  constructor(settings: Settings, connection: Connection, control: Control, threads: Registry) {
    const { shards: count, arenas: arenaCount, pageBytes } = settings;
    this.settings = settings;
    this.connection = connection;
    this.control = control;
    this.threads = threads;
    this.epoch = settings.epoch;
    this.seed = new Seed(...settings.seed);
    this.seed.onFirstLongKey = () => {
      const notice = slowXxhashNotice();
      if (notice !== undefined) this.note(notice);
    };
    this.plainKeyWords =
      settings.hasherProbe || settings.statsEnabled
        ? -1
        : Math.min(MAX_PLAIN_KEY_WORDS, (pageBytes / 4) * PLAIN_KEY_SHARE) | 0;
    this.hasSketch = settings.sketchPages !== 0;
    this.budget = new Budget(control, count, settings.maxCost);

    const sizes = [
      ...new Array<{ bytes: number; pageBytes: number }>(arenaCount).fill({ bytes: arenaBytes(settings), pageBytes }),
      { bytes: settings.tagBytes, pageBytes: settings.tagPageBytes },
      { bytes: settings.overflowBytes, pageBytes },
    ];
    this.arenas = sizes.map((size, i) => {
      const onGrowth = (bytes: number): void => this.note(`arena ${i} grew to ${bytes} bytes`);
      return new Arena(connection.regions[i]!, size, control.arenaHeaders[i]!, threads, onGrowth);
    });
    const overflow = this.arenas.at(-1)!;
    const shard = (id: number, arena: Arena): Shard => {
      const publishedCost = control.costs.subarray(id, id + 1);
      return new Shard(id, { header: control.shardHeaders[id]!, arena, overflow, publishedCost }, this);
    };
    const perArena = count / arenaCount;
    this.shards = Array.from({ length: count }, (_, id) => shard(id, this.arenas[Math.floor(id / perArena)]!));
    this.allocators = this.shards.map((each) => new Allocator(each, this.budget, settings));
    this.families = Array.from({ length: arenaCount }, (_, i) =>
      this.allocators.slice(i * perArena, (i + 1) * perArena),
    );
    this.invalidations = new Invalidations(shard(count, this.arenas[arenaCount]!), this.shards, this.seed);
    const messageShard = shard(count + 1, overflow);
    this.blocks = new Blocks(control, threads, messageShard);
    this.messages = new Messages(messageShard, control.words, threads, this.seed);
    this.reports = new Reports(control.words, threads, () => this.shards);
    if (settings.capped || this.budget.limited) control.raise(EVICTING);
    if (this.budget.limited) control.raise(WATCHED);
    if (settings.lifeWindow !== Infinity) control.raise(EXPIRING);
  }

  /** The bytes of shared memory that are allocated and count towards the cap. */
  get capacity(): number {
    const sum = this.arenas.reduce((bytes, arena) => bytes + arena.allocatedBytes, fixedBytes(this.settings));
    return sum - Math.max(0, this.arenas.at(-1)!.allocatedBytes - this.settings.outboxBytes);
  }

  shardOf(hash: number): Shard {
    return this.shards[hash & (this.shards.length - 1)]!;
  }

  /** The allocators of all shards in a shard's arena. */
  siblingsOf(shard: Shard): readonly Allocator[] {
    return this.families[Math.floor(shard.id / this.families[0]!.length)]!;
  }

  /** This thread's listener, which is made on first need. */
  listen(): Listener {
    this.listener ??= new Listener(this.reports, this.slab);
    return this.listener;
  }

  /** Must be called before a write gives an entry this deadline. */
  noteDeadline(deadline: number): void {
    if (deadline === Infinity) return;
    this.control.raise(EXPIRING);
    if (hasFakeTimers()) this.onDeadline?.(deadline);
  }

  note(message: string): void {
    if (!this.settings.verbose) return;
    this.notes.push(`bigcache: ${message}`);
    this.hasNews = true;
  }

  // What the shards ask of their host.

  get hasBudget(): boolean {
    return this.budget.limited;
  }

  get reasons(): number {
    return this.reports.reasons;
  }

  isInvalid(arena: Arena, entry: number): boolean {
    if (this.invalidations.isInvalid(arena, entry)) return true;
    if ((arena.words[entry + META]! & INTERNAL) === 0) return false;
    // Nobody else removes a lease whose thread has left, if its key is not asked for again.
    const { attempts, slot, generation } = readLease(arena, entry);
    return attempts > 0 && this.threads.generationOf(slot) !== generation;
  }

  reporting(shard: number, words: number): void {
    this.hasNews = true;
    if (this.listener?.isActive) this.listener.note(this.shards[shard]!);
    else this.reports.note(words);
  }

  reportFailed(): void {
    this.reports.noteFailure();
  }

  book(account: number, items: number, bytes: number, evictions: number): void {
    this.blocks.book(account, items, bytes, evictions);
  }

  recovered(shard: number, lost: number): void {
    this.note(`shard ${shard} recovered from a write that was cut short; ${lost} lost`);
  }

  collided(): void {
    this.threads.counters[COLLISIONS]!++;
  }
}
