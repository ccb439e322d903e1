import { readdirSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { type BigCache, engineOf, observe } from '../bigcache.js';
import type { Engine } from '../cache/engine.js';
import {
  END,
  endLoadsWhere,
  isListed,
  type Position,
  removeWhere,
  ScannedEntry,
  visitBatch,
} from '../cache/iterate.js';
import { hasCode } from '../errors.js';
import { FILE_PREFIX } from '../memory/file.js';
import { system } from '../memory/system.js';
import { INTERNAL_HASH_BIT } from '../shard/key.js';
import { holderOf, VERSION, WRITING } from '../shard/lock.js';
import { RemoveReason } from '../shard/reason.js';
import { NO_TIME, READING, type Shard } from '../shard/shard.js';
import { HASHES } from '../shard/table.js';
import { BUSY, withoutWaiting } from '../shard/waiting.js';
import { PID } from '../threads/registry.js';
import { ReadSampler } from './sampling.js';

/** A thread counts as stopped if it holds the same lock at so many looks, with this pause between them. */
const LOOKS = 15;
const LOOK_PAUSE_MS = 10;

/**
 * Work that goes on while it is iterated, a batch of entries at a time. Each step gives what it has found and the share
 * of the work that is done. It is BUSY if another thread holds the lock, and the next step then tries again.
 */
export type Steps<T> = Generator<{ readonly found: T[]; readonly done: number } | typeof BUSY, void>;

type Visit<T> = (shard: Shard, entries: number[]) => T[];

/**
 * A named cache as the operator's commands see it. It needs neither the cache's config nor its hasher, is no holder,
 * waits for no lock, and tells neither the statistics nor the policy of what it does.
 */
export class Inspector {
  readonly cache: BigCache;
  /** Whether an older release wrote the file. Its processes record no pids, sample no reads and follow no resize. */
  readonly isOlder: boolean;
  readonly #engine: Engine;

  /** The names of the files that may be caches, in this folder or else in the system's. */
  static names(directory: string | undefined): string[] {
    const files = (directory === undefined ? system.folders() : [directory]).flatMap((folder) => {
      try {
        return readdirSync(folder);
      } catch (error) {
        // The system's folder may be made only with the first cache.
        if (directory === undefined && hasCode(error, 'ENOENT')) return [];
        throw error;
      }
    });
    const names = files.filter((file) => file.startsWith(FILE_PREFIX)).map((file) => file.slice(FILE_PREFIX.length));
    return [...new Set(names)].sort();
  }

  /** Gives undefined if there is no such cache. */
  static open(name: string, directory: string | undefined): Inspector | undefined {
    const found = observe(name, directory);
    return found && new Inspector(found.cache, found.isOlder);
  }

  private constructor(cache: BigCache, isOlder: boolean) {
    this.cache = cache;
    this.isOlder = isOlder;
    this.#engine = engineOf(cache);
  }

  /** Whether processes have it open that `info()` cannot name. */
  get hasUnknownHolders(): boolean {
    const { settings, connection } = this.#engine.store;
    const slots = this.isOlder ? settings.frame.slots : 0;
    for (let slot = 1; slot < slots; slot++) if (connection.named!.isSlotTaken(slot)) return true;
    return false;
  }

  /** Whether its name is gone, or has passed to another cache. */
  get isUnlinked(): boolean {
    return !this.#engine.store.connection.named!.file.isStillAtPath();
  }

  /** The share that is done of a change of its config, or undefined if none is under way. */
  get changeDone(): number | undefined {
    const { change } = this.#engine.store.settings;
    const { move } = this.#engine.store;
    if (change === undefined) return undefined;
    return change.phase === 'release' ? 1 : change.group / (move?.groups ?? 1);
  }

  /** The pids of the living processes that hold a lock and do not let go. One that is not recorded is 0. */
  async stoppedHolders(): Promise<number[]> {
    const { threads, connection, locks } = this.#engine.store;
    let held = locks.map((header) => ({ header, slot: holderOf(header), version: header[VERSION] }));
    for (let look = 0; ; look++) {
      held = held.filter(
        ({ header, slot, version }) => slot !== 0 && holderOf(header) === slot && header[VERSION] === version,
      );
      if (held.length === 0 || look === LOOKS) break;
      await setTimeout(LOOK_PAUSE_MS);
    }
    const living = held.filter(({ slot }) => connection.named!.isSlotTaken(slot));
    return [...new Set(living.map(({ slot }) => threads.get(slot, PID)))];
  }

  /** Gives undefined if the cache's processes take no samples. */
  sampleReads(): ReadSampler | undefined {
    return this.isOlder ? undefined : new ReadSampler(this.#engine.store);
  }

  /** Finds what `describe` makes of each live entry, unless that is undefined. It runs under a lock, so keep it short. */
  describeAll<T>(describe: (entry: ScannedEntry) => T | undefined): Steps<T> {
    return this.#walk(READING, describeLive(describe));
  }

  /** The same for the entry of one key. If the cache has a hasher, that takes a look at all keys. */
  describeKey<T>(key: string, describe: (entry: ScannedEntry) => T): Steps<T> {
    const visit = describeLive((entry) => (entry.key() === key ? describe(entry) : undefined));
    return this.#engine.hasCustomHasher ? this.#walk(READING, visit) : this.#at([this.#hashOf(key)], READING, visit);
  }

  /** The key of a live entry with this hash, if there is one and its lock is free. */
  keyOfHash(hash: number): string | undefined {
    const keys = describeLive((entry) => entry.key());
    const visit: Visit<string> = (shard, entries) =>
      keys(
        shard,
        entries.filter((entry) => shard.hashOf(entry) === hash),
      );
    const [step] = this.#at([hash], READING, visit);
    return step === BUSY ? undefined : step!.found[0];
  }

  /** Removes the entries whose keys pass a test, and ends their loads. It finds the keys of those that were live. */
  *removeWhere(test: (key: string) => boolean): Steps<string> {
    const engine = this.#engine;
    // The loads end first. One that went on during the walk could store its result where the walk has already been.
    for (const shard of engine.store.eachShard()) {
      while (withoutWaiting(() => engine.run(() => shard.write(NO_TIME, endLoadsWhere, test))) === BUSY) yield BUSY;
    }
    yield* this.#walk(WRITING, remove(test));
  }

  /** The same for these keys. */
  removeKeys(keys: ReadonlySet<string>): Steps<string> {
    const isWanted = (key: string): boolean => keys.has(key);
    if (this.#engine.hasCustomHasher) return this.removeWhere(isWanted);
    // A load's lease goes first, so that the load cannot store its result after the entry has gone.
    const hashes = [...keys].map((key) => this.#hashOf(key)).flatMap((hash) => [hash ^ INTERNAL_HASH_BIT, hash]);
    return this.#at(hashes, WRITING, remove(isWanted));
  }

  #hashOf(key: string): number {
    return this.#engine.begin(key, NO_TIME).key.hash;
  }

  /** Visits all batches. */
  *#walk<T>(mode: number, visit: Visit<T>): Steps<T> {
    const { parts } = this.#engine.store;
    for (let part = 0; part < parts; part++) {
      for (let cursor = 0; cursor !== END; ) {
        const { found, next } = yield* this.#batch({ part, parts, cursor }, mode, visit);
        cursor = next;
        yield { found, done: (part + (next === END ? 1 : next / HASHES)) / parts };
      }
    }
  }

  /** Visits the batches that start at these hashes. */
  *#at<T>(hashes: readonly number[], mode: number, visit: Visit<T>): Steps<T> {
    const { parts } = this.#engine.store;
    for (const [index, hash] of hashes.entries()) {
      const { found } = yield* this.#batch({ part: hash & (parts - 1), parts, cursor: hash >>> 0 }, mode, visit);
      yield { found, done: (index + 1) / hashes.length };
    }
  }

  *#batch<T>(position: Position, mode: number, visit: Visit<T>): Generator<typeof BUSY, { found: T[]; next: number }> {
    for (const found: T[] = []; ; yield BUSY) {
      // A batch may lie in several shards. Another try sees again what the last one has seen, unless that removed it.
      if (mode === READING) found.length = 0;
      // Deadlines may be by a clock of the application's. No entry then counts as expired until a holder says so.
      const now = this.#engine.hasCustomClock ? NO_TIME : Date.now();
      const collect = (shard: Shard, entries: number[]): number => found.push(...visit(shard, entries));
      const next = withoutWaiting(() => this.#engine.run((store) => visitBatch(store, position, mode, now, collect)));
      if (next !== BUSY) return { found, next };
    }
  }
}

function describeLive<T>(describe: (entry: ScannedEntry) => T | undefined): Visit<T> {
  return (shard, entries) => {
    const found: T[] = [];
    for (const entry of entries) {
      if (!isListed(shard, entry) || !shard.isLive(entry)) continue;
      const description = describe(new ScannedEntry(shard.arena, entry));
      if (description !== undefined) found.push(description);
    }
    return found;
  };
}

function remove(test: (key: string) => boolean): Visit<string> {
  return (shard, entries) => removeWhere(shard, entries, test, RemoveReason.Deleted);
}
