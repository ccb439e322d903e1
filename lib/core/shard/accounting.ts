import * as layout from './entry.js';
import * as field from './header.js';
import { RemoveReason } from './reason.js';
import type { Host, Shard } from './shard.js';

/** An age this close to 2^32 means that the clock went back. */
const NEGATIVE_AGE = 2 ** 32 - 2 ** 28;

/** Counts and reports the entries that leave a shard, so that each one stored is held, removed or known to be lost. */
export class Accounting {
  readonly #shard: Shard;
  readonly #host: Host;

  constructor(shard: Shard, host: Host) {
    this.#shard = shard;
    this.#host = host;
  }

  /** Adds a new value to its account, if it has one. */
  enter(entry: number): void {
    this.#addToAccount(entry, 1, 0);
  }

  /** Flags an entry DEAD, reports it and counts it. The index and the ring are left to the caller. */
  retire(entry: number, reason: RemoveReason): void {
    // The commit comes first. If the thread dies before the report, the entry counts as lost; if it dies between the
    // report and the count, the recovery takes the count from the report.
    const meta = Atomics.or(this.#shard.arena.words, entry + layout.META, layout.DEAD);
    if ((meta & layout.UNLISTED) !== 0) return;
    if (this.isReported(reason)) this.#report(entry, reason);
    else this.#shard.totals[field.REMOVED]!++;
    if (reason < RemoveReason.Deleted || (meta & layout.EXTENDED) !== 0) this.#countDetails(entry, reason);
  }

  isReported(reason: RemoveReason): boolean {
    return (this.#host.reports.reasons & (1 << reason)) !== 0;
  }

  /** Counts a plain entry that has been flagged DEAD to make room, where nobody listens. */
  countUnreportedEviction(entry: number): void {
    this.#shard.totals[field.REMOVED]!++;
    this.#countEviction(entry, 1);
  }

  #report(entry: number, reason: RemoveReason): void {
    const host = this.#host;
    const { id, arena, totals, outbox } = this.#shard;
    host.reporting(id, layout.sizeOf(arena.words, entry));
    const isAdded = outbox.addRemoval(arena, entry, reason, totals[field.REMOVED]! + 1);
    totals[isAdded ? field.REMOVED : field.LOST]!++;
    if (!isAdded) host.reports.noteFailure();
  }

  #countDetails(entry: number, reason: RemoveReason): void {
    this.#addToAccount(entry, -1, Number(reason === RemoveReason.NoSpace));
    if (reason === RemoveReason.Expired) this.#shard.totals[field.EXPIRED]!++;
    if (reason === RemoveReason.NoSpace) this.#countEviction(entry, layout.costOf(this.#shard.arena.words, entry));
  }

  #countEviction(entry: number, cost: number): void {
    const { totals } = this.#shard;
    const { words } = this.#shard.arena;
    totals[field.EVICTED]!++;
    totals[field.COST_EVICTED]! += cost;
    const elapsed = (this.#shard.now - this.#host.epoch - words[entry + layout.BIRTH]!) >>> 0;
    const age = elapsed < NEGATIVE_AGE ? elapsed : 0;
    // Bucket n takes the ages up to 4^n milliseconds.
    const bucket = age <= 1 ? 0 : (33 - Math.clz32(age - 1)) >> 1;
    totals[field.LIFETIMES + Math.min(bucket, field.LIFETIME_BUCKETS - 1)]!++;
    totals[field.LIFETIME_SUM]! += age;
  }

  #addToAccount(entry: number, items: number, evictions: number): void {
    const { words } = this.#shard.arena;
    const account = layout.extraWord(words, entry, layout.HAS_ACCOUNT);
    if (account === 0 || (words[entry + layout.META]! & layout.UNLISTED) !== 0) return;
    const bytes = (words[entry + layout.META]! & layout.KEY_LENGTH) + layout.valueLength(words, entry);
    this.#host.blocks.addToAccount(account, items, items * bytes, evictions);
  }
}
