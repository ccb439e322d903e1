export type { RedisClientLike } from './client.js';
export type { RedisLoadOptions, RedisSetOptions, RedisTierOptions } from './options.js';
export { RedisTier } from './tier.js';
