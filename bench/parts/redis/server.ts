import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir } from 'node:os';

const HOST = '127.0.0.1';

/** Runs `work` against a redis-server of its own, on a free loopback port. */
export async function withRedis(work: (url: string) => Promise<void>): Promise<void> {
  const probe = createServer().listen(0, HOST);
  await once(probe, 'listening');
  const { port } = probe.address() as AddressInfo;
  await once(probe.close(), 'close');

  const flags = ['--bind', HOST, '--port', String(port), '--save', '', '--dbfilename', `bigcache-${port}.rdb`];
  const server = spawn('redis-server', flags, { cwd: tmpdir(), stdio: ['ignore', 'pipe', 'inherit'] });
  const kill = (): void => void server.kill('SIGKILL');
  process.on('exit', kill);
  try {
    await new Promise<void>((resolve, reject) => {
      let log = '';
      server.stdout.on('data', (text) => {
        log += text;
        if (log.includes('Ready to accept connections')) resolve();
      });
      server.on('error', reject).on('exit', () => reject(new Error(`redis-server ended:\n${log}`)));
    });
    await work(`redis://${HOST}:${port}`);
  } finally {
    process.off('exit', kill);
    kill();
  }
}
