export type { AdapterOptions } from '../namespace.js';
export { RateLimitStore } from './rate-limit.js';
export { SessionStore } from './session.js';
