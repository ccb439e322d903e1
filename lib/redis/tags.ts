import { decodeText, encodeText } from '../wtf8.js';
import type { Change, Entries } from './entries.js';
import { ignore } from './errors.js';
import { type Label, type Names, TOKEN_LENGTH } from './names.js';
import type { Router } from './router.js';
import { BEGIN_LOAD, DELIST, END_LOAD, ENLIST, LOG_INVALIDATION, lifetime } from './scripts.js';

const SCAN_BATCH = 256;
const TAGS_AT_ONCE = 32;
/**
 * One write in PRUNE_EVERY checks PRUNE_SAMPLE members of each of its tags. That is two checks for each member added,
 * so dead members level off at about as many as there are live ones.
 */
const PRUNE_EVERY = 16;
const PRUNE_SAMPLE = 32;

/** One write or load of a key. */
interface Member {
  readonly key: string;
  readonly token: string;
}

const encodeMember = ({ key, token }: Member): Buffer => encodeText(token + key);

function decodeMember(bytes: Buffer): Member {
  return { token: bytes.toString('latin1', 0, TOKEN_LENGTH), key: decodeText(bytes.subarray(TOKEN_LENGTH))! };
}

/**
 * For each tag, a sorted set in Redis of the writes that carry it. A member names a write, not just a key, so it can
 * never remove, or be removed in place of, a later write of that key.
 *
 * On a cluster a tag and its entries are on different nodes, and no step covers both. Two rules keep every tagged value
 * listed all the same: a writer lists its write before and again after it stores, and whoever unlists a member that
 * it found no value for looks again afterwards. Whichever of the two acts last sees what the other did.
 */
export class Tags {
  readonly #router: Router;
  readonly #names: Names;
  readonly #entries: Entries;

  constructor(router: Router, names: Names, entries: Entries) {
    this.#router = router;
    this.#names = names;
    this.#entries = entries;
  }

  /** Lists a write or load under its tags, for at least `ttl`. */
  async enlist(key: string, { token, tags }: Label, ttl: number): Promise<void> {
    await Promise.all(tags.map((tag) => this.#add(tag, { key, token }, ttl)));
  }

  /** Takes a write off the lists of its tags. It never fails: what stays behind expires or is pruned. */
  async delist(key: string, label: Label | undefined): Promise<void> {
    if (label === undefined) return;
    await Promise.all(label.tags.map((tag) => this.#remove(tag, [{ key, token: label.token }]))).catch(ignore);
  }

  /** As {@link delist}, unless a value or a load still has the token. */
  async delistIfGone(key: string, { token, tags }: Label): Promise<void> {
    await Promise.all(tags.map((tag) => this.#prune(tag, [{ key, token }]))).catch(ignore);
  }

  /**
   * A loader may add tags, whose sets do not list its load yet. So from now on, Redis logs which tags are invalidated.
   * Gives whether that worked.
   */
  beginLoad(id: string): Promise<boolean> {
    return BEGIN_LOAD(this.#router, [this.#names.log], id).then(
      () => true,
      () => false,
    );
  }

  /** Gives whether it is certain that none of `tags` was invalidated since {@link beginLoad}. */
  async endLoad(id: string, tags: readonly string[]): Promise<boolean> {
    return (await END_LOAD(this.#router, [this.#names.log], id, ...tags.map(encodeText)).catch(ignore)) === 1;
  }

  /** The step after a store: lists the new write again, and takes the one it replaced off its lists. */
  async settle(key: string, label: Label | undefined, ttl: number, { old }: Change): Promise<void> {
    // A write that was sent twice has replaced itself.
    const tidying = old?.token === label?.token ? undefined : this.delist(key, old);
    const sampleSize = Math.random() < 1 / PRUNE_EVERY ? PRUNE_SAMPLE : 0;
    const listing = (label?.tags ?? []).map(async (tag) => {
      const sample = await this.#add(tag, { key, token: label!.token }, ttl, 'exactly', sampleSize);
      // A later write prunes what this one could not.
      await this.#prune(tag, sample).catch(ignore);
    });
    await Promise.all([tidying, ...listing]);
  }

  /** Removes the values and ends the loads that carry a tag, and tells `onKey` of each key that may have changed. */
  async invalidate(tags: readonly string[], onKey: (key: string) => void): Promise<void> {
    for (let first = 0; first < tags.length; first += TAGS_AT_ONCE) {
      const batch = tags.slice(first, first + TAGS_AT_ONCE);
      // The log comes first: a load lists itself under a tag that it adds, and then reads the log.
      await LOG_INVALIDATION(this.#router, [this.#names.log], ...batch.map(encodeText));
      await Promise.all(batch.map((tag) => this.#invalidate(tag, onKey)));
    }
  }

  async #invalidate(tag: string, onKey: (key: string) => void): Promise<void> {
    const name = this.#names.tag(tag);
    const revoke = async ({ key, token }: Member): Promise<boolean> => {
      const { done, old } = await this.#entries.revoke(key, token).finally(() => onKey(key));
      await this.delist(key, old && { token, tags: old.tags.filter((other) => other !== tag) });
      return done;
    };
    let cursor = '0';
    let scannedOver: unknown;
    for (;;) {
      const scan = ['ZSCAN', name, cursor, 'COUNT', String(SCAN_BATCH)];
      const { replies, connection } = await this.#router.send(name, scan);
      const [next, membersAndScores] = replies[0] as [Buffer, Buffer[]];
      const members = membersAndScores.filter((_, index) => index % 2 === 0).map(decodeMember);
      // Members stay listed until their values are gone, so that a call that fails can be made again.
      const revoked = await Promise.all(members.map(revoke));
      await this.#remove(tag, members);
      await Promise.all(members.filter((_, index) => !revoked[index]).map(revoke));
      // A cursor means nothing to another server. After a failover or a move, scan what is left from its start.
      const lostPlace = cursor !== '0' && connection !== scannedOver;
      cursor = lostPlace ? '0' : String(next);
      scannedOver = connection;
      if (cursor === '0' && !lostPlace) return;
    }
  }

  /** Unlists the members whose values were evicted, or deleted by another program. */
  async #prune(tag: string, sample: readonly Member[]): Promise<void> {
    const isLive = ({ key, token }: Member): Promise<boolean> => this.#entries.isLive(key, token);
    const live = await Promise.all(sample.map(isLive));
    const dead = sample.filter((_, index) => !live[index]);
    await this.#remove(tag, dead);
    const relistIfStored = async (member: Member): Promise<void> => {
      if (await isLive(member).catch(() => true)) await this.#add(tag, member, Infinity);
    };
    await Promise.all(dead.map(relistIfStored));
  }

  async #add(tag: string, member: Member, ttl: number, how = 'at least', sampleSize = 0): Promise<Member[]> {
    const args = [encodeMember(member), lifetime(ttl), String(sampleSize), how];
    return ((await ENLIST(this.#router, [this.#names.tag(tag)], ...args)) as Buffer[]).map(decodeMember);
  }

  async #remove(tag: string, members: readonly Member[]): Promise<void> {
    if (members.length > 0) await DELIST(this.#router, [this.#names.tag(tag)], ...members.map(encodeMember));
  }
}
