import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';

const CHECK = fileURLToPath(new URL('../../scripts/check-imports.mjs', import.meta.url));
const SOUND = {
  'package.json': '{ "exports": { ".": "", "./extra": "" } }',
  'lib/index.ts': "export * from './core/a.js';",
  'lib/core/a.ts': '',
  'lib/extra/index.ts': "import { A } from '../index.js';",
  'workers/one.ts': "import '../lib/extra/index.js';",
};

function check(changes) {
  const cwd = mkdtempSync(join(tmpdir(), 'bigcache-imports-'));
  onTestFinished(() => rmSync(cwd, { recursive: true }));
  for (const [name, text] of Object.entries({ ...SOUND, ...changes })) {
    mkdirSync(dirname(join(cwd, name)), { recursive: true });
    writeFileSync(join(cwd, name), text);
  }
  return spawnSync(process.execPath, [CHECK], { cwd, encoding: 'utf8' });
}

test('imports that point one way pass', () => {
  expect(check({})).toMatchObject({ status: 0, stderr: '' });
});

test.each([
  ['lib/core/a.ts', "import type { A } from '../index.js';", /circle/],
  ['lib/core/a.ts', "type A = import('../index.js').A;", /circle/],
  ['lib/core/b.ts', "await import('../extra/index.js');", /is in the core/],
  ['lib/extra/deep/b.ts', "export type { A } from '../../core/a.js';", /take it from/],
  ['workers/one.ts', "import '../lib/core/a.js';", /take it from/],
])('%s may not say %s', (name, text, fault) => {
  expect(check({ [name]: text })).toMatchObject({ status: 1, stderr: expect.stringMatching(fault) });
});
