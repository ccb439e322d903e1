import cookie from '@fastify/cookie';
import rateLimit from '@fastify/rate-limit';
import session from '@fastify/session';
import { BigCache } from 'bigcache';
import { createRateLimitStore, SessionStore } from 'bigcache/fastify';
import fastify from 'fastify';

const secret = 'read these 32 characters from your configuration';

const limits = BigCache.open('fastify-limits', { hardMaxCacheSize: 8, reconfigure: true });
const sessions = BigCache.open('fastify-sessions', { hardMaxCacheSize: 16, reconfigure: true });

const app = fastify();
await app.register(rateLimit, { max: 2, timeWindow: '1 minute', store: createRateLimitStore(limits) });
await app.register(cookie);
await app.register(session, {
  secret,
  cookie: { secure: 'auto', maxAge: 3600_000 },
  store: new SessionStore(sessions),
});

// The rest tries it out.
app.get('/', async (request) => {
  request.session.visits = (request.session.visits ?? 0) + 1;
  return `visit ${request.session.visits}`;
});

const first = await app.inject('/');
const again = { url: '/', headers: { cookie: first.headers['set-cookie'] } };
console.log(first.body); // visit 1
console.log((await app.inject(again)).body); // visit 2
console.log((await app.inject(again)).statusCode); // 429

BigCache.unlink('fastify-limits');
BigCache.unlink('fastify-sessions');
