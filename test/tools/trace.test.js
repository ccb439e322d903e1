import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { afterAll, expect, test } from 'vitest';
import { readTrace } from '../../build/bench/harness/trace.js';

const folder = mkdtempSync(join(tmpdir(), 'bigcache-trace-'));
afterAll(() => rmSync(folder, { recursive: true }));

function read(content) {
  const path = join(folder, 'trace');
  writeFileSync(path, content);
  return readTrace(path);
}

const TEXT = 'a\nb c\né\na\n';

test.each([
  ['plain text', TEXT],
  ['gzip, whatever the file is called', gzipSync(TEXT)],
  ['no final newline', TEXT.trimEnd()],
  ['CRLF', TEXT.replaceAll('\n', '\r\n')],
  ['CR', TEXT.replaceAll('\n', '\r')],
  ['blank lines and space around keys', `\n${TEXT.replaceAll('\n', ' \t\n\n ')}`],
  ['a DOS end-of-file mark', `${TEXT}\x1a`],
  ['UTF-8 with a byte-order mark', `\ufeff${TEXT}`],
  ['UTF-16LE', Buffer.from(`\ufeff${TEXT}`, 'utf16le')],
  ['UTF-16BE', Buffer.from(`\ufeff${TEXT}`, 'utf16le').swap16()],
])('a trace reads the same in %s', async (_, content) => {
  expect(await read(content)).toEqual({ keys: ['a', 'b c', 'é'], requests: Uint32Array.of(0, 1, 2, 0) });
});

test('lines and characters survive the cuts between pieces of a long trace', async () => {
  const { keys, requests } = await read('鍵鍵\n'.repeat(500_000));
  expect(keys).toEqual(['鍵鍵']);
  expect(requests.length).toBe(500_000);
});

test.each([
  ['an empty file', '\n\n', /no requests/],
  ['a legacy code page', Buffer.from(TEXT, 'latin1'), /save it as UTF-8/],
  ['UTF-16 without a mark', Buffer.from('a\nb\n', 'utf16le'), /NUL characters/],
  ['gzip cut short', gzipSync(TEXT).subarray(0, 15), /gzip data is damaged/],
])('%s is refused with the reason', async (_, content, reason) => {
  await expect(read(content)).rejects.toThrow(reason);
});
