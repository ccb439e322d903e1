import { once } from 'node:events';
import { createServer } from 'node:http';
import { BigCache } from 'bigcache';
import { BigCacheStore } from 'bigcache/undici';
import { Agent, interceptors, setGlobalDispatcher } from 'undici';

const cache = BigCache.open('undici-example', { hardMaxCacheSize: 32, reconfigure: true });
setGlobalDispatcher(new Agent().compose(interceptors.cache({ store: new BigCacheStore(cache) })));

// The rest tries it out.
let requests = 0;
const origin = createServer((_request, response) => {
  response.setHeader('cache-control', 'max-age=60').end(`answer ${++requests}`);
});
await once(origin.listen(0, '127.0.0.1'), 'listening');
const url = `http://127.0.0.1:${origin.address().port}`;

console.log(await (await fetch(url)).text()); // answer 1
console.log(await (await fetch(url)).text()); // answer 1

origin.close();
BigCache.unlink('undici-example');
