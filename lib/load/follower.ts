import { BroadcastChannel, type MessagePort, receiveMessageOnPort } from 'node:worker_threads';
import type { Lease } from '../cache/lease.js';
import { monotonic } from '../threads/roster.js';
import { Flight } from './flight.js';
import { type Outcome, RETRY, unpack } from './outcome.js';

/** How often a follower says in the lease that it still waits, and looks whether the leader still has a waiter. */
const RENEWAL_MS = 250;

/** The flight of a thread that waits for another's loader. The outcome comes by a channel of this load's own. */
export class Follower extends Flight {
  private channel: BroadcastChannel | undefined;
  private latest: Lease = this.lease;

  /** False if the load has ended already. */
  join(): boolean {
    // The channel first: a leader that counts this follower, or cannot count, must find it listening.
    this.channel = new BroadcastChannel(this.channelName);
    this.channel.onmessage = (event) => this.leave(unpack((event as { data: unknown }).data));
    let joined = false;
    try {
      joined = this.renew(1);
      return joined;
    } finally {
      if (!joined) this.channel.close();
    }
  }

  poll(isLost: (lease: Lease) => boolean): void {
    if (((monotonic() - this.latest.wantedAt) | 0) >= RENEWAL_MS) this.renew(0);
    if (!isLost(this.latest)) return;
    // The leader may have answered before it went.
    const last = receiveMessageOnPort(this.channel as unknown as MessagePort);
    if (last === undefined) this.giveUp();
    else this.leave(unpack(last.message));
  }

  desert(): void {
    this.giveUp();
  }

  giveUp(): void {
    try {
      if (!this.isOver) this.renew(-1);
    } finally {
      this.leave(RETRY);
    }
  }

  private renew(followers: number): boolean {
    const lease = this.amend((shared) => {
      shared.followers += followers;
      shared.wantedAt = monotonic();
    });
    this.latest = lease ?? { ...this.latest, wantedAt: monotonic() };
    return lease !== undefined;
  }

  private leave(outcome: Outcome): void {
    this.channel?.close();
    this.end(outcome);
  }
}
