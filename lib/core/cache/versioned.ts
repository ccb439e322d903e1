/** Reads for a view that keeps decoded values. shard/versions.ts explains why a version can vouch for such a value. */
import { HAS_TAGS } from '../shard/entry.js';
import { NO_COPY } from '../shard/read.js';
import { versionOf } from '../shard/versions.js';
import { VERSIONED } from '../threads/control.js';
import type { Engine } from './engine.js';
import { beginRead, COUNTED, countRead, expectRead, read, readValue, UNSEEN } from './reader.js';

/** In place of a tag version: the entry has no tags. */
export const UNTAGGED = -1;
/** In place of a tag version: the entry has tags, and the next check will fail. */
const NOT_ASKED = -2;

/** A value, and what it takes to tell later whether a read would still give it. */
export interface VersionedValue {
  readonly value: Buffer;
  /** The first moment at which it is expired, or Infinity. */
  readonly deadline: number;
  readonly hash: number;
  readonly version: number;
  /** The tag version before the read, UNTAGGED or NOT_ASKED. */
  readonly tagVersion: number;
}

/**
 * As `get`, or as `peek` if it is not to be `counted`. From the first call on, all writers keep the versions.
 *
 * Asking for the tag version waits for whoever is invalidating, which a read of an entry without tags must not do. So a
 * caller asks only `withTagVersion`, once it knows that the entry has tags.
 */
export function getVersioned(
  engine: Engine,
  key: string,
  counted = true,
  withTagVersion = true,
): VersionedValue | undefined {
  const operation = beginRead(engine, key);
  const { control, invalidations } = engine.store;
  const { hash } = operation.key;
  control.raise(VERSIONED);
  const version = versionOf(control, hash);
  const tagVersion = withTagVersion ? invalidations.currentVersion() : NOT_ASKED;
  const value = readValue(engine, operation, key, counted ? COUNTED : UNSEEN);
  const { deadline, extras } = operation.found;
  return value && { value, deadline, hash, version, tagVersion: (extras & HAS_TAGS) === 0 ? UNTAGGED : tagVersion };
}

/** Whether nothing but the passing of time can have changed a value since `getVersioned` gave it. */
export function isUnchanged({ store }: Engine, hash: number, version: number, tagVersion: number): boolean {
  return (
    versionOf(store.control, hash) === version &&
    (tagVersion === UNTAGGED || tagVersion === store.invalidations.currentVersion())
  );
}

/** Counts a hit on a kept value, and tells the policy of it. */
export function countHit(engine: Engine, key: string, hash: number): void {
  const { store } = engine;
  if (store.settings.statsEnabled) {
    // The count of requests lies in the entry.
    read(engine, beginRead(engine, key), key, COUNTED, NO_COPY);
    return;
  }
  const shard = store.shardOf(hash);
  countRead(store, shard, expectRead(store, shard, hash), hash, true);
}
