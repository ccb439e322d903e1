import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { BigCacheError } from '../../index.js';
import { checkObject, checkOpenConfig, checkOptions, pathOf, required, STRING } from '../../internal.js';
import { isBefore16, versionIn, versionProblem } from './internals.js';
import { type BigCacheOptions, publishOptions } from './options.js';

/** The fields of a Next.js config that are looked at here. */
interface NextConfig {
  cacheHandler?: string;
  cacheHandlers?: Record<string, string | undefined>;
  env?: object;
  output?: string;
  cacheComponents?: boolean;
  experimental?: { useCache?: boolean; runtimeServerDeploymentId?: boolean };
}

/**
 * Returns a Next.js config whose pages, routes, fetches and `'use cache'` results are in the named cache. `nextConfig`
 * may be an object, a promise of one, or a function that returns either, and the result has the same form.
 */
export function withBigCache<Config extends object>(nextConfig: Config, options: BigCacheOptions): Config {
  const checked = checkedOptions(options);
  // The running command knows best which Next.js this is, since the app need not be in the working directory.
  const version = versionIn(dirname(process.argv[1] ?? '.')) ?? versionIn('.');
  const problem = version && versionProblem(version);
  if (problem) throw new BigCacheError('ERR_UNSUPPORTED', problem);
  const env = publishOptions(checked);

  function extend(given: unknown): unknown {
    if (typeof given === 'function') return (...args: unknown[]) => extend(given(...args));
    checkObject('the Next.js config', given);
    const promise = given as Partial<PromiseLike<unknown>>;
    return typeof promise.then === 'function' ? promise.then(extend) : withHandlers(given as NextConfig, env, version);
  }
  return extend(nextConfig) as Config;
}

function checkedOptions(options: BigCacheOptions): BigCacheOptions {
  checkObject('the options of withBigCache', options);
  const { name, prefix, ...rest } = options;
  const own = checkOptions('the options of withBigCache', { name, prefix }, { name: required(STRING), prefix: STRING });
  const config = checkOpenConfig(rest);
  // This throws for a name that no cache can have.
  pathOf(name, config.directory);
  for (const [field, value] of Object.entries(config)) {
    if (typeof value !== 'function' && field !== 'logger') continue;
    const advice = 'open the cache yourself, and give it to createCacheHandler and createUseCacheHandler';
    throw new BigCacheError('ERR_CONFIG', `withBigCache takes only data, so not ${field}; ${advice}`);
  }
  return { ...own, ...config };
}

function withHandlers(config: NextConfig, env: object, version: string | undefined): NextConfig {
  const cacheHandler = join(__dirname, 'cache-handler.cjs');
  if (config.cacheHandler && config.cacheHandler !== cacheHandler) {
    throw new BigCacheError('ERR_CONFIG', `withBigCache sets cacheHandler, so remove ${config.cacheHandler}`);
  }
  if (config.output === 'standalone' && config.experimental?.runtimeServerDeploymentId) {
    const reason = 'Next.js then drops the part of the config that carries the options to the server';
    throw new BigCacheError('ERR_UNSUPPORTED', `standalone output cannot have runtimeServerDeploymentId: ${reason}`);
  }
  const extended = { ...config, cacheHandler, env: { ...config.env, ...env } };
  // Given any `cacheHandlers`, Turbopack before 16.5 fails to compile an Edge route. Only `'use cache'` needs them.
  const hasUseCache = config.cacheComponents || config.experimental?.useCache;
  if (isBefore16(5, version) && !hasUseCache && hasEdgeRoute()) return extended;
  const ours = join(__dirname, 'use-cache-handler.cjs');
  const own = config.cacheHandlers;
  return { ...extended, cacheHandlers: { ...own, default: own?.default ?? ours, remote: own?.remote ?? ours } };
}

/** Whether a file of the App Router in the working directory asks for the Edge runtime. */
function hasEdgeRoute(): boolean {
  const app = ['app', 'src/app'].find((folder) => existsSync(folder));
  if (app === undefined) return false;
  return readdirSync(app, { recursive: true, encoding: 'utf8' })
    .filter((name) => /\.[jt]sx?$/.test(name) && statSync(join(app, name)).isFile())
    .some((name) => /export const runtime\b[^=]*=\s*['"`]edge/.test(readFileSync(join(app, name), 'utf8')));
}
