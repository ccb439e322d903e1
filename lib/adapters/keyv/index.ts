export { KeyvBigCache } from './store.js';
