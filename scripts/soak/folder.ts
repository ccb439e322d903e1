// A folder that the soak can fill without harm to the machine: a tmpfs that only its own processes see.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmdirSync, statfsSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const IN_OWN_MOUNTS = ['--map-root-user', '--mount'];
/** More than any run uses. A tmpfs takes memory only for what it holds. */
const AMPLE = '1t';
const MOUNT = `mount -t tmpfs -o size=${AMPLE} tmpfs "$0" && BIGCACHE_SOAK_FOLDER="$0" exec "$@"`;

/** Set in a process that {@link runInOwnFolder} has started. */
export const ownFolder = process.env.BIGCACHE_SOAK_FOLDER;

/** Runs this program again with a tmpfs of its own, and gives its exit code. Undefined if the system does not allow that. */
export async function runInOwnFolder(): Promise<number | undefined> {
  if (process.platform !== 'linux') return undefined;
  const folder = mkdtempSync(join(tmpdir(), 'bigcache-soak-'));
  process.on('exit', () => rmdirSync(folder));
  const mounting = [...IN_OWN_MOUNTS, 'sh', '-c', MOUNT, folder];
  if (spawnSync('unshare', [...mounting, 'true']).status !== 0) return undefined;
  // The channel closes when this process ends, however it ends, and the child then follows.
  const child = spawn('unshare', [...mounting, process.execPath, ...process.argv.slice(1)], {
    stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
  });
  const [code] = await once(child, 'exit');
  return code ?? 1;
}

const resize = (folder: string, size: number | string): boolean =>
  spawnSync('mount', ['-t', 'tmpfs', '-o', `remount,size=${size}`, 'tmpfs', folder]).status === 0;

/** Shrinks the folder until only so many bytes are free. */
export function fillFolder(folder: string, freeBytes: number): void {
  // The system refuses a size below what is in use, and the cache may grow meanwhile.
  for (let tries = 0; tries < 100; tries++) {
    const { blocks, bfree, bsize } = statfsSync(folder);
    if (resize(folder, (blocks - bfree) * bsize + freeBytes)) return;
  }
  throw new Error(`Cannot shrink ${folder}`);
}

export function widenFolder(folder: string): void {
  if (!resize(folder, AMPLE)) throw new Error(`Cannot widen ${folder}`);
}
