/** Tells one build of an app from another, so that a new deploy serves none of the old one's entries. */
import { createHash, randomUUID } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, type Stats, statSync } from 'node:fs';
import { join } from 'node:path';

const ID_LENGTH = 16;
/** What Next.js writes to `BUILD_ID` by default: 21 random characters, and so letters of both cases. */
const RANDOM_NAME = /^(?=.*[a-z])(?=.*[A-Z])[\w-]{21}$/;
/** A digest of a build reads at most this much. Of any further files it takes the names and sizes. */
const MAX_DIGESTED_BYTES = 256 * 2 ** 20;

export const isDevServer = (): boolean => process.env.NODE_ENV === 'development';
export const isBuilding = (): boolean => process.env.NEXT_PHASE === 'phase-production-build';

/** The compiler writes this file, so its time is that of the code. */
export const manifestStats = (distDir: string): Stats | undefined =>
  statSync(join(distDir, 'build-manifest.json'), { throwIfNoEntry: false });

export interface Build {
  /** Processes with the same id run the same code, and share their entries. */
  id: string;
  /** When the code was compiled, if the files' times are true. */
  compiledAt: number;
  /** If a tool may have set the files' times: when they came to this machine. Otherwise 0. */
  installedAt: number;
}

/**
 * `BUILD_ID` alone does not identify a build: it never changes in an app that sets `deploymentId`, and often not with
 * `generateBuildId`. So the time of the build counts too. Some tools, such as Nix and buildpacks, give the files of
 * every build the same time, and then only their contents can tell.
 */
export function identifyBuild(distDir: string | undefined): Build {
  const manifest = distDir && manifestStats(distDir);
  const compiledAt = manifest ? manifest.mtimeMs : 0;
  // A file system gives times with a fraction of a second, and those tools give whole seconds.
  const installedAt = manifest && compiledAt % 1000 === 0 ? manifest.ctimeMs : 0;
  // In both cases the folder does not tell what code was loaded, so the process shares its entries with no other.
  const isRebuiltSinceStart = compiledAt > performance.timeOrigin && compiledAt <= Date.now();
  if (isRebuiltSinceStart || isDevServer()) return { id: randomUUID(), compiledAt, installedAt };

  const idFile = distDir && join(distDir, 'BUILD_ID');
  const name = idFile && existsSync(idFile) ? readFileSync(idFile, 'utf8') : '';
  // Entries are in V8's format, which an older V8 may be unable to read.
  const hash = createHash('sha256').update(JSON.stringify([name, compiledAt, process.versions.v8]));
  if (distDir && installedAt > 0 && !RANDOM_NAME.test(name)) for (const part of contentsOf(distDir)) hash.update(part);
  return { id: hash.digest('base64url').slice(0, ID_LENGTH), compiledAt, installedAt };
}

/** The config, the server's code and the rendered pages. Code comes first, so that the limit leaves out pages. */
function* contentsOf(distDir: string): Generator<string | Buffer> {
  const server = join(distDir, 'server');
  const names = existsSync(server) ? readdirSync(server, { recursive: true, encoding: 'utf8' }).sort() : [];
  const code = names.filter((name) => name.endsWith('.js'));
  const pages = names.filter((name) => /\.(html|body|json)$/.test(name));
  let bytes = 0;
  for (const name of ['../required-server-files.json', ...code, ...pages]) {
    const stats = statSync(join(server, name), { throwIfNoEntry: false });
    if (!stats?.isFile()) continue;
    yield `${name} ${stats.size} `;
    bytes += stats.size;
    if (bytes <= MAX_DIGESTED_BYTES) yield readFileSync(join(server, name));
  }
}
