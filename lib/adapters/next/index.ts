export type { AdapterOptions } from '../namespace.js';
export { createCacheHandler } from './cache-handler.js';
export { withBigCache } from './config.js';
export { createUseCacheHandler, type UseCacheOptions } from './use-cache-handler.js';
