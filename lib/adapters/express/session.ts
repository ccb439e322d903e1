import { EventEmitter } from 'node:events';
import { type BigCache, BigCacheError } from '../../index.js';
import { answer, type Callback } from '../callback.js';
import type { AdapterOptions } from '../namespace.js';
import { type Cookie, expiryOf, type SessionData, Sessions } from '../sessions.js';
import {
  type Classes,
  COOKIE_DEFAULTS,
  classesOf,
  restoreSession,
  type SessionRequest,
  StandInSession,
} from './session-classes.js';

/** express-session works `originalMaxAge` out from the clock at each request, so it can lose this much unasked. */
const MAX_AGE_DRIFT = 100;

/** What was stored when a request read its session, or last saved it. */
interface Origin {
  id: string;
  deadline: number;
  cookie: Cookie;
}

/**
 * A store for express-session. A session lives until its cookie expires, or for the cache's `lifeWindow` after its last
 * request if the cookie has no expiry. The class has the methods of express-session's `Store` without importing it.
 */
export class SessionStore extends EventEmitter {
  /** Added by express-session. It gives the request a new id and an empty session, and calls the app's `genid`. */
  declare generate?: (request: object) => void;

  readonly #sessions: Sessions;
  /** By session and by cookie, since an app may copy the one or replace the other. A new session has no origin. */
  readonly #origins = new WeakMap<object, Origin>();
  #classes: Classes | undefined;

  /** The cache stays the caller's: the store never closes it. */
  constructor(cache: BigCache, options: AdapterOptions = {}) {
    super();
    this.#sessions = new Sessions(cache, options);
  }

  /** Gives the session's data, or null. */
  get<Data = SessionData>(id: string, callback: Callback<Data | null>): void {
    answer(callback, () => this.#read(id) as Data | null);
  }

  /** Stores the session, unless it has been destroyed since it was read. If the cache refuses it, that is an error. */
  set(id: string, session: SessionData, callback?: Callback): void {
    answer(callback, () => {
      const origin = this.#originOf(id, session);
      if (origin === undefined) this.#sessions.create(id, session);
      else this.#sessions.save(id, session, origin.deadline);
      if ((session as StandInSession).req?.sessionStore !== this) return;
      if (!(session instanceof StandInSession)) this.#classes ??= classesOf(session);
      // A request may save more than once. If this save was dropped, the next must be too, so the deadline stays.
      this.#remember(session, this.#origin(id, session, this.#sessions.deadline(id) || origin?.deadline));
    });
  }

  /** Renews the stored session. It undoes nothing that another request has done, to the data or to the cookie. */
  touch(id: string, session: SessionData, callback?: Callback): void {
    answer(callback, () => {
      const { cookie } = session;
      const origin = this.#originOf(id, session);
      // express-session also calls this when a request has changed the cookie and nothing else.
      this.#sessions.touch(id, cookie, (stored) =>
        origin ? isChanged(origin.cookie, copyOf(cookie)) : endsOrExtends(cookie, stored),
      );
    });
  }

  /** Removes the session. A request that is under way cannot save it again. */
  destroy(id: string, callback?: Callback): void {
    answer(callback, () => this.#sessions.destroy(id));
  }

  /** Gives all sessions by id. Like `length` and `clear`, it walks all the cache's keys. */
  all<Data = SessionData>(callback: Callback<Record<string, Data>>): void {
    answer(callback, async () => {
      const sessions: Record<string, Data> = Object.create(null);
      await this.#sessions.walk((session, id) => {
        sessions[id] = session as Data;
      });
      return sessions;
    });
  }

  /** Gives the number of sessions. */
  length(callback: Callback<number>): void {
    answer(callback, async () => {
      let count = 0;
      await this.#sessions.walk(() => count++);
      return count;
    });
  }

  /** Removes all sessions of this prefix. */
  clear(callback?: Callback): void {
    answer(callback, () => this.#sessions.clear());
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
      const data = this.#read(id);
      return data === null ? undefined : this.createSession<Session>({ sessionID: id, sessionStore: this }, data);
    });
  }

  /** Makes stored data the session of a request. */
  createSession<Session = SessionData>(request: object, data: SessionData): Session {
    const target = request as SessionRequest;
    const id = target.sessionID;
    // Have express-session make one session, to learn its classes. That calls `genid`, so it takes a real request.
    if (this.#classes === undefined && 'method' in request) {
      this.#generate(request);
      target.sessionID = id;
      this.#classes = classesOf(target.session!);
    }
    const session = restoreSession(target, data, this.#classes);
    const origin = this.#originOf(id, data);
    if (origin !== undefined) this.#remember(session, origin);
    target.session = session;
    return session as Session;
  }

  #generate(request: object): void {
    if (this.generate === undefined) {
      throw new BigCacheError('ERR_CONFIG', 'pass the store to session({ store }) first');
    }
    this.generate(request);
  }

  #read(id: string): SessionData | null {
    const data = this.#sessions.read(id);
    if (data !== null) this.#remember(data, this.#origin(id, data, this.#sessions.deadline(id)));
    return data;
  }

  #origin(id: string, { cookie }: SessionData, deadline = 0): Origin {
    return { id, deadline, cookie: copyOf(cookie) };
  }

  #remember(session: SessionData, origin: Origin): void {
    this.#origins.set(session, origin);
    if (session.cookie) this.#origins.set(session.cookie, origin);
  }

  #originOf(id: string, session: SessionData): Origin | undefined {
    const origin = this.#origins.get(session) ?? this.#origins.get(session.cookie);
    return origin?.id === id ? origin : undefined;
  }
}

/** The cookie's fields as they are stored. express-session's own cookie gives them in `toJSON`. */
const copyOf = (cookie: Cookie & { toJSON?(): Cookie }): Cookie => cookie?.toJSON?.() ?? { ...cookie };

/** Whether a request has changed its cookie, beyond the renewal that express-session gives it in each request. */
function isChanged(before: Cookie, after: Cookie): boolean {
  const lost = (before.originalMaxAge ?? 0) - (after.originalMaxAge ?? 0);
  if (lost < 0 || lost > MAX_AGE_DRIFT) return true;
  if (!before.originalMaxAge && expiryOf(before) !== expiryOf(after)) return true;
  const old: Record<string, unknown> = { ...COOKIE_DEFAULTS, ...before };
  return Object.entries(after).some(
    ([name, value]) => name !== 'expires' && name !== 'originalMaxAge' && value !== old[name],
  );
}

/** For a session of unknown origin: its cookie may end the stored session or extend it, but not shorten it. */
function endsOrExtends(cookie: Cookie, stored: Cookie): boolean {
  const expiry = expiryOf(cookie);
  return expiry >= expiryOf(stored) || (expiry !== 0 && expiry <= Date.now());
}
