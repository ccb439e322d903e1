import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { BigCache } from 'bigcache';
import { loadSnapshot, saveSnapshot } from 'bigcache/snapshot';
import { expect, onTestFinished, test } from 'vitest';
import { needs } from '../support/needs.js';
import { BIN, ENTRY, head, launch, POLL, scratchFolder, skipOnWindows, start } from './support.js';

const newPath = () => join(scratchFolder(), 'cache.snapshot');

function newCache() {
  const cache = BigCache.create({ hardMaxCacheSize: 64 });
  onTestFinished(() => cache.close());
  return cache;
}

async function savedFile(entries) {
  const [cache, path] = [newCache(), newPath()];
  for (let index = 0; index < entries; index++) cache.set(`key${index}`, `value ${index}`);
  await saveSnapshot(cache, path);
  return path;
}

async function loaded(path) {
  const cache = newCache();
  await loadSnapshot(cache, path);
  return cache;
}

test('a restart is warm, with lifetimes, tags and a write that ended during the drain', async () => {
  const path = newPath();
  const first = await start(['--snapshot', path, '--drain-timeout', '1h']);
  expect(first.output.text).toContain('starting cold');
  await first.put('tagged?tags=t&ttl=1h', 'v');
  const upload = await first.connect();
  upload.socket.write(head('PUT', `${ENTRY}late`, 'Expect: 100-continue', 'Content-Length: 4'));
  await upload.received.waitFor(/ 100 /);
  const exited = first.stop();
  await first.output.waitFor(/stopping/);
  upload.socket.write('late');
  expect(await exited).toMatchObject({ code: 0, stdout: expect.stringContaining('saved 2 entries'), stderr: '' });
  expect((await loaded(path)).ttl('tagged')).toBeGreaterThan(3_000_000);

  const second = await start(['--snapshot', path, '--max', '16', '--policy', 'tinylfu', '--threads', '2']);
  expect(second.output.text).toContain('loaded 2 entries');
  expect([(await second.get('late')).text, (await second.get('tagged')).text]).toEqual(['late', 'v']);
  await second.send('DELETE', '/api/v1/tags/t');
  expect((await second.get('tagged')).status).toBe(404);
  // No progress bar goes into a pipe.
  expect(await second.stop()).toMatchObject({ code: 0, stderr: '' });
});

test('--snapshot-interval saves while serving, so a kill loses little', async () => {
  const path = newPath();
  const server = await start(['--snapshot', path, '--snapshot-interval', '20ms']);
  await server.put('k', 'v');
  await server.output.waitFor(/saved 1 entry/);
  await server.stop('SIGKILL');
  expect((await loaded(path)).getString('k')).toBe('v');
});

test('SIGTERM amid periodic saves leaves one whole, final file', async () => {
  const path = newPath();
  const server = await start(['--snapshot', path, '--snapshot-interval', '1ms']);
  await server.output.waitFor(/saved/);
  await server.put('k', 'last');
  expect(await server.stop()).toMatchObject({ code: 0, stderr: '' });
  expect(readdirSync(dirname(path))).toEqual(['cache.snapshot']);
  expect((await loaded(path)).getString('k')).toBe('last');
});

test.each([
  ['cut short', (bytes) => bytes.subarray(0, -10)],
  ['with a flipped byte', (bytes) => bytes.map((byte, at) => (at === bytes.length >> 1 ? ~byte : byte))],
  ['of another kind', () => Buffer.from('These are my notes, and the only copy of them.\n')],
])('a file %s is reported and never overwritten', async (_, damage) => {
  const path = await savedFile(100);
  const bytes = damage(readFileSync(path));
  writeFileSync(path, bytes);
  const server = await start(['--snapshot', path, '--snapshot-interval', '20ms']);
  expect((await server.put('k', 'v')).status).toBe(201);
  await server.output.waitFor(/not saving/);
  expect(await server.stop()).toMatchObject({ code: 0, stderr: expect.stringContaining('cannot load the snapshot') });
  expect(readFileSync(path)).toEqual(bytes);
});

test('saving resumes once a damaged file is moved away', async () => {
  const path = newPath();
  writeFileSync(path, 'not a snapshot');
  const server = await start(['--snapshot', path]);
  await server.put('k', 'v');
  rmSync(path);
  await server.stop();
  expect((await loaded(path)).getString('k')).toBe('v');
});

test('a failed save is reported: at an interval the server goes on, at the end it exits 1', async () => {
  const path = newPath();
  const server = await start(['--snapshot', path, '--snapshot-interval', '50ms']);
  // A save that is under way may put a file into the folder as it is removed.
  await expect.poll(() => rmSync(dirname(path), { recursive: true }), POLL).toBeUndefined();
  await server.output.waitFor(/cannot save/);
  expect(await server.status('GET', '/healthz')).toBe(200);
  expect(await server.stop()).toMatchObject({ code: 1, stderr: expect.stringMatching(/bigcache: cannot save .*\n$/) });
});

test('a folder in place of the file stops the start', async () => {
  const path = newPath();
  mkdirSync(path);
  for (const folder of [path, `${path}-to-be/`]) {
    const { code, stderr } = await launch(['--port', '0', '--max', '64', '--snapshot', folder]).exited;
    expect(code).toBe(1);
    expect(stderr).toMatch(/^bigcache: --snapshot .* must name a file.*\n$/);
  }
});

test.each([
  ['a link into a missing folder', (path) => symlinkSync('volume/cache.snapshot', path)],
  ['a link to a missing folder', (path) => symlinkSync('volume/', path)],
  ['a link to itself', (path) => symlinkSync(path, path)],
  ['a name that is too long', (path) => path + 'n'.repeat(255)],
])('%s stops the start', async (what, spoil) => {
  if (what.includes('link')) skipOnWindows('a link takes a privilege there');
  const path = newPath();
  const { code, stdout, stderr } = await launch(['--port', '0', '--max', '64', '--snapshot', spoil(path) ?? path])
    .exited;
  expect([code, stdout]).toEqual([1, '']);
  expect(stderr).toMatch(/^bigcache: cannot save to --snapshot .*\n$/);
});

test('SIGTERM during the load leaves the file as it was', async () => {
  skipOnWindows('every signal is a kill there');
  const path = await savedFile(1000);
  const bytes = readFileSync(path);
  const command = launch(['--port', '0', '--max', '64', '--snapshot', path], { preload: 'stop-in-load.cjs' });
  expect(await command.exited).toMatchObject({ code: 0, stdout: expect.not.stringMatching(/listening|saved/) });
  expect(readFileSync(path)).toEqual(bytes);
});

test.runIf(process.platform === 'linux' && needs('script'))('a terminal shows a progress bar', async () => {
  const env = {
    ...process.env,
    TERM: 'xterm',
    SHELL: '/bin/sh',
    NODE: process.execPath,
    BIN,
    FILE: await savedFile(1000),
  };
  const line = 'exec "$NODE" "$BIN" --port 0 --threads 1 --max 64 --snapshot "$FILE"';
  const terminal = spawn('script', ['--quiet', '--return', '--command', line, '/dev/null'], { env });
  onTestFinished(() => terminal.kill());
  let screen = '';
  terminal.stdout.on('data', (bytes) => {
    screen += bytes;
  });
  await expect.poll(() => screen, POLL).toContain('listening');
  terminal.stdin.write('\x03');
  expect(await once(terminal, 'close')).toEqual([0, null]);
  expect(screen).toMatch(/Loading \[#+\] 100%, 1,000 entries.*Saving \[#+\] 100%/s);
});
