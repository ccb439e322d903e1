export type { AdapterOptions } from '../namespace.js';
export { createRateLimitStore } from './rate-limit.js';
export { SessionStore } from './session.js';
