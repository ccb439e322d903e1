import { setTimeout as sleep } from 'node:timers/promises';
import { hasCode } from '../internal.js';
import type { Command } from './connection.js';
import { isReply } from './errors.js';
import { decodeLabel, type EntryNames, encodeLabel, type Label, type Names, RESERVED } from './names.js';
import type { Router } from './router.js';
import { DELETE_IF, IS_LIVE, lifetime, REMOVE, REVOKE, SWAP, WRITE, WRITE_LEASED } from './scripts.js';

/** The pauses before a script is tried again on a slot that is moving. Most moves are over within them. */
const PAUSES_FOR_A_MOVE = [5, 15, 30];
const PTTL_NEVER = -1;

const optional = (bytes: Buffer | undefined): Command => (bytes === undefined ? ['0', ''] : ['1', bytes]);

/** A value as Redis had it. */
export interface RemoteValue {
  readonly value: Buffer;
  /** How long a copy may be kept, from the moment Redis was asked. Not above 0: keep none. */
  readonly ttl: number;
}

/** What a change to an entry did. */
export interface Change {
  readonly done: boolean;
  /** The label of the value that it replaced or removed. */
  readonly old: Label | undefined;
}

/** Reads and changes entries in Redis: a value, with its lease and its label. */
export class Entries {
  readonly #router: Router;
  readonly #names: Names;

  constructor(router: Router, names: Names) {
    this.#router = router;
    this.#names = names;
  }

  /** Tries a read and a write that change nothing, and throws the refusal that every call would meet. */
  async checkAccess(): Promise<void> {
    const key = `${RESERVED}probe`;
    const name = this.#names.value(key);
    try {
      await this.#router.ask(name, ['GET', name]);
      // A program that may not write, or cannot for now, needs no scripts to read.
      if ((await this.#router.ask(name, ['SET', name, '', 'XX']).catch(() => false)) === false) return;
      await Promise.all([this.#router.ask(name, ['EVAL', 'return 0', '1', name]), this.remove(key)]);
    } catch (error) {
      // Without a prefix, a user who reads only some keys has no right to this one.
      const isForeignKey =
        this.#names.prefix.length === 0 && isReply(error, 'NOPERM') && /\bkeys?\b/.test(error.message);
      if (hasCode(error, 'ERR_REDIS') && !isForeignKey) throw error;
    }
  }

  async read(key: string): Promise<RemoteValue | undefined> {
    const name = this.#names.value(key);
    // The two need not be atomic: a change between them invalidates the copy like any other.
    const { replies, fromMaster } = await this.#router.send(name, ['GET', name], ['PTTL', name]);
    const [value, left] = replies as [Buffer | null, number];
    if (value === null) return undefined;
    return { value, ttl: !fromMaster ? 0 : left === PTTL_NEVER ? Infinity : left };
  }

  /** Whether a load has found that there is no such thing, and Redis still remembers that. */
  async isAbsent(key: string): Promise<boolean> {
    const { label } = this.#names.entry(key);
    return decodeLabel(await this.#router.ask(label, ['GET', label]))?.isNegative === true;
  }

  /** Stores a value, and ends any load of it. */
  write(key: string, bytes: Buffer, ttl: number, label: Label | undefined): Promise<Change> {
    const text = encodeLabel(label);
    return this.#change(key, WRITE, [bytes, lifetime(ttl), text], (names) =>
      writeInSteps(this.#router, names, bytes, ttl, text),
    );
  }

  /** Stores what a load found, if the label's token still has the lease and no other value has replaced `old`. */
  writeLeased(
    key: string,
    bytes: Buffer | undefined,
    ttl: number,
    label: Label,
    old: Buffer | undefined,
  ): Promise<Change> {
    const text = encodeLabel(label);
    const args = [label.token, lifetime(ttl), text, ...optional(bytes), ...optional(old)];
    return this.#change(key, WRITE_LEASED, args, (names) =>
      writeLeasedInSteps(this.#router, names, { bytes, ttl, label: text, token: label.token, old }),
    );
  }

  /** Removes a value, and ends any load of it. */
  remove(key: string): Promise<Change> {
    return this.#change(key, REMOVE, [], (names) => removeInSteps(this.#router, names));
  }

  /** Removes the value, or ends the load, that has this token. */
  revoke(key: string, token: string): Promise<Change> {
    return this.#change(key, REVOKE, [token], (names) => revokeInSteps(this.#router, names, token));
  }

  /** Whether the key's value or load has this token. */
  async isLive(key: string, token: string): Promise<boolean> {
    const { value, lease, label } = this.#names.entry(key);
    return (await IS_LIVE(this.#router, [value, lease, label], token)) === 1;
  }

  async #change(
    key: string,
    script: typeof WRITE,
    args: Command,
    inSteps: (names: EntryNames) => Promise<ChangeReply>,
  ): Promise<Change> {
    const names = this.#names.entry(key);
    const toChange = ([done, old]: ChangeReply): Change => ({ done: done === 1, old: decodeLabel(old) });
    for (const pause of PAUSES_FOR_A_MOVE) {
      try {
        const outcome = await script(this.#router, [names.value, names.lease, names.label], ...args);
        return toChange(outcome as ChangeReply);
      } catch (error) {
        if (!isReply(error, 'TRYAGAIN')) throw error;
        await sleep(pause);
      }
    }
    return toChange(await inSteps(names));
  }
}

// While a slot moves, Redis refuses a command on several keys unless one node has them all, and a lease or label is
// usually absent. The functions below do the work of the scripts one key at a time, and give what the scripts give.
// Their order makes a race end in a miss, never in a value that an invalidation should have removed.

/** Whether the change was made, and the label that it removed, or `null`. */
type ChangeReply = [done: number, label: unknown];

const expiry = (ttl: number): Command => (ttl === Infinity ? [] : ['PX', lifetime(ttl)]);

async function textOf(router: Router, name: Buffer): Promise<string> {
  return String((await router.ask(name, ['GET', name])) ?? '');
}

/** WRITE. */
async function writeInSteps(
  router: Router,
  names: EntryNames,
  bytes: Buffer,
  ttl: number,
  label: string,
): Promise<ChangeReply> {
  await router.ask(names.lease, ['DEL', names.lease]);
  // The old value goes before its label does, or a failure in between would put it out of reach of its tags.
  if ((await textOf(router, names.label)) !== '') await router.ask(names.value, ['DEL', names.value]);
  const old = await SWAP(router, [names.label], label, lifetime(ttl));
  await router.ask(names.value, ['SET', names.value, bytes, ...expiry(ttl)]);
  // Another write, or an invalidation, took the label in between.
  if (label !== '' && (await textOf(router, names.label)) !== label) await DELETE_IF(router, [names.value], bytes);
  return [1, old];
}

/** WRITE_LEASED. */
async function writeLeasedInSteps(
  router: Router,
  names: EntryNames,
  write: { bytes: Buffer | undefined; ttl: number; label: string; token: string; old: Buffer | undefined },
): Promise<ChangeReply> {
  const { bytes, ttl, label, token, old } = write;
  const add = async (name: Buffer, content: string | Buffer): Promise<boolean> =>
    (await router.ask(name, ['SET', name, content, 'NX', ...expiry(ttl)])) !== null;
  // The label is read before the lease, so that it cannot be that of a later write.
  const oldLabel = await textOf(router, names.label);
  if ((await textOf(router, names.lease)) !== token || oldLabel.startsWith(token)) return [0, null];
  if (old !== undefined) await DELETE_IF(router, [names.value], old);
  if ((await router.ask(names.value, ['GET', names.value])) !== null) return [0, null];
  if (oldLabel !== '') await DELETE_IF(router, [names.label], oldLabel);
  if (label !== '' && !(await add(names.label, label))) return [0, null];
  if (bytes === undefined || (await add(names.value, bytes))) {
    // Every write and invalidation takes the lease first, so if it is still ours, none came in between.
    if (await DELETE_IF(router, [names.lease], token)) return [1, oldLabel || null];
    if (bytes !== undefined) await DELETE_IF(router, [names.value], bytes);
  }
  await DELETE_IF(router, [names.label], label);
  return [0, null];
}

/** REMOVE. */
async function removeInSteps(router: Router, names: EntryNames): Promise<ChangeReply> {
  await router.ask(names.lease, ['DEL', names.lease]);
  const removed = (await router.ask(names.value, ['DEL', names.value])) as number;
  const old = await SWAP(router, [names.label], '', '0');
  // The label may be that of a write in between, whose value must not stay without it.
  if (old !== null) await router.ask(names.value, ['DEL', names.value]);
  return [removed, old];
}

/** REVOKE. */
async function revokeInSteps(router: Router, names: EntryNames, token: string): Promise<ChangeReply> {
  const ended = (await DELETE_IF(router, [names.lease], token)) as number;
  if (!(await textOf(router, names.label)).startsWith(token)) return [ended, null];
  return [1, (await removeInSteps(router, names))[1]];
}
