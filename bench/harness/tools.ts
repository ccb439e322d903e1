import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

const run = promisify(execFile);

/** The checkout's root, seen from build/bench/harness. */
export const ROOT = fileURLToPath(new URL('../../../', import.meta.url));

/** Where Debian's golang-*-dev packages put their source. */
const DEBIAN_GOPATH = '/usr/share/gocode';

/** Whether a program is on the PATH. */
export function hasProgram(name: string): boolean {
  const file = process.platform === 'win32' ? `${name}.exe` : name;
  return (process.env.PATH ?? '').split(delimiter).some((folder) => existsSync(join(folder, file)));
}

/** Whether Debian's source of a Go package, such as `github.com/allegro/bigcache`, is installed. */
export function hasGoPackage(name: string): boolean {
  return existsSync(join(DEBIAN_GOPATH, 'src', name));
}

/** Builds the Go program in a folder, given from the checkout's root, against Debian's packages; gives its path. */
export async function buildGo(folder: string): Promise<string> {
  const program = join(ROOT, 'build', folder, 'driver');
  const env = { ...process.env, GO111MODULE: 'off', GOPATH: DEBIAN_GOPATH };
  await run('go', ['build', '-o', program, '.'], { cwd: join(ROOT, folder), env });
  return program;
}
