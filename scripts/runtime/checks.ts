// One check for each thing that the package asks of its runtime.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { setTimeout } from 'node:timers/promises';
import { BigCache, jsonCodec, v8Codec } from 'bigcache';
import { NAMED_CHECKS } from './named.js';
import { inFolder, ONE_LOCK, roundTrip, start, terminateWriters } from './support.js';
import { ENTRIES } from './worker.js';

/** The checks by name. */
export const CHECKS: Record<string, () => unknown> = {
  'keys and values of each kind'() {
    const cache = BigCache.create();
    const keys = ['', 'key', 'ключ🔑', '\ud800', '\ud801', 'long'.repeat(1000), 'ключ'.repeat(1000)];
    const textOf = (index: number): string => `${index}: é🔑`.repeat(10 ** (index % 5));
    for (const [index, key] of keys.entries()) cache.set(key, index % 2 ? textOf(index) : Buffer.from(textOf(index)));
    for (const [index, key] of keys.entries()) {
      assert.equal(cache.getString(key), textOf(index));
      assert.equal(cache.get(key)?.toString(), textOf(index));
    }
    assert.deepEqual([...cache.keys()].sort(), keys.sort());
  },

  async 'expiry and the sweep'() {
    const cache = BigCache.create({ lifeWindow: 20, cleanWindow: 10 });
    cache.set('key', 'value');
    while (cache.len() > 0) await setTimeout(10);
    assert.equal(cache.stats().keysExpired, 1);
  },

  'both policies under a cap'() {
    for (const policy of ['fifo', 'tinylfu'] as const) {
      const cache = BigCache.create({ hardMaxCacheSize: 1, policy });
      for (let n = 0; n < ENTRIES; n++) cache.set(`key:${n}`, `value:${n}`);
      assert.ok(cache.len() > 0 && cache.len() < ENTRIES && cache.capacity() <= 2 ** 20);
      for (const [key, value] of cache) assert.equal(value.toString(), key.replace('key', 'value'));
    }
  },

  'tags and codecs'() {
    const cache = BigCache.create();
    for (const view of [cache.withCodec(jsonCodec), cache.withCodec(v8Codec)]) {
      view.set('key', { answer: 42 }, { tags: ['tag'] });
      assert.deepEqual(view.get('key'), { answer: 42 });
      cache.invalidateTags(['tag']);
      assert.equal(view.get('key'), undefined);
    }
  },

  async 'a worker grows the cache'() {
    const cache = BigCache.create();
    const before = cache.capacity();
    await once(start('fill', cache), 'exit');
    assert.ok(cache.capacity() > before);
    for (let n = 0; n < ENTRIES; n++) assert.equal(cache.getString(`key:${n}`), `value:${n}`);
  },

  async 'four workers contend for one lock'() {
    const cache = BigCache.create();
    await Promise.all([1, 2, 3, 4].map(() => once(start('append', cache), 'exit')));
    assert.equal(cache.getString('log'), '.'.repeat(8000));
  },

  async "a worker's removals reach the callback"() {
    let removed = 0;
    const cache = BigCache.create({ hardMaxCacheSize: 1, onRemove: () => void removed++ });
    await once(start('fill', cache), 'exit');
    await cache.flush();
    assert.ok(removed > 0);
    assert.equal(removed + cache.len(), ENTRIES);
  },

  async 'a worker waits for a load'() {
    const cache = BigCache.create();
    let exited: Promise<unknown> | undefined;
    await cache.getOrLoad('slow', async () => {
      const worker = start('wait', cache);
      exited = once(worker, 'exit');
      await once(worker, 'message');
      await setTimeout(50);
      return 'loaded once';
    });
    await exited;
    assert.equal(cache.getString('heard'), 'loaded once');
  },

  'a writer is terminated': () => terminateWriters(BigCache.create(ONE_LOCK), false),

  'a writer is terminated while the main thread waits for its lock': () =>
    terminateWriters(BigCache.create(ONE_LOCK), true),

  ...NAMED_CHECKS,

  'bigcache/snapshot': () => inFolder((folder) => roundTrip(BigCache.create(), BigCache.create(), folder)),

  async 'bigcache/group'() {
    const { Group, HttpPool } = await import('bigcache/group');
    const servers = [createServer(), createServer()];
    await Promise.all(servers.map((server) => once(server.listen(0, '127.0.0.1'), 'listening')));
    const urls = servers.map((server) => `http://127.0.0.1:${(server.address() as AddressInfo).port}`);
    const peers = servers.map((server, index) => {
      const pool = new HttpPool(urls[index]!);
      pool.setPeers(urls);
      server.on('request', pool.handler);
      return {
        pool,
        group: new Group({ name: 'name', cache: BigCache.create(), peers: pool, load: () => `${index}` }),
      };
    });
    const loadedBy = new Set<string>();
    for (let n = 0; n < 100; n++) loadedBy.add(String(await peers[0]!.group.get(`key:${n}`)));
    assert.equal(loadedBy.size, 2);
    for (const { pool } of peers) await pool.close();
    for (const server of servers) server.close().closeAllConnections();
  },

  async 'bigcache/server'() {
    const { createHandler } = await import('bigcache/server');
    const server = createServer(createHandler(BigCache.create()));
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}/api/v1/cache/key`;
    await (await fetch(url, { method: 'PUT', body: 'value' })).arrayBuffer();
    assert.equal(await (await fetch(url)).text(), 'value');
    server.close().closeAllConnections();
  },
};
