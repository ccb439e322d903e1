import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT, runNode } from '../tools/run.js';

// That one needs a server, and test/redis runs it against one.
const examples = readdirSync(join(ROOT, 'examples')).filter((name) => name.endsWith('.mjs') && name !== 'redis.mjs');

/** In these, the comment after each `console.log` is exactly what it prints. */
const EXACT = /^(express|fastify|keyv|nestjs-throttler|rate-limiter-flexible|undici|unstorage)\./;

test.each(examples)('examples/%s runs, and ends by itself', (name) => {
  const { status, stdout, stderr } = runNode(join('examples', name));
  expect(status, stderr).toBe(0);
  if (!EXACT.test(name)) return;
  const promised = readFileSync(join(ROOT, 'examples', name), 'utf8').matchAll(/^console\.log\(.*; \/\/ (.*)/gm);
  expect(stdout.trim().split(/\r?\n/)).toEqual([...promised].map(([, line]) => line));
});
