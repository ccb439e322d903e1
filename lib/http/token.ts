/** Bearer tokens, which guard both the cache's server and a group's peers. */
import { timingSafeEqual } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import type { Rule } from '../internal.js';
import { Refusal } from './reply.js';

const BEARER = /^bearer +/i;

/** The rule for an option that holds a token: a client must be able to send it in a header. */
export const TOKEN: Rule = [
  'one line of visible ASCII characters, with no spaces',
  (value) => typeof value === 'string' && /^[!-~]+$/.test(value),
  { secret: true },
];

/** Refuses a request that lacks the token. The time that it takes tells nothing of the token, not even its length. */
export function requireToken({ headers: { authorization = '' } }: IncomingMessage, token: Buffer): void {
  const given = Buffer.from(BEARER.test(authorization) ? authorization.replace(BEARER, '') : '');
  const sameLength = given.length === token.length;
  // A guess of the wrong length is compared too, with the token standing in for it.
  if (timingSafeEqual(sameLength ? given : token, token) && sameLength) return;
  const message = 'The secret is missing or wrong; send it in the header "Authorization: Bearer TOKEN"';
  throw new Refusal(401, message, ['WWW-Authenticate', 'Bearer']);
}
