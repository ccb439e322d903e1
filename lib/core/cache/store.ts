import { Chore } from '../chore.js';
import { readLease } from '../load/lease-record.js';
import { Messages } from '../load/messages.js';
import type { Part } from '../memory/memory.js';
import { Listener } from '../removal/listener.js';
import { Reports } from '../removal/reports.js';
import { Arena } from '../shard/arena.js';
import { INTERNAL, MAX_PLAIN_KEY_WORDS, META, PLAIN_WORDS } from '../shard/entry.js';
import { Seed } from '../shard/key.js';
import { breakLock } from '../shard/lock.js';
import { type Host, Shard } from '../shard/shard.js';
import { Slab } from '../shard/slab.js';
import { withoutWaiting } from '../shard/waiting.js';
import { Invalidations } from '../tags/invalidations.js';
import { type Control, EVICTING, EXPIRING, WATCHED } from '../threads/control.js';
import { COLLISIONS, type Registry } from '../threads/registry.js';
import { slowXxhashNotice } from '../xxhash.js';
import type { Allocator } from './allocator.js';
import { CounterBlocks } from './blocks.js';
import { Budget } from './budget.js';
import { type Geometry, leastTagBytes } from './geometry.js';
import type { Connection, Source } from './handle.js';
import { Move } from './move.js';
import { fromDescription, type Settings } from './settings.js';
import { ShardSet } from './shard-set.js';
import { TRIM_PAUSE_MS, trim } from './trim.js';

/** The words of a plain entry's key are at most this share of a page, as an end of a page that is too short is lost. */
const PLAIN_KEY_SHARE = 1 / 8;
/** After the system has refused memory, a cache that can evict does so for this long before it asks again. */
const REFUSAL_PAUSE_MS = 100;
/** The id of the two shards that hold no users' entries. */
const INTERNAL_SHARD = -1;
const NEVER_LENT = 2 ** 31 - 2;
const NO_REVISION = -1;

/**
 * One thread's view of all the shared parts of a cache. However often the thread attaches, it has one of these.
 *
 * Any process may change the settings of a named cache, and with them its shards. Each change raises the revision, one
 * shared word. `settings`, `shards` and `shardOf` compare it first, so a thread follows without a timer or a message.
 */
export class Store implements Host {
  readonly connection: Connection;
  readonly control: Control;
  readonly threads: Registry;
  readonly revisions: Int32Array;
  readonly epoch: number;
  readonly seed: Seed;
  readonly budget: Budget;
  /** The arena of messages and outboxes. */
  readonly overflow: Arena;
  readonly invalidations: Invalidations;
  readonly messages: Messages;
  readonly blocks: CounterBlocks;
  readonly reports: Reports;
  /** Gives back the memory that the overflow and the tags have taken beyond their part of the cap. */
  readonly trimming = new Chore(() => trim(this));
  /** No other cache's values are cut from it. */
  readonly slab = new Slab();

  /** The revision that the fields below belong to. */
  revision = NO_REVISION;
  /** The set that keys go to, or while entries move, the one that they move to. */
  set!: ShardSet;
  move: Move | undefined = undefined;
  /** By the id of their shard. A thread never uses an id twice, and those of sets that are gone leave holes. */
  readonly allocators: (Allocator | undefined)[] = [];
  /**
   * The longest key, in words, of an entry in the plain form. It is -1 where all entries need the extended form: with a
   * user's hasher they store their hash, since it cannot run under a lock, and with `statsEnabled` a count of reads.
   */
  plainKeyWords = 0;
  /** What each write needs of the settings, after `shardOf` has brought them up to date. */
  lifeWindow = Infinity;
  maxEntryWords = 0;
  countsRequests = false;
  /** Whether some policy is told of reads, and judges new keys. */
  hasSketch = false;

  /** Only in a thread that has callbacks. */
  listener: Listener | undefined = undefined;
  /** Is told of each deadline while a test's fake timers are installed. */
  onDeadline: ((due: number) => void) | undefined = undefined;
  /** Works on changes of the config. It is told when one is under way, and of each use of a key meanwhile. */
  changer: { wake(): void; onCall(): void } | undefined = undefined;
  /** Whether events wait for the callbacks or the logger, which must not run until the lock is free. */
  hasEvents = false;
  /** What the logger has yet to be told. */
  readonly notes: [level: 'info' | 'warn', message: string][] = [];
  /** The options that the logger has been told of. */
  readonly unknownOptions = new Set<string>();

  #settings: Settings;
  private list: readonly Shard[] = [];
  /** The revision, if no change is under way. */
  private settledRevision = NO_REVISION;
  /** The last set that has gone. Its headers stay mapped, since this thread may be about to take or free a lock there. */
  #gone: ShardSet | undefined;
  #hasReportedRefusal = false;

  constructor({ settings, isObserver }: Source, connection: Connection, control: Control, threads: Registry) {
    const { frame } = settings;
    this.#settings = settings;
    this.connection = connection;
    this.control = control;
    this.threads = threads;
    this.revisions = connection.memory.revision;
    this.epoch = settings.epoch;
    this.seed = new Seed(...settings.seed);
    this.seed.onFirstLongKey = () => {
      const notice = slowXxhashNotice();
      if (notice !== undefined) this.note(notice);
    };
    this.budget = new Budget(control);

    // The tags and the messages each have a shard and an arena, whose headers follow those of the first set.
    const internalArena = (part: Part & { pageBytes: number }, index: number): Arena =>
      this.arenaAt(part, part.pageBytes, control.arenaHeaders[frame.arenas + index]!);
    const internalShard = (arena: Arena, index: number): Shard => {
      const borrower = frame.shards + index;
      const header = control.shardHeaders[borrower]!;
      const publishedCost = control.costs.subarray(borrower, borrower + 1);
      // Nothing is ever reported from these shards, so their outboxes borrow nothing.
      const place = { header, arena, borrower, overflow: this.overflow, outboxBorrower: NEVER_LENT, publishedCost };
      return new Shard(INTERNAL_SHARD, place, this);
    };
    const tagArena = internalArena(frame.tags, 0);
    this.overflow = internalArena(frame.overflow, 1);
    const messageShard = internalShard(this.overflow, 1);
    this.invalidations = new Invalidations(internalShard(tagArena, 0), this, this.seed);
    this.blocks = new CounterBlocks(control, threads, messageShard);
    this.messages = new Messages(messageShard, threads, this.seed, () => this.trimSoon());
    this.reports = new Reports(control.words, threads, () => this.shards);

    this.#load();
    // The thread that had this slot before may have died with a lock, of any set that there is now.
    for (const header of this.locks) breakLock(header, threads.slot);
    if (isObserver) this.trimming.stop();
    else this.#prepare(tagArena);
  }

  get settings(): Settings {
    this.follow();
    return this.#settings;
  }

  /** The shards that hold users' entries. While entries move, the old ones come first. */
  get shards(): readonly Shard[] {
    this.follow();
    return this.list;
  }

  /** Hashes with the same remainder modulo this number lie in the same shard, in the old set and in the new one. */
  get parts(): number {
    this.follow();
    return Math.max(this.set.shards.length, this.move?.from.shards.length ?? 0);
  }

  get arenas(): Arena[] {
    this.follow();
    return [...(this.move?.from.arenas ?? []), ...this.set.arenas, this.invalidations.shard.arena, this.overflow];
  }

  /** All headers that start with a lock. */
  get locks(): Int32Array[] {
    this.follow();
    return [...new Set([this.control, this.move?.from.control, this.set.control])].flatMap((each) => each?.locks ?? []);
  }

  /** The bytes of shared memory that are allocated. */
  get capacity(): number {
    // The pages of removals that have been delivered are kept for a moment, in case more come. They go now.
    this.trimSoon();
    this.trimming.hurry();
    return this.arenas.reduce((bytes, arena) => bytes + arena.allocatedBytes, this.#settings.fixedBytes);
  }

  /** The shard that serves a key. It may be retired at any moment, so whoever uses it checks `isServing` afterwards. */
  shardOf(hash: number): Shard {
    if (this.revisions[0] !== this.settledRevision) return this.#shardDuringChange(hash);
    return this.list[hash & (this.list.length - 1)]!;
  }

  /** Gives each shard in turn, also those that a change adds meanwhile. An entry can only move to a later one. */
  *eachShard(): Generator<Shard, void> {
    for (let id = 0; ; id++) {
      const { shards } = this;
      id = Math.max(id, shards[0]!.id);
      const shard = shards[id - shards[0]!.id];
      if (shard === undefined) return;
      yield shard;
    }
  }

  /** Brings this thread's view up to date, if the settings have changed. It takes no lock. */
  follow(): void {
    if (this.revisions[0] !== this.revision) this.#load();
  }

  /** Maps an arena. One for users' entries has an `index` in its set. */
  arenaAt(part: Part, pageBytes: number, header: Int32Array, index?: number): Arena {
    const holdsEntries = index !== undefined;
    const evicts = holdsEntries && this.#settings.capped;
    const onGrowth = ({ failure, allocatedBytes }: Arena): void => {
      if (failure !== undefined && evicts) this.#reportRefusal(failure);
      else if (failure === undefined && holdsEntries) this.note(`arena ${index} grew to ${allocatedBytes} bytes`);
      else this.trimSoon();
    };
    const region = this.connection.region(part, holdsEntries);
    const retryMs = evicts ? REFUSAL_PAUSE_MS : 0;
    return new Arena({ region, header, threads: this.threads, pageBytes, part, retryMs, onGrowth });
  }

  trimSoon(): void {
    if (this.overflow.hasSurplus || this.invalidations.shard.arena.hasSurplus) this.trimming.start(TRIM_PAUSE_MS);
  }

  /** This thread's listener, which is made on first need. */
  listen(): Listener {
    this.listener ??= new Listener(this.reports, this.slab);
    return this.listener;
  }

  /** For the logger, if the cache is `verbose`. It may be called under a lock. */
  note(message: string): void {
    if (!this.#settings.verbose) return;
    this.notes.push(['info', `bigcache: ${message}`]);
    this.hasEvents = true;
  }

  // What the shards ask of their host.

  isInvalid(arena: Arena, entry: number): boolean {
    if (this.invalidations.isInvalid(arena, entry)) return true;
    if ((arena.words[entry + META]! & INTERNAL) === 0) return false;
    // Nobody else removes a lease whose thread has left, if its key is not asked for again.
    const { attempts, slot, generation } = readLease(arena, entry);
    return attempts > 0 && this.threads.generationOf(slot) !== generation;
  }

  reporting(shard: number, words: number): void {
    this.hasEvents = true;
    if (this.listener?.isActive) this.listener.note(this.allocators[shard]!.shard);
    else this.reports.note(words);
  }

  recovered(shard: number, lost: number): void {
    this.note(`shard ${shard} recovered from a write that was cut short; ${lost} lost`);
  }

  collided(): void {
    this.threads.counters[COLLISIONS]!++;
  }

  #reportRefusal({ message }: Error): void {
    if (this.#hasReportedRefusal) return;
    this.#hasReportedRefusal = this.hasEvents = true;
    this.notes.push(['warn', `bigcache: the cache cannot grow to its cap, and evicts within what it has: ${message}`]);
  }

  #shardDuringChange(hash: number): Shard {
    this.changer?.onCall();
    this.follow();
    return this.move?.shardOf(hash) ?? this.set.allocatorOf(hash).shard;
  }

  /** What a thread does once, unless it only looks. */
  #prepare(tagArena: Arena): void {
    const { control, budget } = this;
    const { capped, lifeWindow, frame } = this.#settings;
    if (capped || budget.limited) control.raise(EVICTING);
    if (budget.limited) control.raise(WATCHED);
    if (lifeWindow !== Infinity) control.raise(EXPIRING);
    this.connection.named?.expectAllocated(this.arenas.map(({ allocated }) => allocated));
    // Only the first to attach finds this to do, and whoever has the lock is doing it.
    withoutWaiting(() => tagArena.allocate(leastTagBytes(frame.tags.pageBytes)));
  }

  /** Takes on the settings that are in force. */
  #load(): void {
    const [description, revision] = this.connection.named?.readDescription() ?? [undefined, 0];
    const { cleanWindow, verbose, customClock } = this.#settings;
    const stored = description === undefined ? this.#settings : fromDescription(description);
    const { change } = stored;
    const leaving = change?.phase === 'release' ? undefined : change?.from;
    const known = [this.move?.from, this.set];
    const setOf = (geometry: Geometry): ShardSet => {
      const found = known.find((set) => set?.geometry.arenasAt === geometry.arenasAt);
      if (found !== undefined) return found;
      const made = new ShardSet(this, geometry, this.allocators.length);
      this.allocators.push(...made.allocators);
      return made;
    };
    const from = leaving && setOf(leaving);
    const set = setOf(stored);
    for (const each of known) if (each !== undefined && each !== from && each !== set) this.#drop(each);
    const sets = from ? [from, set] : [set];
    this.set = set;
    this.move = from && new Move(from, set, change!.phase === 'move' ? change!.group : -1);
    this.list = sets.flatMap(({ shards }) => shards);
    this.budget.configure(stored.maxCost, this.list[0]!.id, set.costs, from?.costs);

    // Until the last entry has moved, a write must suit both sets.
    const least = (figure: (geometry: Geometry) => number): number =>
      Math.min(...sets.map(({ geometry }) => figure(geometry)));
    const maxEntryWords = least((geometry) => geometry.maxEntryWords);
    this.#settings = { ...stored, maxEntryWords, cleanWindow, verbose, customClock };
    this.lifeWindow = stored.lifeWindow;
    this.maxEntryWords = maxEntryWords;
    this.countsRequests = stored.statsEnabled;
    const keyWords = least(({ pageBytes }) => (pageBytes / 4) * PLAIN_KEY_SHARE);
    this.plainKeyWords =
      stored.hasherProbe || stored.statsEnabled
        ? -1
        : Math.min(MAX_PLAIN_KEY_WORDS, keyWords, this.overflow.pageWords - PLAIN_WORDS) | 0;
    this.hasSketch = sets.some(({ geometry }) => geometry.sketchPages !== 0);
    const tags = this.invalidations.shard;
    tags.arena.limit = tags.arena.keptPages = tags.arena.pagesIn(stored.tagBytes);
    this.overflow.keptPages = this.overflow.pagesIn(stored.overflowBytes);

    const serving = from?.shards.filter((_, index) => this.move!.groupOf(index) > this.move!.group) ?? [];
    for (const shard of [...serving, ...set.shards, tags]) shard.revision = revision;
    this.revision = revision;
    this.settledRevision = change === undefined ? revision : NO_REVISION;
    if (change !== undefined) this.changer?.wake();
    this.trimSoon();
  }

  #drop(set: ShardSet): void {
    for (const { id } of set.shards) this.allocators[id] = undefined;
    for (const arena of set.arenas) arena.close();
    this.#gone?.headers?.close();
    this.#gone = set;
  }
}
