/**
 * Versions tell a thread that keeps a decoded value whether its key has changed. Keys share them: each version word
 * stands for a stripe of hashes.
 *
 * A writer raises the version while it holds the shard's lock for writing, and before it changes the entry. A reader
 * loads the version first, and reads the key afterwards. For as long as the word keeps that number, the value is right:
 *
 * - A write that raised the version before the reader loaded it had the lock by then. The read cannot succeed until
 *   that write has ended or has been repaired, so it sees the change.
 * - Any later write raises the version before it changes anything, so it does not matter where the writer is killed.
 *
 * Writers leave the versions alone until the flag VERSIONED is set, and look at the flag while they hold the lock. A
 * write that missed the flag therefore had the lock before the first such read began, which is the first case again.
 */
import { type Control, VERSIONED } from '../threads/control.js';
import { HASHES, type Table } from './table.js';

/** The version of the keys with this hash. */
export const versionOf = ({ versions }: Control, hash: number): number =>
  Atomics.load(versions, hash & (versions.length - 1));

/** Announces a change to the key with this hash. */
export function raiseVersion(control: Control, hash: number): void {
  // Atomic, since a stripe may span shards, and so that the stores of the change cannot come before it.
  if (control.has(VERSIONED)) Atomics.add(control.versions, hash & (control.versions.length - 1), 1);
}

/** Announces a change to all keys of an index. */
export function raiseAllVersions(control: Control, table: Table): void {
  if (!control.has(VERSIONED)) return;
  const stripes = control.versions.length;
  if (table.buckets < stripes) table.forEachBetween(0, HASHES, (_entry, hash) => raiseVersion(control, hash));
  else for (let stripe = 0; stripe < stripes; stripe++) raiseVersion(control, stripe);
}
