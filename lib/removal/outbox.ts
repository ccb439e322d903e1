import type { Log } from '../log.js';
import { OUTBOX_FILL, OUTBOX_SERIAL, PARCEL_ENTRY, PARCEL_REASON } from '../shard/header.js';
import { NOT_STAGED } from '../shard/host.js';
import { sleep } from '../shard/lock.js';
import type { RemoveReason } from '../shard/reason.js';
import type { Shard } from '../shard/shard.js';
import {
  BACKLOG,
  BELL,
  type Control,
  EDITION,
  FLUSH_ASKED,
  FLUSH_SERVED,
  LISTENER_GENERATION,
  LISTENER_SEAT,
} from '../threads/control.js';
import type { Roster } from '../threads/roster.js';
import { writersEnd } from './channel.js';
import { countRecords, type Message, recordSize, type Spill, weightOf, writeRecord } from './records.js';

/** Beyond this many KiB of undelivered removals, a writer pauses after each post. It never waits for the listener. */
const SLOW_BACKLOG = 64 * 1024;
/** The pause at that backlog. It grows with the square of the backlog, up to the second figure. */
const PAUSE_MS = 2;
const MAX_PAUSE_MS = 50;
/** So many KiB may be posted between two looks at whether the listener still lives. */
const UNCHECKED_WEIGHT = 256;
const MAX_FLUSH_POLL_MS = 16;

/**
 * The way of removals from any thread to the one with the callbacks. A removal is written to its shard's outbox in the
 * same step that removes the entry, so it outlives a thread that is terminated. A full outbox spills into a channel.
 */
export class Outbox {
  private readonly cacheId: string;
  private readonly control: Control;
  private readonly roster: Roster;
  /** The words in each shard's outbox. */
  private readonly size: number;
  private unchecked = 0;
  private posted = false;
  private warned = false;

  constructor(cacheId: string, control: Control, roster: Roster) {
    this.cacheId = cacheId;
    this.control = control;
    this.roster = roster;
    this.size = (control.outboxes.length / (control.headers.length - 1)) | 0;
  }

  /** See Host.stage. */
  stage(shard: Shard, entry: number, reason: RemoveReason): number {
    const { header, pages } = shard;
    const { words, outboxes } = this.control;
    if (words[LISTENER_SEAT] === 0) return NOT_STAGED;
    const size = recordSize(pages, entry);
    if (header[OUTBOX_FILL]! + size > this.size) {
      const spill = this.copy(shard);
      // Posted under the lock, so a shard's records arrive in order. If the thread dies before the next line, they
      // arrive twice, and the listener knows them by their serial numbers.
      if (spill !== undefined) this.post(spill);
      header[OUTBOX_FILL] = 0;
    }
    if (size > this.size) {
      const parcel = new Int32Array(size);
      writeRecord(pages, entry, reason, parcel, 0);
      // From here on the removal is certain: if the thread dies, the recovery completes it.
      header[PARCEL_REASON] = reason;
      header[PARCEL_ENTRY] = entry;
      this.post({ shard: shard.index, serial: shard.totals[OUTBOX_SERIAL]!, words: parcel });
      return 0;
    }
    writeRecord(pages, entry, reason, outboxes, shard.index * this.size + header[OUTBOX_FILL]!);
    this.ring();
    return header[OUTBOX_FILL]! + size;
  }

  /** A private copy of what is in a locked shard's outbox. */
  copy(shard: Shard): Spill | undefined {
    const fill = shard.header[OUTBOX_FILL]!;
    if (fill === 0) return undefined;
    const words = this.control.outboxes.slice(shard.index * this.size, shard.index * this.size + fill);
    return { shard: shard.index, serial: shard.totals[OUTBOX_SERIAL]! - countRecords(words), words };
  }

  postRejection(shard: Shard, key: string, value: Uint8Array): void {
    if (this.control.words[LISTENER_SEAT] === 0) return;
    // A view would take its whole buffer along.
    const rejection = { key, value: new Uint8Array(value) };
    shard.inspect(() => this.post(rejection), undefined);
  }

  /** Slows a writer down, outside all locks, while the listener is far behind. */
  pace(log: Log): void {
    if (!this.posted) return;
    this.posted = false;
    const excess = Atomics.load(this.control.words, BACKLOG) / SLOW_BACKLOG;
    if (excess <= 1 || !this.isListening()) return;
    if (!this.warned) {
      this.warned = true;
      log.warn(
        `bigcache: over ${SLOW_BACKLOG / 1024} MiB of removals wait for the thread that made the cache; writes are slowed`,
      );
    }
    sleep(Math.min(PAUSE_MS * excess ** 2, MAX_PAUSE_MS));
  }

  /** Resolves when the listener, in another thread, has delivered all removals so far, or is gone. */
  async flush(): Promise<void> {
    const { words } = this.control;
    if (!this.isListening()) return;
    // Drawn after the removals were committed, so the listener that reads this ticket finds them.
    const ticket = (Atomics.add(words, FLUSH_ASKED, 1) + 1) | 0;
    this.ring();
    for (let delay = 1; ((Atomics.load(words, FLUSH_SERVED) - ticket) | 0) < 0 && this.isListening(); delay *= 2) {
      await new Promise((resolve) => setTimeout(resolve, Math.min(delay, MAX_FLUSH_POLL_MS)));
    }
  }

  private ring(): void {
    const { words } = this.control;
    // The listener clears the bell before it looks. So either it has yet to come to this shard, or it is rung again.
    if (Atomics.load(words, BELL) === 0 && Atomics.exchange(words, BELL, 1) === 0) Atomics.notify(words, BELL);
  }

  private isListening(): boolean {
    const { words } = this.control;
    const seat = Atomics.load(words, LISTENER_SEAT);
    if (seat !== 0 && !this.roster.isGone(seat, words[LISTENER_GENERATION]!)) return true;
    Atomics.store(words, LISTENER_SEAT, 0);
    return false;
  }

  /** Under a shard's lock, by which the listener knows when an edition of its channel is out of use. */
  private post(message: Message): void {
    const weight = weightOf(message);
    this.unchecked += weight;
    if (this.unchecked > UNCHECKED_WEIGHT) {
      this.unchecked = 0;
      if (!this.isListening()) return;
    }
    const { words } = this.control;
    const channel = writersEnd(this.cacheId, Atomics.load(words, EDITION));
    this.posted = true;
    // Right before the post: what a thread that dies in between has added stays in the backlog.
    Atomics.add(words, BACKLOG, weight);
    channel.postMessage(message);
  }
}
