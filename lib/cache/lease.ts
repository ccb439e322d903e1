/**
 * A lease says that a key is being loaded, and by whom. It is an entry in the key's own shard, so whatever writes the
 * key ends the lease under the same lock, and a load stores its result only if its lease is still there.
 * All of this runs under that lock, on the current key.
 */

import { readWords, writeWords } from '../shard/copy.js';
import { Draft } from '../shard/draft.js';
import { LEASE, META, valueAddress } from '../shard/entry.js';
import { currentKey } from '../shard/key.js';
import type { Owners } from '../shard/lock.js';
import type { Pages } from '../shard/pages.js';
import { RemoveReason } from '../shard/reason.js';
import type { Shard } from '../shard/shard.js';
import type { Room } from './room.js';

/** A lease's value. */
export interface Lease {
  /** The loading thread, and which of its loads this is. */
  readonly seat: number;
  readonly generation: number;
  readonly serial: number;
  /** 1 while a caller in the loading thread waits, which shows that its event loop is meant to turn. */
  attended: number;
  /** The other threads that wait, and when one last said so. */
  followers: number;
  wantedAt: number;
}

const FIELDS = ['seat', 'generation', 'serial', 'attended', 'followers', 'wantedAt'] as const;
/** Flipped in the hash, so that a lease and the entry of its key do not collide. It does not choose the shard. */
const HASH_TWIST = 1 << 31;

const image = new Int32Array(FIELDS.length);
const imageBytes = new Uint8Array(image.buffer);
const draft = new Draft(currentKey);

/** Tells a load from all others of its cache. */
export const nameOf = (lease: Lease): string => `${lease.generation}.${lease.serial}`;

/** Turns the current key into that of its lease, or back. */
function twistKey(): void {
  currentKey.shape ^= LEASE;
  currentKey.hash ^= HASH_TWIST;
}

/** The entry that holds the key's lease, or 0. */
export function findLease(shard: Shard): number {
  if (shard.leases.count === 0) return 0;
  twistKey();
  const entry = shard.table.find(currentKey);
  twistKey();
  return entry;
}

export function dropLease(shard: Shard): void {
  const entry = findLease(shard);
  if (entry !== 0) shard.remove(entry, RemoveReason.Deleted);
}

export function readLease(pages: Pages, entry: number): Lease {
  readWords(pages, valueAddress(pages, entry, pages.words[entry + META]!), image, 0, image.length);
  const lease = {} as Record<keyof Lease, number>;
  for (let i = 0; i < FIELDS.length; i++) lease[FIELDS[i]!] = image[i]!;
  return lease;
}

export function updateLease(pages: Pages, entry: number, lease: Lease): void {
  image.set(FIELDS.map((name) => lease[name]));
  writeWords(pages, valueAddress(pages, entry, pages.words[entry + META]!), image, image.length);
}

/** Whether the lease's thread has left its seat. Nobody else removes the lease of a key that is not asked for again. */
export function isAbandoned(pages: Pages, entry: number, owners: Owners): boolean {
  const { seat, generation } = readLease(pages, entry);
  return owners.generationOf(seat) !== generation;
}

/** Stores a lease with the tags that the result will have, so that their invalidation ends it. False without room. */
export function insertLease(room: Room, lease: Lease, tags: Int32Array, stamp: number, maxSize: number): boolean {
  const { shard } = room;
  draft.reset(imageBytes, 0);
  draft.setTags(tags);
  draft.stamp = stamp;
  const size = draft.measure();
  if (size > maxSize || !room.grow(shard.leases, size)) return false;
  room.clear(shard.leases, size, 0);
  image.set(FIELDS.map((name) => lease[name]));
  twistKey();
  shard.insert(shard.leases, draft);
  twistKey();
  room.tidy(shard.leases, size);
  return true;
}
