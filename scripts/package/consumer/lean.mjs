// Importing the core loads none of the code that only other entry points need.
import assert from 'node:assert/strict';
import { Session } from 'node:inspector';
import { createRequire } from 'node:module';

const HEAVY = [
  /^node:(https?|http2|_http_\w+)$/,
  /\/node_modules\/(piscina|redis|@redis|@bufbuild|keyv|@node-rs|koffi|undici)\//,
  /\/dist\/lib\/(server|snapshot|group|redis|adapters)\//,
];

// The debugger hears of every script that V8 compiles: ES modules, CommonJS and Node's own.
const scripts = [];
const session = new Session();
session.connect();
session.post('Debugger.enable');
session.on('Debugger.scriptParsed', ({ params }) => scripts.push(params.url));

const { BigCache } = await import('bigcache');
BigCache.create().set('key', 'value');
assert.deepEqual(
  scripts.filter((url) => HEAVY.some((pattern) => pattern.test(url))),
  [],
);

// Each pattern does match once its code is loaded.
await Promise.all([import('node:http'), import('bigcache/group')]);
createRequire(import.meta.resolve('bigcache'))('piscina');
for (const pattern of HEAVY) {
  assert.ok(
    scripts.some((url) => pattern.test(url)),
    `${pattern} should match some script by now`,
  );
}
