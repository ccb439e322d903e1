/**
 * The BroadcastChannel by which writers reach the listener. Every end of one receives all that the others post, and
 * goes on doing so after close() until its thread's event loop turns, which in a Piscina worker may be never. So a
 * writer keeps one end and empties it at each use, and the listener moves to a new edition of the channel every few
 * MiB: the end of a writer that has gone idle then receives no more.
 */
import { setImmediate } from 'node:timers';
import { BroadcastChannel, type MessagePort, receiveMessageOnPort } from 'node:worker_threads';
import type { Message } from './records.js';

function open(cacheId: string, edition: number): BroadcastChannel {
  const channel = new BroadcastChannel(`bigcache ${cacheId} removals ${edition}`);
  channel.unref();
  return channel;
}

function take(channel: BroadcastChannel): Message | undefined {
  return receiveMessageOnPort(channel as unknown as MessagePort)?.message;
}

/** This thread's ends as a writer, by the cache's id. They outlast an attachment, which may be one task long. */
const ends = new Map<string, { readonly edition: number; readonly channel: BroadcastChannel }>();

function closeEnds(): void {
  for (const { channel } of ends.values()) channel.close();
  ends.clear();
}

/** This thread's end, for one post. A shard's lock must be held from reading the edition until that post is made. */
export function writersEnd(cacheId: string, edition: number): BroadcastChannel {
  let end = ends.get(cacheId);
  if (end !== undefined) while (take(end.channel) !== undefined);
  if (end?.edition !== edition) {
    if (ends.size === 0) setImmediate(closeEnds);
    const before = end;
    end = { edition, channel: open(cacheId, edition) };
    ends.set(cacheId, end);
    before?.channel.close();
  }
  return end.channel;
}

/** The listener's end. */
export class Inbox {
  private readonly cacheId: string;
  private readonly onMessage: (message: Message) => void;
  private edition = 0;
  private channel: BroadcastChannel;

  constructor(cacheId: string, onMessage: (message: Message) => void) {
    this.cacheId = cacheId;
    this.onMessage = onMessage;
    this.channel = this.listen();
  }

  /** The next message, ahead of the event loop. */
  take(): Message | undefined {
    return take(this.channel);
  }

  /**
   * Moves to the next edition. `announce` must return only when no writer can post to the old one any more. What is
   * left in that goes to `accept`, so the messages keep their order.
   */
  renew(announce: (edition: number) => void, accept: (message: Message) => void): void {
    const old = this.channel;
    this.edition = (this.edition + 1) | 0;
    this.channel = this.listen();
    try {
      announce(this.edition);
    } finally {
      for (let message = take(old); message !== undefined; message = take(old)) accept(message);
      old.close();
    }
  }

  close(): void {
    this.channel.close();
  }

  private listen(): BroadcastChannel {
    const channel = open(this.cacheId, this.edition);
    channel.onmessage = (event) => this.onMessage((event as { data: Message }).data);
    return channel;
  }
}
