/** Bearer tokens, which guard both the cache's server and a group's peers. */
import { timingSafeEqual } from 'node:crypto';
import type { Rule } from '../internal.js';

const BEARER = /^bearer +/i;

/** The rule for an option that holds a token: a client must be able to send it in a header. */
export const TOKEN: Rule = [
  'one or more visible ASCII characters, with no spaces',
  (value) => typeof value === 'string' && /^[!-~]+$/.test(value),
  { secret: true },
];

/** Gives a test of an `Authorization` header whose time tells nothing about the token, its length included. */
export function bearerGuard(token: string): (authorization: string | undefined) => boolean {
  const expected = Buffer.from(token);
  return (authorization) => {
    if (authorization === undefined || !BEARER.test(authorization)) return false;
    const given = Buffer.from(authorization.replace(BEARER, ''));
    const sameLength = given.length === expected.length;
    // A guess of the wrong length is compared too, with the token standing in for it.
    return timingSafeEqual(sameLength ? given : expected, expected) && sameLength;
  };
}
