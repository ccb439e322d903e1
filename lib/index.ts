export { BigCacheError } from './errors.js';
