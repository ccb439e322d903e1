import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT, runNode } from './run.js';

// That one needs a server, and test/redis runs it against one.
const examples = readdirSync(join(ROOT, 'examples')).filter((name) => name.endsWith('.mjs') && name !== 'redis.mjs');

test.each(examples)('examples/%s runs, and ends by itself', (name) => {
  const { status, stderr } = runNode(join('examples', name));
  expect(status, stderr).toBe(0);
});
