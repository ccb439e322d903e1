import { spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('../../', import.meta.url));

/** Runs a file, given from the checkout's root, on this Node. One that does not end by itself gets no exit status. */
export function runNode(file, ...args) {
  const options = { cwd: ROOT, encoding: 'utf8', timeout: 55_000, killSignal: 'SIGKILL' };
  const { status, stdout, stderr } = spawnSync(process.execPath, [file, ...args], options);
  return { status, stdout, stderr };
}
