/** The installed Next.js: its version, and the few of its own modules that the handlers use. */
import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import type { CacheControl, Hit, Value } from './value.js';

/** As a tag of a page, it makes Next.js serve the page once more and render it anew meanwhile. */
export const ALWAYS_STALE = 'bigcache:stale';

/** The cache that Next.js uses when an app names none. It reads and writes the files of the build. */
export interface FileCache {
  get(key: string, context: object): Promise<Hit | null>;
  set(key: string, value: Value | null, context: object): Promise<void>;
}

export interface Internals {
  /** Without `flushToDisk`, it writes nothing, and finds no fetches. */
  files(flushToDisk: boolean): FileCache;
  /** Tells this process the lifetime of a page that another may have rendered. `undefined` means the build's. */
  setLifetime(key: string, cacheControl: CacheControl | undefined): void;
}

/** The version of the Next.js that a file in this folder would import. */
export function versionIn(folder: string): string | undefined {
  try {
    return createRequire(resolve(folder, 'index.js'))('next/package.json').version;
  } catch {
    return undefined;
  }
}

/** Says what is wrong with this version, if it is not supported. */
export function versionProblem(version: string): string | undefined {
  if (/^16\.([3-9]|\d\d+)\./.test(version)) return undefined;
  return `bigcache/next supports Next.js 16.3 and the later 16.x, and this is Next.js ${version}`;
}

/** Whether the version is older than Next.js 16 with this minor number. */
export function isBefore16(minor: number, version: string | undefined): boolean {
  const [itsMajor = Infinity, itsMinor = 0] = version?.split('.').map(Number) ?? [];
  return itsMajor < 16 || (itsMajor === 16 && itsMinor < minor);
}

/** Loads the very modules that the server of this build runs on. If it cannot, it warns and returns `undefined`. */
export function loadInternals(distDir: string, version: string): Internals | undefined {
  const problem = versionProblem(version);
  if (problem !== undefined) process.emitWarning(problem);
  try {
    const fromBuild = createRequire(resolve(distDir, 'index.js'));
    const load = (name: string) => fromBuild(`next/dist/server/lib/${name}.js`);
    const { nodeFs } = load('node-fs-methods');
    const FileSystemCache = load('incremental-cache/file-system-cache').default;
    const lifetimes = new (load('incremental-cache/shared-cache-controls.external').SharedCacheControls)();
    load('incremental-cache/tags-manifest.external').tagsManifest.set(ALWAYS_STALE, { stale: Infinity });
    const serverDistDir = resolve(distDir, 'server');
    return {
      files: (flushToDisk) => new FileSystemCache({ fs: nodeFs, serverDistDir, flushToDisk, revalidatedTags: [] }),
      setLifetime(key, cacheControl) {
        // Later versions take the lifetime from what the handler returns.
        if (!isBefore16(4, version)) return;
        // The first releases of 16.3 key a page by its file, and its lifetime by its route.
        lifetimes.set(key.startsWith('/route-cache/') ? key : key.replace(/\/index$/, '') || '/', cacheControl);
      },
    };
  } catch (error) {
    const [reason] = (error as Error).message.split('\n');
    process.emitWarning(`bigcache/next cannot serve the pages that Next.js ${version} has built: ${reason}`);
    return undefined;
  }
}
