/**
 * Carries the options of `withBigCache` to the handlers, of which Next.js takes only the paths. Most servers run
 * next.config, and find them in a global. A standalone server does not, and finds them in the build's copy of the config.
 */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { type AttachOptions, BigCacheError, type OpenConfig } from '../../index.js';
import type { AdapterOptions } from '../namespace.js';

type Callback = 'onRemove' | 'onRemoveWithReason' | 'onRemoveWithMetadata' | 'onReject';

/** The cache's name, a prefix, and those fields of `BigCache.open`'s config that are data. */
export interface BigCacheOptions extends AdapterOptions, Omit<OpenConfig, keyof AttachOptions | Callback> {
  /** The name of the cache, as for `BigCache.open`. */
  name: string;
}

const VARIABLE = 'BIGCACHE_NEXT_OPTIONS';
const GLOBAL = Symbol.for('bigcache.next.options');
const globals = globalThis as { [GLOBAL]?: string };

/** Returns what must be added to the config's `env`. */
export function publishOptions(options: BigCacheOptions): Record<string, string> {
  globals[GLOBAL] = JSON.stringify(options);
  return { [VARIABLE]: globals[GLOBAL] };
}

export function findOptions(distDir: string): BigCacheOptions {
  const builtConfig = () => JSON.parse(readFileSync(join(distDir, 'required-server-files.json'), 'utf8')).config;
  const text = globals[GLOBAL] ?? builtConfig().env?.[VARIABLE];
  if (text === undefined) {
    throw new BigCacheError('ERR_CONFIG', `the config has lost env.${VARIABLE}, which withBigCache put there`);
  }
  // JSON writes Infinity as null, and no option can be null.
  return JSON.parse(text, (_, value) => value ?? Infinity);
}
