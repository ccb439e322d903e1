import { setTimeout as sleep } from 'node:timers/promises';
import type { Command } from './client.js';
import { isRefusal } from './failures.js';
import { decodeLabel, encodeLabel, type Label } from './label.js';
import type { EntryNames, Names } from './names.js';
import type { Router } from './router.js';
import { IS_LIVE, lifetime, REMOVE, REVOKE, WRITE } from './scripts.js';
import * as stepwise from './stepwise.js';

/** The pauses before a script is tried again on a slot that is moving. Most moves are over within them. */
const PAUSES_FOR_A_MOVE = [5, 15, 30];
const PTTL_NEVER = -1;

/** A value as Redis had it. */
export interface Reading {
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

  async read(key: string): Promise<Reading | undefined> {
    const name = this.#names.value(key);
    // The two need not be atomic: a change between them invalidates the copy like any other.
    const { replies, importing } = await this.#router.send(name, ['GET', name], ['PTTL', name]);
    const [value, left] = replies as [Buffer | null, number];
    if (value === null) return undefined;
    // A node that is importing its first slot is no master yet, so nobody listens to it.
    return { value, ttl: importing ? 0 : left === PTTL_NEVER ? Infinity : left };
  }

  /** Stores a value, and ends any load of it. */
  write(key: string, bytes: Buffer, ttl: number, label: Label | undefined): Promise<Change> {
    const text = encodeLabel(label);
    return this.#change(key, WRITE, [bytes, lifetime(ttl), text, ''], (names) =>
      stepwise.write(this.#router, names, bytes, ttl, text),
    );
  }

  /** Stores a loaded value, if the label's token still has the lease and nobody has stored another. */
  writeLeased(key: string, bytes: Buffer, ttl: number, label: Label): Promise<Change> {
    const text = encodeLabel(label);
    return this.#change(key, WRITE, [bytes, lifetime(ttl), text, label.token], (names) =>
      stepwise.writeLeased(this.#router, names, bytes, ttl, text, label.token),
    );
  }

  /** Removes a value, and ends any load of it. */
  remove(key: string): Promise<Change> {
    return this.#change(key, REMOVE, [], (names) => stepwise.remove(this.#router, names));
  }

  /** Removes the value, or ends the load, that has this token. */
  revoke(key: string, token: string): Promise<Change> {
    return this.#change(key, REVOKE, [token], (names) => stepwise.revoke(this.#router, names, token));
  }

  /** Whether the key's value or load has this token. */
  async isLive(key: string, token: string): Promise<boolean> {
    const { value, lease, label } = this.#names.entry(key);
    return (await IS_LIVE.run(this.#router, [value, lease, label], token)) === 1;
  }

  async #change(
    key: string,
    script: typeof WRITE,
    args: Command,
    inSteps: (names: EntryNames) => Promise<stepwise.Outcome>,
  ): Promise<Change> {
    const names = this.#names.entry(key);
    const toChange = ([done, old]: stepwise.Outcome): Change => ({ done: done === 1, old: decodeLabel(old) });
    for (const pause of PAUSES_FOR_A_MOVE) {
      try {
        const outcome = await script.run(this.#router, [names.value, names.lease, names.label], ...args);
        return toChange(outcome as stepwise.Outcome);
      } catch (error) {
        if (!isRefusal(error, 'TRYAGAIN')) throw error;
        await sleep(pause);
      }
    }
    return toChange(await inSteps(names));
  }
}
