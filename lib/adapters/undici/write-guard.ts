import { randomUUID } from 'node:crypto';
import { crc32 } from 'node:zlib';
import type { BigCache } from '../../index.js';
import { hasCode } from '../../internal.js';

/** URLs share this many tokens, which bounds their memory. A write also revokes the token of a few other URLs. */
const STRIPES = 1024;

interface Url {
  origin: string;
  path: string;
}

/**
 * Tells whether any process has written to a URL while a response was under way. A request notes the URL's token, a
 * random value in the cache, before it is sent, and a write deletes that token. So if a token is evicted, a response
 * goes unstored, and no outdated one gets in.
 */
export class WriteGuard {
  readonly #cache: BigCache;
  readonly #start: string;

  constructor(cache: BigCache, prefix: string) {
    this.#cache = cache;
    this.#start = `${prefix}undici-token|`;
  }

  /** The URL's token, which is made if there is none. If the cache does not take it, it will not hold. */
  token(url: Url): string {
    const key = this.#key(url);
    const held = this.#cache.peek(key);
    if (held !== undefined) return held.toString();
    const token = randomUUID();
    try {
      if (this.#cache.setIfAbsent(key, token, { ttl: 0, cost: 0 })) return token;
    } catch (error) {
      if (!hasCode(error, 'ERR_OUT_OF_MEMORY')) throw error;
    }
    return this.#cache.peek(key)?.toString() ?? token;
  }

  holds(url: Url, token: string): boolean {
    return this.#cache.peek(this.#key(url))?.toString() === token;
  }

  revoke(url: Url): void {
    this.#cache.delete(this.#key(url));
  }

  #key({ origin, path }: Url): string {
    return this.#start + (crc32(`${origin}${path}`) % STRIPES);
  }
}
