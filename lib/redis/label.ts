import { randomBytes } from 'node:crypto';

const TOKEN_BYTES = 12;

/** The characters of a token. */
export const TOKEN_LENGTH = (TOKEN_BYTES / 3) * 4;

/** Says which write or load stored a value, and with which tags. In Redis it is the token, then the tags as JSON. */
export interface Label {
  readonly token: string;
  readonly tags: readonly string[];
}

/** A label with a token that no other write or load in the fleet has. */
export function newLabel(tags: readonly string[]): Label {
  return { token: randomBytes(TOKEN_BYTES).toString('base64url'), tags };
}

/** The label as it is stored; "" if there is nothing to store. */
export function encodeLabel(label: Label | undefined): string {
  return label?.tags.length ? label.token + JSON.stringify(label.tags) : '';
}

/** The label in a reply, if there is one. */
export function decodeLabel(reply: unknown): Label | undefined {
  if (reply === null) return undefined;
  const text = String(reply);
  return { token: text.slice(0, TOKEN_LENGTH), tags: JSON.parse(text.slice(TOKEN_LENGTH)) };
}
