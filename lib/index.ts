/// <reference lib="esnext.disposable" preserve="true" />
export { BigCache } from './core/bigcache.js';
export type { Handle } from './core/cache/handle.js';
export type { SetOptions } from './core/cache/options.js';
export type { EntryInfo } from './core/cache/reader.js';
export type { Stats } from './core/cache/stats.js';
export { type AttachOptions, type Config, DefaultConfig, type KeyMetadata, type OpenConfig } from './core/config.js';
export { BigCacheError, type ErrorCode } from './core/errors.js';
export type { BatchLoader, LoadContext, Loader, LoadOptions } from './core/load/request.js';
export type { Logger } from './core/log.js';
export { RemoveReason } from './core/shard/reason.js';
export type { TypedCache } from './core/typed-cache.js';
export { type Codec, jsonCodec, v8Codec } from './core/view/codec.js';
