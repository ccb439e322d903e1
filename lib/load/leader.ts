import { BroadcastChannel } from 'node:worker_threads';
import { checkValue, toBuffer, type Value } from '../arguments.js';
import { readLease } from '../cache/lease.js';
import { draft, findLive, put, UNMET } from '../cache/put.js';
import type { Terms } from '../cache/terms.js';
import { timeIfNeeded, write } from '../cache/writer.js';
import { BigCacheError } from '../errors.js';
import { extraOf, HAS_TAGS } from '../shard/entry.js';
import { RemoveReason } from '../shard/reason.js';
import { ALIVE, type Shard } from '../shard/shard.js';
import { checkTags } from '../tags/tag-list.js';
import { monotonic } from '../threads/roster.js';
import { Flight } from './flight.js';
import { type Outcome, pack, RETRY } from './outcome.js';
import { Loaded, type LoadedTerms } from './request.js';

/** Followers that have not said for this long that they wait are taken to be dead. */
const FOLLOWER_SILENCE_MS = 5000;
const RELEASE_RETRY_MS = 100;

const isNoRoom = (error: unknown): boolean =>
  error instanceof BigCacheError && (error.code === 'ERR_ENTRY_TOO_BIG' || error.code === 'ERR_OUT_OF_MEMORY');

/** The flight of the thread that runs the loader. */
export class Leader extends Flight {
  /** True for a refresh that nobody has waited for yet. It goes on without waiters. */
  background = false;
  private readonly controller = new AbortController();
  /** False only if the lease has shown, as it ended, that no other thread waits. */
  private hasFollowers = true;
  private released = false;

  start(): void {
    const { key, loader } = this.call;
    const { controller } = this;
    // Node makes a controller's signal on first use. That takes microseconds, and many loaders never ask.
    const context = {
      get signal() {
        return controller.signal;
      },
    };
    new Promise<Value | Loaded | undefined>((resolve) => resolve(loader(key, context)))
      .then((result) => this.isOver || this.finish({ kind: 'value', value: this.keep(result) }))
      .catch((error: unknown) => this.isOver || this.fail(error));
  }

  poll(): void {
    if (this.waiters.size === 0) this.desert();
  }

  desert(): void {
    const lease = this.amend((own) => {
      own.attended = 0;
    });
    if (lease === undefined) this.giveUp();
    else if (lease.followers > 0 && ((monotonic() - lease.wantedAt) | 0) < FOLLOWER_SILENCE_MS) this.background = false;
    else if (!this.background) this.giveUp();
  }

  giveUp(): void {
    if (this.isOver) return;
    this.finish(RETRY);
    this.controller.abort();
  }

  /** Stores the loader's result if the lease still holds, and returns its bytes. */
  private keep(result: Value | Loaded | undefined): Buffer | undefined {
    const { engine, key, terms } = this.call;
    const value = result instanceof Loaded ? result.value : result;
    const learnt: LoadedTerms = result instanceof Loaded ? result.terms : {};
    if (value !== undefined) checkValue(value, "a loader's result");
    const bytes = value === undefined ? undefined : toBuffer(value);
    if (bytes !== undefined && learnt.store !== false) {
      const tags = learnt.tags && checkTags(learnt.tags);
      const { account, deadline, transient, ttl = terms.ttl } = learnt;
      const all: Terms = { ...terms, ttl, deadline, tags: tags ?? terms.tags, account, transient };
      try {
        write(engine, key, bytes, all, (shard) => this.complete(shard, tags), undefined);
      } catch (error) {
        if (!isNoRoom(error)) throw error;
      }
    }
    // The source has spoken, so a stale value goes even if nothing takes its place.
    this.release(true);
    return bytes;
  }

  /** Under the lock. The lease has watched the caller's tags; `learntTags` are checked only now. */
  private complete(shard: Shard, learntTags: readonly string[] | undefined): number {
    const { store } = this.call.engine;
    const entry = this.findOwnLease(shard);
    const stamp = entry === 0 ? 0 : extraOf(shard.pages, entry, HAS_TAGS, 0);
    if (!this.endLease(shard, entry)) return UNMET;
    const old = findLive(shard);
    if (learntTags?.length && !store.invalidations.untouchedSince(stamp, learntTags)) return UNMET;
    // With the lease's stamp, an invalidation that comes between the check and the store hides the entry too.
    draft.stamp = stamp;
    return put(store, shard, old);
  }

  /** Under the lock. Returns whether the lease held to the end. */
  private endLease(shard: Shard, entry: number): boolean {
    this.released = true;
    if (entry === 0) return false;
    const held = shard.fate(entry) === ALIVE;
    this.hasFollowers = readLease(shard.pages, entry).followers > 0;
    shard.remove(entry, RemoveReason.Deleted);
    return held;
  }

  private release(dropStale: boolean): void {
    const { engine, key } = this.call;
    if (this.released) return;
    const now = dropStale ? timeIfNeeded(engine) : Number.NaN;
    const shard = engine.locate(key);
    shard.now = now;
    shard.write(() => this.endLease(shard, this.findOwnLease(shard)) && dropStale && findLive(shard), undefined);
    engine.settle();
  }

  private fail(error: unknown): void {
    const { engine, key } = this.call;
    if (this.background && this.waiters.size === 0) {
      engine.logger.error(`bigcache: the refresh of ${JSON.stringify(key.slice(0, 200))} failed`, error);
    }
    this.finish({ kind: 'error', error });
  }

  private finish(outcome: Outcome): void {
    try {
      this.release(false);
    } catch (error) {
      this.report(error);
      this.releaseLater();
    }
    if (!this.isOver) this.tellFollowers(outcome);
    this.end(outcome);
  }

  /** While the lease stays, other threads join it, and they wait for as long as this thread is heard from. */
  private releaseLater(): void {
    const retry = (): void => {
      try {
        this.release(false);
        this.tellFollowers(RETRY);
      } catch {
        if (!this.call.engine.isClosed) this.releaseLater();
      }
    };
    setTimeout(retry, RELEASE_RETRY_MS).unref();
  }

  private tellFollowers(outcome: Outcome): void {
    if (!this.hasFollowers) return;
    const channel = new BroadcastChannel(this.channelName);
    try {
      channel.postMessage(pack(outcome));
    } catch (error) {
      this.report(error);
      channel.postMessage(RETRY);
    }
    channel.close();
  }

  private report(error: unknown): void {
    this.call.engine.logger.error('bigcache: a load did not end cleanly', error);
  }
}
