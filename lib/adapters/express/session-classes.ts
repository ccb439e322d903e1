/** Makes stored data a session with methods. express-session's classes are taken from one of its sessions, not imported. */
import type { Callback } from '../callback.js';
import type { Cookie, SessionData } from '../sessions.js';

export interface SessionRequest {
  sessionID: string;
  sessionStore: {
    get(id: string, callback: Callback<SessionData | null>): void;
    set(id: string, session: SessionData, callback?: Callback): void;
    destroy(id: string, callback?: Callback): void;
    regenerate(request: SessionRequest, callback: Callback): void;
    createSession(request: object, data: SessionData): unknown;
  };
  session?: SessionData;
}

export interface Classes {
  Session: new (request: SessionRequest, data: SessionData) => SessionData;
  /** The prototype of express-session's cookie has no `constructor`, so its class is out of reach. */
  cookiePrototype: object;
}

/** What express-session gives a cookie that does not say otherwise. */
export const COOKIE_DEFAULTS = { path: '/', httpOnly: true };

export function classesOf(session: SessionData): Classes {
  return {
    Session: Object.getPrototypeOf(session).constructor,
    cookiePrototype: Object.getPrototypeOf(session.cookie),
  };
}

/** Without `classes`, as in a process that has served no request yet, the session is of the stand-in classes below. */
export function restoreSession(request: SessionRequest, data: SessionData, classes = STAND_INS): SessionData {
  const { expires, originalMaxAge } = data.cookie;
  const cookie: Cookie = Object.assign(Object.create(classes.cookiePrototype), COOKIE_DEFAULTS, data.cookie);
  cookie.expires = expires ? new Date(expires) : null;
  // The cookie has just worked this out anew from `expires`, which would shorten the session at each request.
  cookie.originalMaxAge = originalMaxAge;
  return new classes.Session(request, { ...data, cookie });
}

class StandInCookie {
  declare expires: Date | null;
  declare originalMaxAge: number | null;

  get maxAge(): number | null {
    return this.expires && this.expires.getTime() - Date.now();
  }

  set maxAge(maxAge: number | null) {
    this.expires = typeof maxAge === 'number' ? new Date(Date.now() + maxAge) : null;
    this.originalMaxAge = maxAge;
  }
}

/** Has the members that express-session documents for a session. */
export class StandInSession {
  declare readonly id: string;
  declare readonly req: SessionRequest;
  declare cookie: StandInCookie;

  constructor(request: SessionRequest, data: SessionData) {
    Object.defineProperties(this, { id: { value: request.sessionID }, req: { value: request } });
    for (const [name, value] of Object.entries(data)) if (!(name in this)) Reflect.set(this, name, value);
  }

  touch(): this {
    this.cookie.maxAge = this.cookie.originalMaxAge;
    return this;
  }

  save(callback?: Callback): this {
    this.req.sessionStore.set(this.id, this, callback);
    return this;
  }

  reload(callback: Callback): this {
    this.req.sessionStore.get(this.id, (error, data) => {
      if (data) this.req.sessionStore.createSession(this.req, data);
      callback(error ?? (data ? null : new Error('failed to load session')));
    });
    return this;
  }

  destroy(callback?: Callback): this {
    delete this.req.session;
    this.req.sessionStore.destroy(this.id, callback);
    return this;
  }

  regenerate(callback: Callback): this {
    this.req.sessionStore.regenerate(this.req, callback);
    return this;
  }
}

const STAND_INS: Classes = { Session: StandInSession, cookiePrototype: StandInCookie.prototype };
