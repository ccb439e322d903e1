// What the parts with several processes need around them: a named cache, a folder, Redis, and a measure of memory.
import { type ChildProcess, spawn } from 'node:child_process';
import { existsSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';

/** Where the processes meet. */
export interface Places {
  /** The name of the bigcache. */
  readonly name: string;
  /** The folder of the lmdb database. */
  readonly folder: string;
  /** The unix socket of Redis. */
  readonly socket: string;
}

let made = 0;

/** New places. A named cache outlives its processes, so they are removed however this one ends, by Ctrl-C too. */
export async function makePlaces(): Promise<Places> {
  const { BigCache } = await import('bigcache');
  const folder = mkdtempSync(join(tmpdir(), 'bigcache-bench-'));
  const name = `bench-${process.pid}-${made++}`;
  process.once('SIGINT', () => process.exit(1));
  process.once('exit', () => {
    rmSync(folder, { recursive: true, force: true });
    BigCache.unlink(name);
  });
  return { name, folder, socket: join(folder, 'redis') };
}

/** Starts a Redis that ends with this process at the latest. */
export async function startRedis({ socket, folder }: Places): Promise<ChildProcess> {
  const flags = ['--port', '0', '--unixsocket', socket, '--save', ''];
  const server = spawn('redis-server', flags, { cwd: folder, stdio: 'ignore' });
  server.unref();
  process.once('exit', () => server.kill());
  while (!existsSync(socket)) {
    if (server.exitCode !== null) throw new Error(`redis-server could not listen on ${socket}`);
    await setTimeout(10);
  }
  return server;
}

/** The KiB that a process has in memory, with a page that several share divided among them. Only Linux tells. */
export function proportionalKiB(pid: number | 'self' = 'self'): number {
  return Number(/^Pss:\s+(\d+)/m.exec(readFileSync(`/proc/${pid}/smaps_rollup`, 'utf8'))![1]);
}
