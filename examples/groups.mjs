// Three processes share one group. Each asks for the same 30 keys, and the fleet loads each key once.
import { fork } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { on, once } from 'node:events';
import { createServer } from 'node:http';
import { fileURLToPath } from 'node:url';
import { BigCache } from 'bigcache';
import { Group, HttpPool } from 'bigcache/group';

async function member() {
  const server = createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const url = `http://127.0.0.1:${server.address().port}`;

  const pool = new HttpPool(url, { secret: process.env.FLEET_SECRET });
  const users = new Group({
    name: 'users',
    cache: BigCache.create({ hardMaxCacheSize: 64 }),
    load: async (id) => `user ${id}, loaded by ${url}`,
    peers: pool,
    ttl: 60_000,
  });
  server.on('request', pool.handler);
  process.on('disconnect', () => {
    pool.close();
    server.close();
  });

  const commands = {
    url: () => url,
    join: (urls) => pool.setPeers(urls),
    get: (ids) => Promise.all(ids.map(async (id) => String(await users.get(id)))),
    set: (id, value) => users.set(id, value),
    loads: () => users.stats().localLoads,
  };
  for await (const [[name, ...args]] of on(process, 'message')) process.send([await commands[name](...args)]);
}

async function main() {
  const env = { ...process.env, FLEET_SECRET: randomUUID() };
  const members = [1, 2, 3].map(() => fork(fileURLToPath(import.meta.url), ['member'], { env }));
  async function ask(child, ...command) {
    child.send(command);
    const [[answer]] = await once(child, 'message');
    return answer;
  }
  const askAll = (...command) => Promise.all(members.map((child) => ask(child, ...command)));

  await askAll('join', await askAll('url'));

  const ids = Array.from({ length: 30 }, (_, id) => `${id}`);
  await askAll('get', ids);
  const loads = await askAll('loads');
  console.log(`90 gets, ${loads.join(' + ')} = ${loads.reduce((sum, count) => sum + count)} loads`);
  console.log('Before set:', (await askAll('get', ['7'])).flat());

  await ask(members[0], 'set', '7', 'Ada');
  console.log('After set:', (await askAll('get', ['7'])).flat());

  for (const child of members) child.disconnect();
}

await (process.argv[2] === 'member' ? member() : main());
