// What both ends of an HTTP exchange agree on. Go peers ignore the two headers.
import type { ValueMessage } from './messages.js';

/** The content type of a message. */
export const PROTOBUF = 'application/x-protobuf';

/** Marks a reply as the group's own verdict. A bare 404 or 500 may come from a proxy or a peer without the group. */
export const RESULT_HEADER = 'bigcache-result';

/** The values of {@link RESULT_HEADER}. */
export const Result = { Missing: 'missing', LoadFailed: 'load-failed', Refused: 'refused' } as const;

/** The milliseconds that a value has left. Unlike the message's `expire`, it does not need the two clocks to agree. */
export const TTL_HEADER = 'bigcache-ttl';

/** The milliseconds that a received value has left: `Infinity` if it never expires, negative if it came too late. */
export function ttlOf({ expiresAt = Infinity }: ValueMessage, ttlHeader: unknown): number {
  if (expiresAt === Infinity) return Infinity;
  const stated = Number(ttlHeader);
  return stated >= 0 ? stated : expiresAt - Date.now();
}

/** The `Authorization` header that carries a secret. */
export function authorizationOf(secret: string): string {
  return `Bearer ${secret}`;
}
