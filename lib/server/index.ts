export { createHandler, type HandlerOptions } from './handler.js';
export { prometheusMetrics } from './metrics.js';
