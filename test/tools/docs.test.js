import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { runNode } from './run.js';

function check(...lines) {
  const folder = mkdtempSync(join(tmpdir(), 'bigcache-docs-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const page = join(folder, 'page.md');
  writeFileSync(page, lines.join('\n'));
  const { status, stdout, stderr } = runNode('build/scripts/docs/main.js', page);
  return { status, stderr, lines: stdout.replaceAll(page, 'page').trim().split('\n') };
}

test("fragments may use the package's names and the reader's own", () => {
  const result = check(
    '# The `get` call',
    '[Here](#the-get-call), [there](page.md) and [elsewhere](https://example.com/).',
    '```js',
    "import { db } from 'some-database';",
    'await cache.getOrLoad(id, (key) => db.read(key), { signal });',
    '```',
    '```ts',
    "const text: string | undefined = BigCache.create().getString('key');",
    '```',
    '```sh',
    'not [code](nor-a-link)',
    '```',
  );
  expect(result).toEqual({ status: 0, stderr: '', lines: ['Pages: 1. Code blocks: 2. Problems: 0.'] });
});

test('each misuse of the package and each broken link is reported at its line', () => {
  const { status, lines } = check(
    '```js',
    "import { Nothing } from 'bigcache';",
    "import * as nowhere from 'bigcache/nowhere';",
    "cache.put('key', 'value');",
    'BigCache.create({ LifeWindow: 1 });',
    "await saveSnapshots(cache, 'path');",
    '```',
    '```ts',
    "cache.get('key').length;",
    '```',
    '[A file](missing.md)',
    '[A heading](#missing)',
  );
  expect(status).toBe(1);
  expect(lines.flatMap((line) => /^page:(\d+)/.exec(line)?.[1] ?? []).map(Number)).toEqual([2, 3, 4, 5, 6, 9, 11, 12]);
});
