import { spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';

/** Runs `main(bigcache)` in a process of its own, as source text. One that does not end by itself has no status. */
export function inProcess(main, ...nodeFlags) {
  const source = `(${main})(require('bigcache'))`;
  const cwd = fileURLToPath(new URL('../../', import.meta.url));
  const options = { cwd, encoding: 'utf8', timeout: 50_000, killSignal: 'SIGKILL' };
  const { status, stdout, stderr } = spawnSync(process.execPath, [...nodeFlags, '--eval', source], options);
  return { status, stdout: stdout.trim(), stderr };
}
