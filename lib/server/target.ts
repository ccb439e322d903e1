/** Reads the key, the tag and the options in a request's target. */
import { Refusal } from '../http/reply.js';
import type { SetOptions } from '../index.js';
import { DURATION_SYNTAX, parseDuration } from './duration.js';

/** Percent-decodes a key or a tag. Bytes that are not UTF-8 are refused: replacing them would merge distinct keys. */
export function decode(text: string): string {
  if (!text.includes('%')) return text;
  try {
    return decodeURIComponent(text);
  } catch {
    throw new Refusal(400, 'The URL is not percent-encoded UTF-8; write a literal % as %25');
  }
}

/** Reads `ttl`, `tag` and `tags` from the query. Other parameters are ignored, as the Go server ignores them all. */
export function setOptionsOf(target: string): SetOptions | undefined {
  const query = target.indexOf('?');
  if (query < 0) return undefined;
  const options: SetOptions = {};
  const tags: string[] = [];
  for (const parameter of target.slice(query + 1).split('&')) {
    const [name, ...rest] = parameter.split('=');
    const value = rest.join('=').replaceAll('+', ' ');
    if (name === 'ttl') options.ttl = readTtl(decode(value));
    else if (name === 'tag') tags.push(decode(value));
    else if (name === 'tags' && value !== '') tags.push(...readTagList(decode(value)));
  }
  if (tags.includes('')) throw new Refusal(400, 'A tag must not be empty');
  if (tags.length > 0) options.tags = tags;
  return options;
}

/** People type a space after a comma. A tag that does begin or end with one can be given with `tag`. */
function readTagList(text: string): string[] {
  return text.split(',').map((tag) => tag.trim());
}

function readTtl(text: string): number {
  const ttl = parseDuration(text);
  if (ttl === undefined) throw new Refusal(400, `ttl must be ${DURATION_SYNTAX}, or 0 for no expiry`);
  return ttl;
}
