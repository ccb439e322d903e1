/** The handlers that `withBigCache` names. Next.js loads them through the .cjs files beside this one. */
import { AsyncLocalStorage } from 'node:async_hooks';
import { resolve } from 'node:path';
import { BigCache } from '../../index.js';
import { isBuilding, isDevServer } from './build.js';
import { type CacheHandlerClass, createCacheHandler } from './cache-handler.js';
import { findOptions } from './options.js';
import { createUseCacheHandler, type UseCacheHandler } from './use-cache-handler.js';

/** The build and the dev server share nothing with the servers, and may run where shared memory is scarce. */
const PRIVATE_CACHE = { name: '', prefix: '', hardMaxCacheSize: 256 };

let made: { Pages: CacheHandlerClass; functions: UseCacheHandler } | undefined;
/** The handlers keep the async context in which they are made, and that must not be a request's. */
const outsideRequest = AsyncLocalStorage.snapshot();

/** Opens the cache at the first use. That is a call of `newCacheHandler`, which tells where the build is. */
function handlers(serverDistDir = '.next/server') {
  made ??= outsideRequest(() => {
    const distDir = resolve(serverDistDir, '..');
    const isPrivate = isBuilding() || isDevServer();
    const { name, prefix, ...config } = isPrivate ? PRIVATE_CACHE : findOptions(distDir);
    const cache = isPrivate ? BigCache.create(config) : BigCache.open(name, config);
    const functions = createUseCacheHandler(cache, { prefix, distDir });
    return { Pages: createCacheHandler(cache, { prefix }), functions };
  });
  return made;
}

export const newCacheHandler = (context: { serverDistDir?: string }): object =>
  new (handlers(context.serverDistDir).Pages)(context);

export const useCacheHandler: UseCacheHandler = {
  get: (key, softTags) => handlers().functions.get(key, softTags),
  set: (key, pending) => handlers().functions.set(key, pending),
  refreshTags: () => handlers().functions.refreshTags(),
  getExpiration: (tags) => handlers().functions.getExpiration(tags),
  updateTags: (tags, durations) => handlers().functions.updateTags(tags, durations),
};
