import { once } from 'node:events';
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { ENTRY, head, launch, POLL, scratchFolder, start } from './support.js';

const withFaults = { preload: 'faults.cjs' };
const fault = (kind) => ({ headers: { 'x-fault': kind } });

/** Reads `k` until `count` different threads have answered, each with the right value. */
async function threadsThatServe({ get }, count) {
  const threads = new Set();
  while (threads.size < count) {
    for (const answer of await Promise.all(Array.from({ length: 16 }, () => get('k')))) {
      expect(answer.text).toBe('v');
      threads.add(answer.headers['x-thread']);
    }
  }
  return threads;
}

/** Sends half of a PUT, and resolves once the server is reading it. */
async function halfUpload({ connect }) {
  const upload = await connect();
  upload.socket.write(head('PUT', `${ENTRY}late`, 'Expect: 100-continue', 'Content-Length: 4'));
  await upload.received.waitFor(/ 100 /);
  upload.socket.write('ha');
  return upload;
}

describe('threads', () => {
  test('all serve one cache, and the main thread is not among them', async () => {
    const server = await start(['--threads', '3'], withFaults);
    await server.put('k', 'v');
    expect(await threadsThatServe(server, 3)).not.toContain('0');
  });

  test('a crashed one is replaced, while the other keeps the port and the cache', async () => {
    const server = await start(['--threads', '2'], withFaults);
    await server.put('k', 'v');
    const before = await threadsThatServe(server, 2);
    await expect(server.get('k', fault('exit'))).rejects.toThrow();
    await server.output.waitFor(/a thread crashed: exit code 7/);
    const after = await threadsThatServe(server, 2);
    expect([...after].filter((thread) => before.has(thread))).toHaveLength(1);
    expect((await server.stop()).code).toBe(0);
  });

  test('connections wait while the only one is replaced, time after time', async () => {
    const server = await start([], withFaults);
    await server.put('k', 'v');
    for (let crashes = 1; crashes <= 3; crashes++) {
      await Promise.allSettled([server.get('k', fault('throw'))]);
      await server.output.waitFor(new RegExp(`(a thread crashed: Error: thrown on request.*){${crashes}}`, 's'));
      expect((await server.get('k')).text).toBe('v');
    }
  });

  test('a replacement that cannot start is tried again; at the start that is fatal', async () => {
    const marker = join(scratchFolder(), 'broken');
    const options = { ...withFaults, env: { BROKEN_WHILE_EXISTS: marker } };
    const server = await start([], options);
    await server.put('k', 'v');

    writeFileSync(marker, '');
    expect(await launch(['--port', '0', '--max', '64'], options).exited).toMatchObject({
      code: 1,
      stderr: 'bigcache: a thread could not start: broken at the start\n',
    });
    await expect(server.get('k', fault('exit'))).rejects.toThrow();
    await server.output.waitFor(/could not start/);
    rmSync(marker);
    expect((await server.get('k')).text).toBe('v');
  });
});

describe('stopping', () => {
  test.each(['SIGTERM', 'SIGINT'])('%s closes the port, finishes an upload and exits 0', async (signal) => {
    const server = await start(['--threads', '2', '--drain-timeout', '1h']);
    const [silent, idle] = await Promise.all([server.connect(), server.connect()]);
    idle.socket.write(head('GET', '/healthz'));
    await idle.received.waitFor(/ok\n/);
    const upload = await halfUpload(server);

    server.child.kill(signal);
    await Promise.all([silent.closed, idle.closed]);
    await expect.poll(() => server.connect().catch((error) => error.code), POLL).toBe('ECONNREFUSED');
    server.child.kill(signal);
    upload.socket.write('lf');
    expect(await upload.closed).toContain('HTTP/1.1 201 ');
    expect(await server.exited).toMatchObject({ code: 0, stderr: '' });
  });

  test('a download to a slow reader is finished', async () => {
    const length = 24 * 2 ** 20;
    const server = await start(['--shards', '1', '--drain-timeout', '1h']);
    await server.put('big', Buffer.alloc(length, 'x'));
    const [silent, download] = await Promise.all([server.connect(), server.connect()]);
    download.socket.write(head('GET', `${ENTRY}big`));
    await once(download.socket, 'data');
    download.socket.pause();

    const exited = server.stop();
    await silent.closed;
    download.socket.resume();
    expect((await download.closed).split('\r\n\r\n')[1].length).toBe(length);
    expect((await exited).code).toBe(0);
  });

  test('an upload that never ends is cut off at --drain-timeout', async () => {
    const server = await start(['--timeout', '1h', '--idle-timeout', '1h', '--drain-timeout', '100ms']);
    const upload = await halfUpload(server);
    expect((await server.stop()).code).toBe(0);
    expect(await upload.closed).not.toContain('201');
  });

  test('a stuck thread does not hold up the exit', async () => {
    const server = await start(['--drain-timeout', '0'], withFaults);
    const { socket, received } = await server.connect();
    socket.write(head('GET', '/healthz', 'X-Fault: hang'));
    await received.waitFor(/hanging/);
    expect((await server.stop()).code).toBe(0);
  });

  test('a signal while a thread is being replaced exits 0', async () => {
    const server = await start([], withFaults);
    await expect(server.get('k', fault('exit'))).rejects.toThrow();
    await server.output.waitFor(/crashed/);
    expect((await server.stop()).code).toBe(0);
  });
});
