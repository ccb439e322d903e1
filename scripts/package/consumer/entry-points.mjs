// Each entry point loads both ways, without the optional peers, and exports just its public names.
import assert from 'node:assert/strict';
import { createRequire } from 'node:module';

const PUBLIC_NAMES = {
  '.': ['BigCache', 'BigCacheError', 'DefaultConfig', 'RemoveReason', 'jsonCodec', 'v8Codec'],
  './server': ['createHandler', 'prometheusMetrics'],
  './snapshot': ['loadSnapshot', 'saveSnapshot'],
  './group': ['Group', 'HttpPool'],
  './redis': ['RedisTier'],
  './keyv': ['KeyvBigCache'],
  './next': ['createCacheHandler', 'createUseCacheHandler', 'withBigCache'],
  './undici': ['BigCacheStore'],
  './express': ['RateLimitStore', 'SessionStore'],
  './fastify': ['SessionStore', 'createRateLimitStore'],
  './unstorage': ['default'],
};

const require = createRequire(import.meta.url);
const manifest = require('bigcache/package.json');

for (const peer of Object.keys(manifest.peerDependencies)) {
  assert.throws(() => require.resolve(peer), { code: 'MODULE_NOT_FOUND' }, `${peer} should be optional`);
}
for (const path of Object.keys(manifest.exports).filter((path) => path !== './package.json')) {
  const name = `bigcache${path.slice(1)}`;
  const required = require(name);
  const imported = await import(name);
  assert.deepEqual(Object.keys(imported), PUBLIC_NAMES[path], `the exports of ${name}`);
  for (const each of Object.keys(imported)) assert.equal(required[each], imported[each]);
}
