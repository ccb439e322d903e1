import type { BigCache } from '../../index.js';
import { answer, type Callback } from '../callback.js';
import type { AdapterOptions } from '../namespace.js';
import { type Cookie, expiryOf, type SessionData, Sessions } from '../sessions.js';

/** A session, as @fastify/session hands it to a store. */
interface Session extends SessionData {
  /** `originalExpires` is the expiry that was stored when the request read the session. */
  cookie: Cookie & { originalExpires?: Date | undefined };
  sessionId?: string;
  isModified?(): boolean;
}

/**
 * A store for @fastify/session. A session lives until its cookie expires, or for the cache's `lifeWindow` after it was
 * last saved if the cookie has no expiry.
 */
export class SessionStore {
  readonly #sessions: Sessions;

  /** The cache stays the caller's: the store never closes it. */
  constructor(cache: BigCache, options: AdapterOptions = {}) {
    this.#sessions = new Sessions(cache, options);
  }

  /** Gives the session's data, or null. */
  get<Data = SessionData>(id: string, callback: Callback<Data | null>): void {
    answer(callback, () => this.#sessions.read(id) as Data | null);
  }

  /** Stores the session, unless it has been destroyed. If the cache refuses it, that is an error. */
  set(id: string, session: Session, callback?: Callback): void {
    answer(callback, () => {
      const { cookie } = session;
      // With `rolling`, the plugin saves at the end of every request. One that changed no data must undo nothing, so
      // its cookie counts only if nobody has stored another meanwhile, or if it lasts longer than that one.
      const replaces = (stored: Cookie): boolean =>
        expiryOf(stored) === (cookie.originalExpires?.getTime() ?? 0) || expiryOf(cookie) > expiryOf(stored);
      const isUnchanged = session.sessionId === id && session.isModified?.() === false;
      if (isUnchanged && this.#sessions.touch(id, cookie, replaces)) return;
      this.#sessions.save(id, session);
    });
  }

  /** Removes the session. A request that is under way cannot save it again. */
  destroy(id: string, callback?: Callback): void {
    answer(callback, () => this.#sessions.destroy(id));
  }
}
