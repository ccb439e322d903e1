import { createHash, randomUUID } from 'node:crypto';
import { existsSync, readFileSync, statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join, resolve } from 'node:path';

const ID_LENGTH = 16;

export const isDevServer = (): boolean => process.env.NODE_ENV === 'development';

/**
 * An id for the code that this process runs, given the folder of its build. `BUILD_ID` alone would not do: it is the
 * same for every build of an app that sets `deploymentId`, and often with `generateBuildId`.
 */
export function buildId(distDir: string | undefined): string {
  const idFile = distDir && join(distDir, 'BUILD_ID');
  const manifest = distDir && statSync(join(distDir, 'build-manifest.json'), { throwIfNoEntry: false });
  const compiledAt = manifest ? manifest.mtimeMs : 0;
  // In both cases the folder does not tell what code was loaded, so the process shares its entries with no other.
  const isRebuiltSinceStart = compiledAt > performance.timeOrigin && compiledAt <= Date.now();
  if (isRebuiltSinceStart || isDevServer()) return randomUUID();

  const name = idFile && existsSync(idFile) ? readFileSync(idFile, 'utf8') : '';
  // Entries are in V8's format, which an older V8 may be unable to read.
  const facts = JSON.stringify([name, compiledAt, process.versions.v8]);
  return createHash('sha256').update(facts).digest('base64url').slice(0, ID_LENGTH);
}

/** Whether the app's Next.js takes a page's lifetime from the handler, as it does from 16.4 on. */
export function acceptsLifetimes(distDir: string | undefined): boolean {
  try {
    const { version } = createRequire(resolve(distDir ?? '', 'BUILD_ID'))('next/package.json');
    return !/^(1[0-5]|16\.[0-3])\./.test(version);
  } catch {
    return true; // There is no Next.js beside the build, so whoever calls the handler is not an old one.
  }
}
