import { EventEmitter } from 'node:events';
import { callbackify } from 'node:util';
import { type BigCache, BigCacheError } from '../../index.js';
import { type AdapterOptions, checkedPrefix, Namespace } from '../namespace.js';

type Callback<Result = void> = (error: unknown, result?: Result) => void;

interface Cookie {
  expires?: Date | string | null | undefined;
  originalMaxAge?: number | null | undefined;
}

interface SessionData {
  cookie: Cookie;
}

/** The classes of express-session, which a restored session must be made of. */
interface Classes {
  Session: new (request: object, data: SessionData) => SessionData;
  /** The cookie's prototype has no `constructor`, so its class is out of reach. */
  cookiePrototype: object;
}

/** What express-session gives a cookie that does not say otherwise. */
const COOKIE_DEFAULTS = { path: '/', httpOnly: true };

/**
 * A store for express-session. A session lives until its cookie expires, or for the cache's `lifeWindow` after its last
 * request if the cookie has no expiry. The class has the methods of express-session's `Store` without importing it.
 */
export class SessionStore extends EventEmitter {
  /** Added by express-session. It gives the request a new id and an empty session. */
  declare generate?: (request: object) => void;

  readonly #cache: BigCache;
  readonly #sessions: Namespace;
  #classes: Classes | undefined;

  /** The cache stays the caller's: the store never closes it. */
  constructor(cache: BigCache, options: AdapterOptions = {}) {
    super();
    this.#sessions = new Namespace(checkedPrefix(cache, options), 'session');
    this.#cache = cache;
  }

  /** Gives the session's data, or null. */
  get<Data = SessionData>(id: string, callback: Callback<Data | null>): void {
    answer(callback, () => this.#read<Data>(this.#key(id)));
  }

  /** Stores the session. If the cache refuses it, that is an error: the user would otherwise be logged out unseen. */
  set(id: string, session: SessionData, callback?: Callback): void {
    answer(callback, () => {
      const key = this.#key(id);
      const ttl = timeLeft(session);
      if (ttl !== undefined && ttl <= 0) this.#cache.delete(key);
      else if (!this.#cache.set(key, JSON.stringify(session), { ttl })) {
        throw new BigCacheError('ERR_OUT_OF_MEMORY', "the cache refused the session; use a larger one, under 'fifo'");
      }
    });
  }

  /** Renews the stored session's cookie and lifetime. It undoes no change or logout by another request. */
  touch(id: string, session: SessionData, callback?: Callback): void {
    answer(callback, () => {
      const key = this.#key(id);
      const stored = this.#cache.getString(key);
      const ttl = timeLeft(session);
      if (stored === undefined) return;
      if (ttl !== undefined && ttl <= 0) this.#cache.delete(key);
      // If another request writes first, there is no need to try again: that write has renewed the lifetime.
      else
        this.#cache.compareAndSet(key, stored, JSON.stringify({ ...JSON.parse(stored), cookie: session.cookie }), {
          ttl,
        });
    });
  }

  /** Removes the session. */
  destroy(id: string, callback?: Callback): void {
    answer(callback, () => void this.#cache.delete(this.#key(id)));
  }

  /** Gives all sessions by id. Like `length` and `clear`, it walks all the cache's keys. */
  all<Data = SessionData>(callback: Callback<Record<string, Data>>): void {
    answer(callback, async () => {
      const sessions: Record<string, Data> = Object.create(null);
      await this.#sessions.forEach(this.#cache, (key, id) => {
        const session = this.#read<Data>(key);
        if (session !== null) sessions[id] = session;
      });
      return sessions;
    });
  }

  /** Gives the number of sessions. */
  length(callback: Callback<number>): void {
    answer(callback, async () => {
      let count = 0;
      await this.#sessions.forEach(this.#cache, () => count++);
      return count;
    });
  }

  /** Removes all sessions of this prefix. */
  clear(callback?: Callback): void {
    answer(callback, () => this.#sessions.forEach(this.#cache, (key) => this.#cache.delete(key)));
  }

  /** Destroys the request's session and gives it a new one. */
  regenerate(request: { sessionID: string }, callback: Callback): void {
    this.destroy(request.sessionID, (error) => {
      this.#generate(request);
      callback(error);
    });
  }

  /** Gives the session as an object with express-session's methods, outside any request. */
  load<Session = SessionData>(id: string, callback: Callback<Session | undefined>): void {
    answer(callback, () => {
      const data = this.#read<SessionData>(this.#key(id));
      return data === null
        ? undefined
        : this.createSession<Session>({ sessionID: id, sessionStore: this, headers: {} }, data);
    });
  }

  /** Makes stored data the session of a request. */
  createSession<Session = SessionData>(request: object, data: SessionData): Session {
    this.#classes ??= this.#findClasses(request);
    const { expires, originalMaxAge } = data.cookie;
    const cookie: Cookie = Object.assign(Object.create(this.#classes.cookiePrototype), COOKIE_DEFAULTS, data.cookie);
    cookie.expires = expires ? new Date(expires) : null;
    // The cookie has just worked this out anew from `expires`, which would shorten the session at each request.
    cookie.originalMaxAge = originalMaxAge;
    const session = new this.#classes.Session(request, { ...data, cookie });
    Object.assign(request, { session });
    return session as Session;
  }

  /** Has express-session make one session for a stand-in of the request. That finds the very copy that the app uses. */
  #findClasses(request: object): Classes {
    const standIn = Object.create(request);
    this.#generate(standIn);
    return { Session: standIn.session.constructor, cookiePrototype: Object.getPrototypeOf(standIn.session.cookie) };
  }

  #generate(request: object): void {
    if (this.generate === undefined)
      throw new BigCacheError('ERR_CONFIG', 'pass the store to session({ store }) first');
    this.generate(request);
  }

  #key(id: string): string {
    if (typeof id !== 'string') throw new TypeError(`a session's id must be a string, not ${typeof id}`);
    return this.#sessions.key(id);
  }

  #read<Data>(key: string): Data | null {
    return JSON.parse(this.#cache.getString(key) ?? 'null');
  }
}

/** The milliseconds until the session's cookie expires, if it does. */
function timeLeft({ cookie }: SessionData): number | undefined {
  return cookie?.expires ? new Date(cookie.expires).getTime() - Date.now() : undefined;
}

/** Does the work now, and calls back with its result or its error in a later tick, as the default store does. */
function answer<Result>(callback: Callback<Result> | undefined, work: () => Result | Promise<Result>): void {
  callbackify(async () => work())(callback ?? warnIfFailed);
}

function warnIfFailed(error: unknown): void {
  if (error) process.emitWarning(error as Error);
}
