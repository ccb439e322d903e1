import { HttpPool } from 'bigcache/group';
import { keyOf } from '../../harness/index.js';

/** How evenly a ring spreads keys, as multiples of a fair share, and the fraction that moves when a peer joins. */
export interface Balance {
  readonly largest: number;
  readonly smallest: number;
  readonly moved: number;
}

/** Simulates a ring. Its URLs are only hashed: picking a peer opens no connection. */
export function simulateRing(peerCount: number, replicas: number, keyCount: number): Balance {
  const urlOf = (peer: number): string => `http://peer-${peer}.invalid:8080`;
  const keys = Array.from({ length: keyCount }, (_, id) => keyOf(id));
  const pool = new HttpPool('http://observer.invalid', { replicas });
  function ownersAmong(count: number): string[] {
    pool.setPeers(Array.from({ length: count }, (_, peer) => urlOf(peer)));
    return keys.map((key) => pool.pickPeer(key)!.name);
  }
  const before = ownersAmong(peerCount);
  const after = ownersAmong(peerCount + 1);
  pool.close();

  const shares = new Map(Array.from({ length: peerCount }, (_, peer) => [urlOf(peer), 0]));
  for (const owner of before) shares.set(owner, shares.get(owner)! + peerCount / keyCount);
  return {
    largest: Math.max(...shares.values()),
    smallest: Math.min(...shares.values()),
    moved: before.filter((owner, i) => owner !== after[i]).length / keyCount,
  };
}
