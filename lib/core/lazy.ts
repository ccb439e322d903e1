/** Finds packages and files while the program runs, in a way that an application's bundler does not try to follow. */
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { isAbsolute, join, resolve } from 'node:path';

/** This is dist/lib/core.js, unless the application is bundled. Then it is the bundle, a made-up path or nothing. */
const OWN_FILE = typeof __filename === 'string' && isAbsolute(__filename) ? __filename : undefined;

/**
 * Loads a package, or a module of Node's, at the time of the call. It throws what `require` would throw.
 * In a bundled application it finds the package only if node_modules is shipped too.
 */
export function lazyRequire<Exports>(name: string): Exports {
  const load = resolvers().find((each) => pathOf(each, name) !== undefined);
  if (load) return load(name);
  throw Object.assign(new Error(`Cannot find module '${name}'`), { code: 'MODULE_NOT_FOUND' });
}

/** The path of a file that the build has written to dist/workers, or nothing if a bundler has left it behind. */
export function workerFile(name: string): string | undefined {
  if (!OWN_FILE?.endsWith(join('dist', 'lib', 'core.js'))) return undefined;
  const path = join(OWN_FILE, '..', '..', 'workers', `${name}.js`);
  return existsSync(path) ? path : undefined;
}

/** A `require` for each place to look from, best first. */
function resolvers(): NodeJS.Require[] {
  // The main program may be named by its folder, as in `node .`. A name inside it serves a folder and a file alike.
  const main = process.argv[1] === undefined ? undefined : resolve(process.argv[1], 'index.js');
  return [OWN_FILE, main].flatMap((place) => {
    if (place === undefined) return [];
    const fromPlace = createRequire(place);
    // Under pnpm, only the installed copy of this package sees its dependencies.
    const installed = pathOf(fromPlace, 'bigcache/package.json');
    return installed === undefined ? [fromPlace] : [fromPlace, createRequire(installed)];
  });
}

function pathOf(from: NodeJS.Require, name: string): string | undefined {
  try {
    return from.resolve(name);
  } catch {
    return undefined;
  }
}
