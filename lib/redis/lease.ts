import { hasCode, monotonicNow } from '../internal.js';
import type { Backend } from './backend.js';
import type { Command } from './connection.js';
import { ignore } from './errors.js';
import { type EntryNames, type Label, newLabel } from './names.js';
import { DELETE_IF, lifetime, OVERDUE } from './scripts.js';

const RENEWALS_IN_LEASE = 3;
/** Has Redis tell this connection of the next change to the key that the next command reads. */
const WATCH_NEXT = ['CLIENT', 'CACHING', 'YES'];

/** What a load has found. Redis keeps the value, or a negative entry, for `ttl`. If that is 0, the old value just goes. */
export interface LoadedEntry {
  readonly value: Buffer | undefined;
  readonly ttl: number;
  readonly tags: readonly string[];
}

/** Says in Redis that a caller has given up on the key's load, if one runs, after waiting for `waited`. */
export async function markOverdue({ names, router }: Backend, key: string, waited: number): Promise<void> {
  const { lease, overdue } = names.entry(key);
  const token = (await router.ask(lease, ['GET', lease])) as Buffer | null;
  if (token !== null) await OVERDUE(router, [overdue], 'mark', token, String(Math.floor(waited)));
}

/**
 * One attempt's right to load a key and store the result: a key in Redis that holds a token, and expires unless it is
 * renewed. Writes and invalidations delete it, so a load that they overtake cannot store its result.
 *
 * When a load is overdue, a second attempt starts beside it. That one uses the same token, and both renew it.
 * So whichever ends first can store, and a loader that is only slow loses nothing.
 */
export class Lease {
  readonly key: string;
  readonly names: EntryNames;
  /** The last time at which the lease was known to hold, so that no write had overtaken the load. */
  heldAt = 0;
  /** The value that Redis had as the load began. */
  oldValue: Buffer | undefined;
  readonly #backend: Backend;
  readonly #onLost: (wasShared: Promise<boolean>) => void;
  /** Tells this attempt from all others, also from those that share its lease. */
  readonly #id: string;
  #label: Label;
  #timer: NodeJS.Timeout | undefined;
  #renewal: Promise<void> | undefined;
  /** Set once the lease is given up or lost. It gives whether other attempts had it too. */
  #ending: Promise<boolean> | undefined;
  #isWriting = false;
  #stored = false;
  #isLogged = false;
  #leavingLog: Promise<boolean> | undefined;

  /** `onLost` is told that the result of the load will be out of date. */
  constructor(backend: Backend, key: string, tags: readonly string[], onLost: (wasShared: Promise<boolean>) => void) {
    this.#backend = backend;
    this.key = key;
    this.#label = newLabel(tags);
    this.#id = this.#label.token;
    this.#onLost = onLost;
    this.names = backend.names.entry(key);
  }

  /** Takes the lease if it is free, or shares it if its load is due for another attempt. */
  async acquire(): Promise<boolean> {
    const { router, settings } = this.#backend;
    const { lease, overdue } = this.names;
    const take = ['SET', lease, this.#id, 'NX', 'PX', lifetime(settings.lease)];
    this.heldAt = monotonicNow();
    // GET decides, not the reply to SET, which is "taken" if the command had to be sent twice.
    const token = String((await router.send(lease, take, ['GET', lease])).replies[1]);
    if (token !== this.#id && (await OVERDUE(router, [overdue], 'join', token)) !== 1) return false;
    this.#label = { ...this.#label, token };
    return true;
  }

  /** Reads {@link oldValue}, and keeps the lease from now until it is released. */
  async hold(): Promise<void> {
    const { settings, tags } = this.#backend;
    const logging = tags.beginLoad(this.#id);
    [this.oldValue, this.#isLogged] = await Promise.all([this.#watchValue(), logging, this.#extend()]);
    if (this.#ending) return;
    // Renewing also finds out about a lost lease, within the bound, when Redis's message about it goes astray.
    const period = Math.min(settings.lease / RENEWALS_IN_LEASE, settings.maxStaleness / 2);
    this.#timer = setInterval(() => {
      this.#renewal ??= this.#renew().finally(() => {
        this.#renewal = undefined;
      });
    }, period).unref();
  }

  /** Finds out whether a change to the lease has ended it, or was only another attempt's renewal. */
  async check(): Promise<void> {
    // If Redis cannot be asked, the next renewal finds out.
    if (!this.#ending && !this.#isWriting) await this.#watchLease().catch(ignore);
  }

  /** Notes that the key or the lease was changed by another. */
  lose(): void {
    // The write finds out by itself, and Redis 6.2 reports a script's changes even to the client that ran it.
    if (this.#ending || this.#isWriting) return;
    // Another program's write leaves the lease in Redis, where it would hold up the next load.
    this.#ending = this.#end('end');
    this.#onLost(this.#ending);
  }

  /** Stores what was loaded, unless a write or an invalidation has overtaken it. */
  async store({ value, ttl, tags: storedTags }: LoadedEntry): Promise<void> {
    const { entries, tags, settings } = this.#backend;
    await this.#stopRenewing();
    const isKept = ttl > 0;
    if (this.#ending || (!isKept && this.oldValue === undefined)) return;
    const listedTags = this.#label.tags;
    const label = { token: this.#label.token, tags: isKept ? storedTags : [], isNegative: !value && isKept };
    const added = label.tags.filter((tag) => !listedTags.includes(tag));
    this.#label = { token: label.token, tags: [...listedTags, ...added] };
    // An invalidation that comes after the listing finds the load, and the check finds one that came before.
    await tags.enlist(this.key, label, ttl + 2 * settings.lease);
    const areUntouched = this.#leaveLog(added);
    if ((added.length > 0 && !(await areUntouched)) || this.#ending) return;
    const sentAt = monotonicNow();
    this.#isWriting = true;
    const change = await entries.writeLeased(this.key, isKept ? value : undefined, ttl, label, this.oldValue);
    if (!change.done) return;
    this.#stored = true;
    this.heldAt = sentAt;
    const dropped = { token: label.token, tags: listedTags.filter((tag) => !label.tags.includes(tag)) };
    await Promise.all([tags.settle(this.key, label, ttl, change), tags.delist(this.key, dropped)]);
  }

  /** Ends the load, for all its attempts. It never fails: what cannot be deleted expires. */
  async release(): Promise<void> {
    this.#ending ??= this.#end('end');
    await this.leave();
  }

  /** As {@link release}, but other attempts go on. */
  async leave(): Promise<void> {
    this.#ending ??= this.#end('leave');
    await Promise.all([this.#ending, this.#leaveLog([])]);
  }

  /** Takes this attempt off the log of invalidations, and gives whether none of `tags` is in it. */
  async #leaveLog(tags: readonly string[]): Promise<boolean> {
    if (!this.#isLogged) return false;
    this.#leavingLog ??= this.#backend.tags.endLoad(this.#id, tags);
    return this.#leavingLog;
  }

  async #end(how: 'end' | 'leave'): Promise<boolean> {
    await this.#stopRenewing();
    if (this.#stored) return false;
    const { router, tags } = this.#backend;
    const { lease, overdue } = this.names;
    const { token } = this.#label;
    const isShared = (await OVERDUE(router, [overdue], how, token).catch(ignore)) === 1;
    if (how === 'end' || !isShared) {
      await DELETE_IF(router, [lease], token)
        // Where scripts are refused, the lease goes whoever has it by now. That costs at most another load.
        .catch((error) => hasCode(error, 'ERR_REDIS') && router.ask(lease, ['DEL', lease]))
        .catch(ignore);
    }
    // Another attempt may have stored under this token, and so may a write of ours whose reply was lost.
    await tags.delistIfGone(this.key, this.#label);
    return isShared;
  }

  /** A renewal that ended later would list the load again. */
  async #stopRenewing(): Promise<void> {
    clearInterval(this.#timer);
    await this.#renewal;
  }

  async #renew(): Promise<void> {
    const sentAt = monotonicNow();
    try {
      // The watches end with their connection, so they are set again.
      const [value] = await Promise.all([this.#watchValue(), this.#extend()]);
      if (value !== undefined && !this.oldValue?.equals(value)) this.lose();
    } catch {
      // The load goes on. If Redis stays out of reach, the lease expires, and storing is refused.
    }
    if (!this.#ending) this.heldAt = sentAt;
  }

  async #watchValue(): Promise<Buffer | undefined> {
    const { value } = this.names;
    const { replies } = await this.#backend.router.send(value, WATCH_NEXT, ['GET', value]);
    return (replies[1] as Buffer | null) ?? undefined;
  }

  /** Renews the lease, and lists the load under its tags for longer than the next renewal can make it last. */
  async #extend(): Promise<void> {
    const { tags, settings } = this.#backend;
    const listing = tags.enlist(this.key, this.#label, 2 * settings.lease).catch((error) => {
      // An invalidation might not find this load now, so it may not store.
      this.#ending ??= this.#end('leave');
      throw error;
    });
    // If the lease is another's by now, it is extended once, which does no harm.
    await Promise.all([this.#watchLease(['PEXPIRE', this.names.lease, lifetime(settings.lease)]), listing]);
  }

  async #watchLease(...before: Command[]): Promise<void> {
    const { lease } = this.names;
    const { replies } = await this.#backend.router.send(lease, ...before, WATCH_NEXT, ['GET', lease]);
    if (String(replies.at(-1)) !== this.#label.token) this.lose();
  }
}
