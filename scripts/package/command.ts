import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';

const PATIENCE_MS = 30_000;

/** Starts the installed command on a free port, runs `use` against it, and stops it as a service manager would. */
async function withServer(folder: string, use: (url: string) => Promise<void>): Promise<void> {
  const flags = ['--port', '0', '--threads', '2', '--max', '16', '--snapshot', 'server.snapshot'];
  const server = spawn(join(folder, 'node_modules/.bin/bigcache'), flags, {
    cwd: folder,
    stdio: ['ignore', 'pipe', 'inherit'],
    timeout: PATIENCE_MS,
    killSignal: 'SIGKILL',
  });
  await once(server, 'spawn');
  const exited = once(server, 'exit');
  try {
    let port: string | undefined;
    for await (const line of createInterface(server.stdout)) {
      port = /http:\/\/127\.0\.0\.1:(\d+)/.exec(line)?.[1];
      if (port !== undefined) break;
    }
    assert.ok(port, 'The command did not say where it listens');
    server.stdout.resume();
    await use(`http://127.0.0.1:${port}/api/v1/cache/key`);
  } finally {
    server.kill('SIGTERM');
  }
  assert.deepEqual(await exited, [0, null], 'The command did not exit cleanly');
}

/** Stores a value through the command installed in `folder`, restarts it, and reads the value back from its snapshot. */
export async function tryCommand(folder: string): Promise<void> {
  await withServer(folder, async (url) => assert.ok((await fetch(url, { method: 'PUT', body: 'value' })).ok));
  await withServer(folder, async (url) => assert.equal(await (await fetch(url)).text(), 'value'));
}
