import { once } from 'node:events';
import { BigCache } from 'bigcache';
import { RateLimitStore, SessionStore } from 'bigcache/express';
import express from 'express';
import { rateLimit } from 'express-rate-limit';
import session from 'express-session';

const secret = 'read this from your configuration';

const limits = BigCache.open('example-limits', { hardMaxCacheSize: 8, reconfigure: true });
const sessions = BigCache.open('example-sessions', {
  hardMaxCacheSize: 16,
  lifeWindow: 24 * 3600_000,
  reconfigure: true,
});

const app = express();
app.use(rateLimit({ windowMs: 60_000, limit: 2, store: new RateLimitStore(limits) }));
app.use(session({ secret, resave: false, saveUninitialized: false, store: new SessionStore(sessions) }));

setInterval(() => {
  const forgotten = limits.stats().keysEvicted + sessions.stats().keysEvicted;
  if (forgotten > 0) console.warn(`${forgotten} counters or sessions were evicted; raise hardMaxCacheSize`);
}, 60_000).unref();

// The rest tries it out.
app.get('/', (request, response) => {
  request.session.visits = (request.session.visits ?? 0) + 1;
  response.send(`visit ${request.session.visits}`);
});
const server = app.listen(0, '127.0.0.1');
await once(server, 'listening');
const url = `http://127.0.0.1:${server.address().port}`;

const first = await fetch(url);
const headers = { cookie: first.headers.get('set-cookie') };
console.log(await first.text()); // visit 1
console.log(await (await fetch(url, { headers })).text()); // visit 2
console.log((await fetch(url, { headers })).status); // 429

server.close();
BigCache.unlink('example-limits');
BigCache.unlink('example-sessions');
