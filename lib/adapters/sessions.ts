import { type BigCache, BigCacheError } from '../index.js';
import { wrongType } from '../internal.js';
import { type AdapterOptions, checkedPrefix, Namespace } from './namespace.js';

export interface Cookie {
  expires?: Date | string | null | undefined;
  originalMaxAge?: number | null | undefined;
}

export interface SessionData {
  cookie: Cookie;
}

/** Takes the place of a destroyed session, so that a request which is still under way cannot save it again. */
const TOMBSTONE = 'null';
const TOMBSTONE_TTL = 3_600_000;

/**
 * The sessions of the stores for Express and Fastify, each as JSON in one entry. A session lives until its cookie
 * expires, or for the cache's `lifeWindow` after its last request if the cookie has no expiry.
 */
export class Sessions {
  readonly #cache: BigCache;
  readonly #keys: Namespace;

  constructor(cache: BigCache, options: AdapterOptions) {
    this.#keys = new Namespace(checkedPrefix(cache, options), 'session');
    this.#cache = cache;
  }

  read(id: string): SessionData | null {
    return parse(this.#cache.getString(this.#key(id)));
  }

  /** When the stored session will expire; 0 if there is none. */
  deadline(id: string): number {
    const ttl = this.#cache.ttl(this.#key(id));
    return ttl === undefined ? 0 : Date.now() + ttl;
  }

  /** Stores a session that is known to be new, whatever its id has had before. */
  create(id: string, session: SessionData): void {
    const ttl = timeLeft(session.cookie);
    if (ttl !== undefined && ttl <= 0) this.destroy(id);
    else if (!this.#cache.set(this.#key(id), JSON.stringify(session), { ttl })) throw refusal();
  }

  /**
   * Stores a session, unless it has been destroyed. `deadline` is the one that it had when the request read it. If it is
   * missing before that time, it was removed, and stays away even where no tombstone is left.
   */
  save(id: string, session: SessionData, deadline = 0): void {
    this.#update(id, (stored) => {
      const isDestroyed = stored === undefined ? Date.now() < deadline : stored === TOMBSTONE;
      return isDestroyed ? undefined : session;
    });
  }

  /**
   * Renews the lifetime of a stored session, keeps its data, and says whether there was one. Another request may have
   * changed the stored cookie, so `cookie` takes its place only if `replaces` says so.
   */
  touch(id: string, cookie: Cookie, replaces: (stored: Cookie) => boolean): boolean {
    return this.#update(id, (stored) => {
      const session = parse(stored);
      if (session === null) return undefined;
      const old = session.cookie ?? {};
      return { ...session, cookie: replaces(old) ? cookie : renewed(old) };
    });
  }

  destroy(id: string): void {
    const key = this.#key(id);
    try {
      this.#cache.set(key, TOMBSTONE, { ttl: TOMBSTONE_TTL, cost: 0 });
    } catch {
      // A logout must work even when there is no memory for the tombstone.
      this.#cache.delete(key);
    }
  }

  /** Calls `visit` for each session. It walks all the cache's keys. */
  walk(visit: (session: SessionData, id: string, key: string) => void): Promise<void> {
    return this.#keys.forEach(this.#cache, (key, id) => {
      const session = parse(this.#cache.peek(key)?.toString());
      if (session !== null) visit(session, id, key);
    });
  }

  clear(): Promise<void> {
    return this.walk((_session, _id, key) => this.#cache.delete(key));
  }

  /** Atomically replaces the stored text by the session that `change` makes of it. False if that gives none. */
  #update(id: string, change: (stored: string | undefined) => SessionData | undefined): boolean {
    const cache = this.#cache;
    const key = this.#key(id);
    for (;;) {
      const stored = cache.peek(key);
      const session = change(stored?.toString());
      if (session === undefined) return false;
      const ttl = timeLeft(session.cookie);
      if (ttl !== undefined && ttl <= 0) {
        this.destroy(id);
        return true;
      }
      const text = JSON.stringify(session);
      if (stored ? cache.compareAndSet(key, stored, text, { ttl }) : cache.setIfAbsent(key, text, { ttl })) return true;
      // A write or a logout that got ahead of this one has left an entry. A refusal leaves none.
      if (!cache.has(key)) throw refusal();
    }
  }

  #key(id: string): string {
    if (typeof id !== 'string') throw wrongType("a session's id", 'a string', id);
    return this.#keys.key(id);
  }
}

/** When the cookie expires, in milliseconds since the epoch; 0 if it has no expiry. */
export const expiryOf = (cookie: Cookie | undefined): number =>
  cookie?.expires ? new Date(cookie.expires).getTime() : 0;

const timeLeft = (cookie: Cookie): number | undefined => (cookie?.expires ? expiryOf(cookie) - Date.now() : undefined);

function renewed(cookie: Cookie): Cookie {
  return cookie.originalMaxAge ? { ...cookie, expires: new Date(Date.now() + cookie.originalMaxAge) } : cookie;
}

/** Text that is no JSON counts as no session. An error would fail each request of that user until the entry expired. */
function parse(text: string | undefined): SessionData | null {
  try {
    return JSON.parse(text ?? TOMBSTONE);
  } catch {
    return null;
  }
}

/** A session that the cache refuses is an error: the user would otherwise be logged out unseen. */
const refusal = (): BigCacheError =>
  new BigCacheError('ERR_OUT_OF_MEMORY', "the cache refused the session; use a larger one, under 'fifo'");
